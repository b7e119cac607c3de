//! Puts figures and reports into English, so that the terminal, the status page and the log all
//! use the same words.

use std::time::Duration;

use bytesize::ByteSize;

use super::report::{ServedTls, StatusReport};
use crate::clock::Timestamp;
use crate::endpoint::EndpointStatus;
use crate::gateway::{CargoCounts, NeighbourState, NeighbourStatus, Status, UpstreamState};
use crate::store::{CarriedTotals, QueueSize, ServerStatus};
use crate::tunnel::{TunnelState, TunnelStatus};

/// Gives a number with its noun, such as "1 parcel" or "2 parcels".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Gives a length of time in the largest unit of which it has at least two, rounded down.
pub fn duration(length: Duration) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (size, unit) =
        units.into_iter().find(|(size, _)| length.as_secs() >= 2 * size).unwrap_or((1, "second"));
    count(length.as_secs() / size, unit)
}

pub fn queue_size(size: QueueSize) -> String {
    match size.parcels {
        0 => "nothing".into(),
        parcels => format!("{}, {}", count(parcels, "parcel"), ByteSize(size.bytes)),
    }
}

/// Says what went one way in a sync, and leaves out whatever is zero.
pub fn cargo_counts(counts: CargoCounts) -> String {
    let cargoes = if counts.cargoes == 1 { "cargo" } else { "cargoes" };
    let parts = [
        (counts.cargoes, format!("{} {cargoes} ({})", counts.cargoes, ByteSize(counts.bytes))),
        (counts.parcels, count(counts.parcels, "parcel")),
        (counts.acknowledgements, count(counts.acknowledgements, "acknowledgement")),
        (counts.certificates, count(counts.certificates, "new certificate")),
        (counts.revocations, count(counts.revocations, "revocation")),
        (counts.requests, format!("{} for cargo", count(counts.requests, "request"))),
        (counts.pairing_requests, format!("{} to pair", count(counts.pairing_requests, "request"))),
        (counts.invalid, format!("{} dropped as invalid", counts.invalid)),
        (counts.postponed, format!("{} left for next time", counts.postponed)),
    ];
    let parts: Vec<_> =
        parts.into_iter().filter(|(number, _)| *number > 0).map(|(_, text)| text).collect();
    if parts.is_empty() { "nothing".into() } else { parts.join(", ") }
}

/// One line of a report for people, such as "Last courier" and "2 days ago".
pub struct Labelled {
    pub label: &'static str,
    pub value: String,
}

impl Labelled {
    pub fn new(label: &'static str, value: impl Into<String>) -> Self {
        Self { label, value: value.into() }
    }
}

/// Describes how the gateway reaches the outside world: its Internet gateway or its own address,
/// couriers, the tunnel and TLS. Lines that do not apply are left out.
pub fn connectivity(report: &StatusReport, now: Timestamp) -> Vec<Labelled> {
    let (own_address, upstream) = (report.status.internet_address.clone(), &report.status.upstream);
    let address = upstream.address.as_deref().unwrap_or_default();
    let state = match upstream.state {
        UpstreamState::None => "none, so parcels for the Internet wait here".into(),
        UpstreamState::Unpaired
            if report.warning_details.iter().any(|warning| warning.kind == "not_paired") =>
        {
            format!("{address}, not paired yet")
        }
        UpstreamState::Unpaired => format!("{address}, with no valid pairing"),
        UpstreamState::Connected => format!("{address}, connected"),
        UpstreamState::Offline => {
            format!("{address}, offline, so parcels for the Internet wait here")
        }
    };
    let ago = |time| format!("{} ago", duration(now.since(time)));
    let rows = [
        ("Internet gateway", own_address.is_none().then_some(state)),
        ("Internet address", own_address),
        ("Database", report.status.database.map(database)),
        ("Offline since", upstream.offline_since.map(|since| format!("{since}, {}", ago(since)))),
        ("Last success", upstream.last_success.map(ago)),
        ("Last error", upstream.last_error.clone()),
        ("Last courier", report.status.last_courier_sync.map(ago)),
        ("Tunnel", report.tunnel.as_ref().map(tunnel_status)),
        ("TLS certificate", report.tls.map(tls_certificate)),
    ];
    rows.into_iter().filter_map(|(label, value)| Some(Labelled { label, value: value? })).collect()
}

fn tls_certificate(ServedTls { not_after, self_signed }: ServedTls) -> String {
    format!("{}valid until {not_after}", if self_signed { "self-signed, and " } else { "" })
}

fn database(ServerStatus { processes, push }: ServerStatus) -> String {
    let processes =
        if processes == 1 { "1 process".into() } else { format!("{processes} processes") };
    let news = if push { "pushed" } else { "polled for" };
    format!("PostgreSQL, with {processes}; new parcels are {news}")
}

/// Describes the neighbours, one on each line, and what is carried for others. A line that goes on
/// from the one before it has no label.
pub fn street(status: &Status, now: Timestamp) -> Vec<Labelled> {
    let labels = ["Neighbours"].into_iter().chain(std::iter::repeat(""));
    let neighbours = labels.zip(&status.neighbours).map(|(label, it)| {
        let error = it.last_error.as_ref().map(|error| format!(" ({error})"));
        Labelled::new(label, neighbour(it, now) + &error.unwrap_or_default())
    });
    neighbours.chain(status.carrying.map(|it| Labelled::new("Carrying", carried(it)))).collect()
}

