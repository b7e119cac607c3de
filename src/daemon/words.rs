//! Figures as people read them, the same in the terminal and on the status page.

use std::time::Duration;

use bytesize::ByteSize;

use super::Report;
use crate::clock::Timestamp;
use crate::gateway::{CargoCounts, Status, UpstreamState};
use crate::store::QueueSize;
use crate::tunnel::{TunnelState, TunnelStatus};

/// Such as "1 parcel" and "2 parcels".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// In the largest unit of which it has two, rounded down.
pub fn in_words(duration: Duration) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (size, unit) =
        units.into_iter().find(|(size, _)| duration.as_secs() >= 2 * size).unwrap_or((1, "second"));
    counted(duration.as_secs() / size, unit)
}

pub fn queue_in_words(size: QueueSize) -> String {
    match size.parcels {
        0 => "nothing".into(),
        parcels => format!("{}, {}", counted(parcels, "parcel"), ByteSize(size.bytes)),
    }
}

pub fn tally_in_words(counts: CargoCounts) -> String {
    let cargoes = if counts.cargoes == 1 { "cargo" } else { "cargoes" };
    let parts = [
        (counts.cargoes, format!("{} {cargoes} ({})", counts.cargoes, ByteSize(counts.bytes))),
        (counts.parcels, counted(counts.parcels, "parcel")),
        (counts.acknowledgements, counted(counts.acknowledgements, "acknowledgement")),
        (counts.certificates, counted(counts.certificates, "new certificate")),
        (counts.revocations, counted(counts.revocations, "revocation")),
        (counts.requests, format!("{} for cargo", counted(counts.requests, "request"))),
        (counts.invalid, format!("{} dropped as invalid", counts.invalid)),
        (counts.postponed, format!("{} left for next time", counts.postponed)),
    ];
    let parts: Vec<_> =
        parts.into_iter().filter(|(count, _)| *count > 0).map(|(_, text)| text).collect();
    if parts.is_empty() { "nothing".into() } else { parts.join(", ") }
}

/// The gateway's place on the Internet, as labels and values.
pub fn link_in_words(report: &Report, now: Timestamp) -> Vec<(&'static str, String)> {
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
    let ago = |time| format!("{} ago", in_words(now.since(time)));
    let rows = [
        ("Internet gateway", own_address.is_none().then_some(state)),
        ("Internet address", own_address),
        ("Offline since", upstream.offline_since.map(|since| format!("{since}, {}", ago(since)))),
        ("Last success", upstream.last_success.map(ago)),
        ("Last error", upstream.last_error.clone()),
        ("Last courier", report.last_courier_sync.map(ago)),
        ("Tunnel", report.tunnel.as_ref().map(tunnel_in_words)),
        ("TLS certificate", report.tls.map(|tls| format!("valid until {}", tls.not_after))),
    ];
    rows.into_iter().filter_map(|(label, value)| Some((label, value?))).collect()
}

fn tunnel_in_words(tunnel: &TunnelStatus) -> String {
    let state = match tunnel.state {
        TunnelState::NoToken => "waiting for a token".into(),
        TunnelState::Connecting => "connecting".into(),
        TunnelState::Connected => {
            format!("connected, {} open", counted(tunnel.connections as u64, "connection"))
        }
        TunnelState::Closed => "closed, so it needs a new token".into(),
        TunnelState::Refused => "refused".into(),
    };
    let reason = tunnel.last_error.as_ref().map(|error| format!(": {error}"));
    format!("{}, {state}{}", tunnel.endpoint, reason.unwrap_or_default())
}

/// What the local queue is for.
pub fn local_queue_label(status: &Status) -> &'static str {
    if status.internet_address.is_some() { "For private gateways" } else { "For local apps" }
}

/// What is said first, in the terminal and on the page.
pub enum Headline {
    AllIsWell,
    /// There is nothing to be done about it, so it is no warning. It has a sentence with since when.
    Offline(String),
    /// Each problem and what to do about it, as sentences.
    NeedsAttention(Vec<(String, String)>),
}

impl Headline {
    pub fn of(report: &Report, now: Timestamp) -> Self {
        let upstream = &report.status.upstream;
        if !report.warnings.is_empty() {
            // No advice has a semicolon of its own.
            let parts =
                report.warnings.iter().map(|text| text.rsplit_once("; ").unwrap_or((text, "")));
            Self::NeedsAttention(
                parts.map(|(problem, advice)| (sentence(problem), sentence(advice))).collect(),
            )
        } else if upstream.state == UpstreamState::Offline {
            let (address, since) = (
                upstream.address.as_deref().unwrap_or_default(),
                upstream.offline_since.unwrap_or(now),
            );
            Self::Offline(format!(
                "It has had no connection to {address} since {since}, {} ago. Apps here still reach each other, and parcels for the Internet wait.",
                in_words(now.since(since))
            ))
        } else {
            Self::AllIsWell
        }
    }
}

/// A domain name at its start keeps its small letter.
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
            .map(|seconds| in_words(Duration::from_secs(seconds)));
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
