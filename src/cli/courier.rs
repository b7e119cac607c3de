//! The `courier` commands. The daemon runs the sync, and this shows its progress and its result.
//! With a stick, this process also reads and writes the files, which the daemon may be unable to see.

use std::io::Write;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::arguments::CourierCommand;
use super::output::labelled;
use super::{CommandError, Output};
use crate::control::format::{self, Labelled};
use crate::control::operations::{Forward, SyncWithCourier};
use crate::control::{ControlClient, SyncEvent, SyncOutcome};
use crate::gateway::CargoCounts;
use crate::transport::courier::{Folder, StickOptions, Summary};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Serialize)]
struct SyncReport<'a> {
    error: Option<&'a str>,
    received: CargoCounts,
    sent: CargoCounts,
    unrequested_parcels: u64,
    warnings: Vec<String>,
}

pub(super) async fn run(
    command: CourierCommand,
    daemon: ControlClient,
    output: Output,
) -> Result<(), CommandError> {
    let mut progress = ProgressPrinter { shown: Summary::default(), shown_at: Instant::now() };
    let mut events = match command {
        CourierCommand::Sync { dir: Some(dir), homes, keep_carried, .. } => {
            let options = StickOptions { also_for: homes, keeps_carried: keep_carried };
            let mut folder = Folder::open(&dir).map_err(CommandError::new)?;
            let synced =
                daemon.sync_with_stick(&mut folder, options, |it| progress.update(it)).await?;
            return report(synced, Some(&folder), output);
        }
        CourierCommand::Sync { address, .. } => daemon.stream(SyncWithCourier { address }).await?,
        CourierCommand::Forward { address, domain } => {
            daemon.stream(Forward { address, domain }).await?
        }
    };
    loop {
        match events.next().await? {
            SyncEvent::Progress(summary) => progress.update(summary),
            SyncEvent::Done(outcome) => return report(outcome, None, output),
        }
    }
}

fn report(
    outcome: SyncOutcome,
    folder: Option<&Folder>,
    output: Output,
) -> Result<(), CommandError> {
    let SyncOutcome { summary, error } = outcome;
    // For people, a sync that failed before it moved anything needs only its error.
    if output.json || error.is_none() || summary != Summary::default() {
        let rows = [("Came in", summary.received), ("Went out", summary.sent)];
        let mut text = labelled(
            &rows.map(|(label, counts)| Labelled::new(label, format::cargo_counts(counts))),
        );
        let is_on_system_disk = folder.is_some_and(|folder| folder.is_on_system_disk);
        let warnings = warnings(summary, is_on_system_disk);
        text.extend(warnings.iter().map(|warning| format!("\n{warning}")));
        if summary.received.invalid > 0 {
            text += "\nWhat was dropped was damaged, had expired or had come before, and the log says which. \
                A sender keeps each parcel until it has arrived.";
        }
        if error.is_none() && summary.sent.pairing_requests > 0 && folder.is_some() {
            text += "\nIf the sync abroad finds no request to pair, upstream.id is not that gateway's id.";
        }
        if summary.moved > 0 && !is_on_system_disk {
            text +=
                "\nWhat other homes have handed over is now only on this stick, so send it abroad.";
        }
        if error.is_none() && folder.is_some() && !is_on_system_disk {
            text += "\nAll is written, and the stick can be unmounted.";
        }
        let Summary { received, sent, unrequested, .. } = summary;
        let report = SyncReport {
            error: error.as_deref(),
            received,
            sent,
            unrequested_parcels: unrequested,
            warnings,
        };
        output.report(&report, &text)?;
    }
    error.map_or(Ok(()), |error| Err(CommandError::new(error)))
}

fn warnings(summary: Summary, is_on_system_disk: bool) -> Vec<String> {
    let advice = match summary.moved {
        0 => "Mount the stick and sync again, or copy the awala folder onto it.",
        _ => "Other homes' cargo is now only in its awala folder, so copy that onto the stick.",
    };
    let no_stick = format!("This folder is on the system's own disk, and not on a stick. {advice}");
    let skipped = format!(
        "Skipped: {} for other homes, damaged or expired. The stick may be failing. \
         Their parcels come again on the next trip.",
        format::count(summary.skipped, "file")
    );
    let unrequested = format!(
        "Left behind: {} for homes that had no request on this stick. \
         Parcels go only to a home that has asked, so sync there first, and bring the stick back. \
         If a home has asked by another courier in the last 30 days, add --for with its id.",
        format::count(summary.unrequested, "parcel")
    );
    let refused = format!(
        "Refused: {} to pair, from homes that are revoked, are not in internet.allowed_gateways, or have another upstream.address. \
         The log has their ids, and the stick takes the answer back.",
        format::count(summary.refused_pairings, "request")
    );
    let strangers = format!(
        "Left on the stick: mail from {} whose card has not been added here. \
         The log has each id. If you want it, add the card with `awalad neighbours add`, and sync again.",
        format::count(summary.strangers, "home")
    );
    let warnings = [
        (summary.strangers > 0, strangers),
        (summary.unrequested > 0, unrequested),
        (summary.refused_pairings > 0, refused),
        (summary.skipped > 0, skipped),
        (is_on_system_disk, no_stick),
    ];
    warnings.into_iter().filter_map(|(is_true, warning)| is_true.then_some(warning)).collect()
}

/// Prints the totals so far to standard error, when they have changed but not too often.
struct ProgressPrinter {
    shown: Summary,
    shown_at: Instant,
}

impl ProgressPrinter {
    fn update(&mut self, summary: Summary) {
        if summary != self.shown && self.shown_at.elapsed() > PROGRESS_INTERVAL {
            let [came, went] = [summary.received, summary.sent].map(format::cargo_counts);
            writeln!(std::io::stderr(), "So far, in: {came}. Out: {went}.").ok();
            *self = Self { shown: summary, shown_at: Instant::now() };
        }
    }
}
