//! `courier sync`: it shows the daemon's progress, and is its hands on a stick.

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::json;

use super::output::labelled;
use super::{Failure, Output};
use crate::config::Authority;
use crate::daemon::control::{Channel, ControlError, Request, SyncStep, SyncTarget};
use crate::daemon::words::{counted, tally_in_words};
use crate::transport::courier::{Folder, Order, Stick, Summary};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

pub(super) async fn sync(
    mut daemon: Channel,
    address: Option<Authority>,
    dir: Option<&Path>,
    output: Output,
) -> Result<(), Failure> {
    let mut folder = dir.map(Folder::open).transpose().map_err(Failure::new)?;
    let target = if folder.is_some() { SyncTarget::Stick } else { SyncTarget::Courier(address) };
    daemon.send(&Request::Sync(target)).await.map_err(ControlError::from)?;
    let (mut shown, mut shown_at) = (Summary::default(), Instant::now());
    let (summary, error) = loop {
        match (daemon.next_answer().await?, &mut folder) {
            (SyncStep::Done { summary, error }, _) => break (summary, error),
            (SyncStep::Order(order), Some(folder)) => obey(&mut daemon, folder, order).await?,
            (SyncStep::Progress(summary), _)
                if summary != shown && shown_at.elapsed() > PROGRESS_INTERVAL =>
            {
                let [came, went] = [summary.received, summary.sent].map(tally_in_words);
                writeln!(std::io::stderr(), "So far, in: {came}. Out: {went}.").ok();
                (shown, shown_at) = (summary, Instant::now());
            }
            _ => {}
        }
    };
    if output.json || error.is_none() || summary != Summary::default() {
        let rows = [("Came in", summary.received), ("Went out", summary.sent)];
        let mut text = labelled(&rows.map(|(label, counts)| (label, tally_in_words(counts))));
        let is_on_system_disk = folder.is_some_and(|folder| folder.is_on_system_disk);
        let warnings = warnings(summary, is_on_system_disk);
        text.extend(warnings.iter().map(|warning| format!("\n{warning}")));
        if error.is_none() && dir.is_some() && !is_on_system_disk {
            text += "\nAll is written, and the stick can be unmounted.";
        }
        let Summary { received, sent, unrequested } = summary;
        let report = json!({
            "received": received, "sent": sent, "unrequested_parcels": unrequested,
            "warnings": warnings, "error": error,
        });
        output.report(&report, &text)?;
    }
    error.map_or(Ok(()), |error| Err(Failure::new(error)))
}

fn warnings(summary: Summary, is_on_system_disk: bool) -> Vec<String> {
    let no_stick = "This folder is on the system's own disk, and not on a stick. \
        Mount the stick and sync again, or copy the awala folder onto it.";
    let unrequested = format!(
        "Left behind: {} for homes that had no request on this stick. \
         Parcels go only to a home that has asked, so sync there first, and bring the stick back.",
        counted(summary.unrequested, "parcel")
    );
    let warnings = [(summary.unrequested > 0, unrequested), (is_on_system_disk, no_stick.into())];
    warnings.into_iter().filter_map(|(is_true, warning)| is_true.then_some(warning)).collect()
}

async fn obey(daemon: &mut Channel, folder: &mut Folder, order: Order) -> Result<(), ControlError> {
    let content = daemon.receive_content().await?;
    let (reply, content) = match folder.obey(order, content).await {
        Ok((reply, content)) => (Ok(reply), content),
        Err(error) => (Err(error.0), Default::default()),
    };
    daemon.send(&reply).await?;
    Ok(daemon.send_content(&content).await?)
}
