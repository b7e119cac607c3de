//! Renders the metrics in Prometheus's text format. It is written by hand, because the client
//! libraries need 64-bit atomics, which some routers lack. No label holds text from a node, so none
//! needs escaping.

use std::collections::BTreeMap;
use std::fmt::Display;

use crate::control::StatusReport;
use crate::gateway::{Activity, NeighbourState, UpstreamState};

pub(super) fn render(report: &StatusReport, activity: &Activity) -> String {
    let (status, mut kinds) = (&report.status, BTreeMap::<_, u32>::new());
    for warning in &report.warning_details {
        *kinds.entry(format!(r#"{{kind="{}"}}"#, warning.kind)).or_default() += 1;
    }
    let (local, outbound) = (status.queues.local, status.queues.outbound);
    let by_queue =
        |local, outbound| [(r#"{queue="local"}"#, local), (r#"{queue="outbound"}"#, outbound)];
    let info = format!(r#"{{version="{}",id="{}"}}"#, env!("CARGO_PKG_VERSION"), status.id);
    let expiry = status.certificate.map(|period| ("", period.not_after.unix()));
    let (state, last_success) = (status.upstream.state, status.upstream.last_success);
    let is_connected =
        (state != UpstreamState::None).then(|| ("", u8::from(state == UpstreamState::Connected)));
    let refusals = (activity.refusal_counts.iter()).map(|((action, code), count)| {
        (format!(r#"{{request="{}",code="{code}"}}"#, action.name()), count)
    });
    let states = [("connected", NeighbourState::Connected), ("away", NeighbourState::Away)];
    let neighbours =
        states.into_iter().filter(|_| !status.neighbours.is_empty()).map(|(name, state)| {
            let count =
                status.neighbours.iter().filter(|neighbour| neighbour.state == state).count();
            (format!(r#"{{state="{name}"}}"#), count)
        });
    [
        family("info", "The version and the gateway's id.", [(info, 1)]),
        family("warnings", "Warnings in the status.", [("", report.warnings.len())]),
        family("warning", "The same, by kind.", kinds),
        family(
            "tls_certificate_expiry_timestamp_seconds",
            "When the TLS certificate ends.",
            report.tls.map(|tls| ("", tls.not_after.unix())),
        ),
        family("certificate_expiry_timestamp_seconds", "When the certificate ends.", expiry),
        family("nodes", "Registered nodes.", [("", status.nodes)]),
        family("open_collections", "Collections past their handshake.", [("", status.collections)]),
        family("queued_parcels", "Parcels waiting.", by_queue(local.parcels, outbound.parcels)),
        family(
            "queued_bytes",
            "The size of the parcels waiting.",
            by_queue(local.bytes, outbound.bytes),
        ),
        family("parcels_accepted_total", "Parcels queued.", [("", activity.parcels.accepted)]),
        family(
            "parcels_collected_total",
            "Parcels acknowledged by their recipients.",
            [("", activity.parcels.collected)],
        ),
        family(
            "parcels_sent_total",
            "Parcels that the next hop took.",
            [("", activity.parcels.sent)],
        ),
        family(
            "parcels_dropped_total",
            "Parcels that the next hop refused.",
            [("", activity.parcels.dropped)],
        ),
        family("upstream_connected", "Whether the Internet gateway is connected.", is_connected),
        family(
            "upstream_success_timestamp_seconds",
            "When the Internet gateway was last heard from.",
            last_success.map(|time| ("", time.unix())),
        ),
        family(
            "processes",
            "Processes that share the database.",
            status.database.map(|it| ("", it.processes)),
        ),
        family(
            "database_push",
            "Whether LISTEN works, so that this process need not poll.",
            status.database.map(|it| ("", u8::from(it.push))),
        ),
        family("neighbours", "Neighbours, by whether they are connected.", neighbours),
        family(
            "carried_cargoes",
            "Cargoes held for others.",
            status.carrying.map(|it| ("", it.cargoes)),
        ),
        family(
            "carried_requests",
            "Requests held for others.",
            status.carrying.map(|it| ("", it.requests)),
        ),
        family("carried_bytes", "The size of both.", status.carrying.map(|it| ("", it.bytes))),
        family("accounts", "Accounts.", report.messenger.map(|all| ("", all.accounts))),
        family(
            "messages_waiting",
            "Messages that have not left this home yet.",
            report.messenger.map(|all| ("", all.waiting)),
        ),
        family(
            "messages_bytes",
            "The size of what the accounts keep.",
            report.messenger.map(|all| ("", all.bytes)),
        ),
        family("refusals_total", "Requests refused, by HTTP status or close code.", refusals),
    ]
    .concat()
}

/// Renders one metric with its help and type. Each sample is a pair of its labels, already in
/// braces or else empty, and its value.
fn family(
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (impl Display, impl Display)>,
) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let samples =
        samples.into_iter().map(|(labels, value)| format!("awalad_{name}{labels} {value}\n"));
    format!(
        "# HELP awalad_{name} {help}\n# TYPE awalad_{name} {kind}\n{}",
        samples.collect::<String>()
    )
}
