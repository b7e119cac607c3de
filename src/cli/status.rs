//! The `status` and `health` commands. For people, `status` prints first what is wrong and what to do, then the facts.

use super::CommandError;
use super::output::{Output, labelled, printable};
use crate::clock::{Clock, SystemClock, Timestamp};
use crate::control::format::{self, Headline, Labelled, WarningSentences};
use crate::control::operations::{CheckHealth, GetStatus};
use crate::control::{ControlClient, StatusReport};

pub(super) async fn show(mut daemon: ControlClient, output: Output) -> Result<(), CommandError> {
    let report = &daemon.perform(GetStatus).await?;
    output.report(report, &format!("{}\n\n{}", printable(&verdict(report)), facts(report)))
}

pub(super) async fn check_health(
    mut daemon: ControlClient,
    output: Output,
) -> Result<(), CommandError> {
    daemon.perform(CheckHealth).await?;
    output.report(&serde_json::json!({ "healthy": true }), "The gateway can accept parcels.")
}

fn verdict(report: &StatusReport) -> String {
    match Headline::of(report, SystemClock.now()) {
        Headline::AllIsWell => "The gateway is running, and all is well.".into(),
        Headline::Offline(since) => format!("The gateway is running, but offline.\n{since}"),
        Headline::NeedsAttention(warnings) => {
            let item = |WarningSentences { problem, advice }| {
                format!("\n\n  Wrong:  {problem}\n  To do:  {advice}")
            };
            format!(
                "The gateway is running, but needs attention.{}",
                warnings.into_iter().map(item).collect::<String>()
            )
        }
    }
}

fn facts(report: &StatusReport) -> String {
    let StatusReport { status, listen, .. } = report;
    let from_now = |time: Timestamp| format::duration(time.since(SystemClock.now()));
    let certificate = status.certificate.map_or("none yet".into(), |period| {
        format!(
            "{} left, and replaced in {}",
            from_now(period.not_after),
            from_now(status.role.renewal_time(period))
        )
    });
    let collections = format::count(status.collections as u64, "collection");
    let mut rows = vec![
        Labelled::new("Id", status.id.to_string()),
        Labelled::new("Certificate", certificate),
        Labelled::new(
            "Listening on",
            listen.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "),
        ),
        Labelled::new("Nodes", format!("{} registered, {collections} open", status.nodes)),
        Labelled::new(format::local_queue_label(status), format::queue_size(status.queues.local)),
        Labelled::new(
            format::outbound_queue_label(status),
            format::queue_size(status.queues.outbound),
        ),
    ];
    rows.extend(report.messenger.map(|status| Labelled::new("Messages", format::accounts(status))));
    rows.extend(format::street(status, SystemClock.now()));
    rows.extend(format::connectivity(report, SystemClock.now()));
    labelled(&rows)
}
