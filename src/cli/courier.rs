//! `courier sync`: it shows the daemon's progress, and is its hands on a stick.

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::json;

use super::output::labelled;
use super::{Failure, Output};
use crate::config::Authority;
use crate::courier::{Folder, Order, Stick, Summary};
use crate::daemon::control::{Channel, ControlError, Request, SyncStep, SyncTarget};
use crate::daemon::words::tally_in_words;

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
        let mut text = labelled(&rows.map(|(label, tally)| (label, tally_in_words(tally))));
        if error.is_none() && dir.is_some() {
            text += "\nAll is written, and the stick can be unmounted.";
        }
        output.report(
            &json!({ "received": summary.received, "sent": summary.sent, "error": error }),
            &text,
        )?;
    }
    error.map_or(Ok(()), |error| Err(Failure::new(error)))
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
