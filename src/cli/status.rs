//! `status`, as a person reads it: first what is wrong and what to do, then the facts.

use super::Failure;
use super::output::{Output, labelled, printable};
use crate::clock::{Clock, SystemClock};
use crate::daemon::Report;
use crate::daemon::words::{
    Headline, counted, in_words, link_in_words, local_queue_label, queue_in_words,
};

pub(super) fn show(report: &Report, output: Output) -> Result<(), Failure> {
    output.report(report, &format!("{}\n\n{}", printable(&verdict(report)), facts(report)))
}

fn verdict(report: &Report) -> String {
    match Headline::of(report, SystemClock.now()) {
        Headline::AllIsWell => "The gateway is running, and all is well.".into(),
        Headline::Offline(since) => format!("The gateway is running, but offline.\n{since}"),
        Headline::NeedsAttention(warnings) => {
            let item = |(problem, advice)| format!("\n\n  Wrong:  {problem}\n  To do:  {advice}");
            format!(
                "The gateway is running, but needs attention.{}",
                warnings.into_iter().map(item).collect::<String>()
            )
        }
    }
}

fn facts(report: &Report) -> String {
    let Report { status, listen, .. } = report;
    let from_now = |time: crate::clock::Timestamp| in_words(time.since(SystemClock.now()));
    let certificate = status.certificate.map_or("none yet".into(), |period| {
        format!(
            "{} left, and replaced in {}",
            from_now(period.not_after),
            from_now(period.half_life())
        )
    });
    let collections = counted(status.collections as u64, "collection");
    let mut rows = vec![
        ("Id", status.id.to_string()),
        ("Certificate", certificate),
        ("Listening on", listen.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")),
        ("Nodes", format!("{} registered, {collections} open", status.nodes)),
        (local_queue_label(status), queue_in_words(status.queues.local)),
        ("For the Internet", queue_in_words(status.queues.outbound)),
    ];
    rows.extend(link_in_words(report, SystemClock.now()));
    labelled(&rows)
}