/// Sums up a neighbour, such as "Bakery: away, last seen 2 days ago, 1 parcel waiting (2.4 KiB)".
pub fn neighbour(neighbour: &NeighbourStatus, now: Timestamp) -> String {
    let state = match (neighbour.state, neighbour.last_seen) {
        (NeighbourState::Connected, _) => "connected".into(),
        (_, Some(seen)) => format!("away, last seen {} ago", duration(now.since(seen))),
        (_, None) => "away, never seen yet".into(),
    };
    let waiting = match neighbour.queued {
        QueueSize { parcels: 0, .. } => String::new(),
        QueueSize { parcels, bytes } => {
            format!(", {} waiting ({})", count(parcels, "parcel"), ByteSize(bytes))
        }
    };
    format!("{}: {state}{waiting}", neighbour.name)
}

fn carried(CarriedTotals { cargoes, requests, bytes }: CarriedTotals) -> String {
    if cargoes + requests == 0 {
        return "nothing".into();
    }
    let noun = if cargoes == 1 { "cargo" } else { "cargoes" };
    format!("{cargoes} {noun} and {}, {}", count(requests, "request"), ByteSize(bytes))
}

fn tunnel_status(tunnel: &TunnelStatus) -> String {
    let state = match tunnel.state {
        TunnelState::NoToken => "waiting for a token".into(),
        TunnelState::Connecting => "connecting".into(),
        TunnelState::Connected => {
            format!("connected, {} open", count(tunnel.connections as u64, "connection"))
        }
        TunnelState::Closed => "closed, so it needs a new token".into(),
        TunnelState::Refused => "refused".into(),
    };
    let reason = tunnel.last_error.as_ref().map(|error| format!(": {error}"));
    format!("{}, {state}{}", tunnel.endpoint, reason.unwrap_or_default())
}

/// Sums up the accounts, such as "2 accounts, 1 message waiting to leave, 3.0 MiB kept".
pub fn accounts(status: EndpointStatus) -> String {
    let waiting = match status.waiting {
        0 => "nothing".into(),
        messages => count(messages, "message"),
    };
    let (accounts, kept) = (count(status.accounts, "account"), ByteSize(status.bytes));
    format!("{accounts}, {waiting} waiting to leave, {kept} kept")
}

/// Says whom the parcels in the local queue wait for, which depends on the role.
pub fn local_queue_label(status: &Status) -> &'static str {
    if status.internet_address.is_some() { "For private gateways" } else { "For local apps" }
}

/// Says where the parcels in the outbound queue are going.
pub fn outbound_queue_label(status: &Status) -> &'static str {
    if status.neighbours.is_empty() { "For the Internet" } else { "For elsewhere" }
}

/// The verdict that opens the status, in the terminal and on the page.
pub enum Headline {
    AllIsWell,
    /// The Internet gateway cannot be reached. The operator can do nothing about that, so it is
    /// not a warning. The text says since when.
    Offline(String),
    NeedsAttention(Vec<WarningSentences>),
}

/// A warning as two full sentences: what is wrong, and what to do about it.
pub struct WarningSentences {
    pub problem: String,
    pub advice: String,
}

impl Headline {
    pub fn of(report: &StatusReport, now: Timestamp) -> Self {
        let upstream = &report.status.upstream;
        if !report.warnings.is_empty() {
            // The last semicolon ends the problem, since no advice has one of its own.
            let parts =
                report.warnings.iter().map(|text| text.rsplit_once("; ").unwrap_or((text, "")));
            Self::NeedsAttention(
                parts
                    .map(|(problem, advice)| WarningSentences {
                        problem: sentence(problem),
                        advice: sentence(advice),
                    })
                    .collect(),
            )
        } else if upstream.state == UpstreamState::Offline {
            let (address, since) = (
                upstream.address.as_deref().unwrap_or_default(),
                upstream.offline_since.unwrap_or(now),
            );
            Self::Offline(format!(
                "It has had no connection to {address} since {since}, {} ago. Apps here still reach each other and any neighbours, and parcels for the Internet wait.",
                duration(now.since(since))
            ))
        } else {
            Self::AllIsWell
        }
    }
}

/// Gives the text a capital and a full stop. A domain name at its start keeps its small letter.
fn sentence(text: &str) -> String {
    let is_name = text.split(' ').next().is_some_and(|word| word.contains('.'));
    let mut letters = text.chars();
    let first =
        letters.next().map(|first| if is_name { first } else { first.to_ascii_uppercase() });
    first.map(|first| format!("{first}{}.", letters.as_str())).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_and_warnings_read_as_english() {
        let seconds = [1, 119, 120, 7200, 172_799, 172_800]
            .map(|seconds| duration(Duration::from_secs(seconds)));
        assert_eq!(
            seconds,
            ["1 second", "119 seconds", "2 minutes", "2 hours", "47 hours", "2 days"]
        );
        assert_eq!(
            ["it is full", "a.example refuses", ""].map(sentence),
            ["It is full.", "a.example refuses.", ""]
        );
    }
}
