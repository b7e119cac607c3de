//! Figures as people read them, the same in the terminal and on the status page.

use std::time::Duration;

use bytesize::ByteSize;

use crate::clock::Timestamp;
use crate::gateway::{Status, UpstreamState};
use crate::store::QueueSize;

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

/// The gateway's place on the Internet, as labels and values.
pub fn link_in_words(status: &Status, now: Timestamp) -> Vec<(&'static str, String)> {
    if let Some(address) = &status.internet_address {
        return vec![("Internet address", address.clone())];
    }
    let upstream = &status.upstream;
    let address = upstream.address.as_deref().unwrap_or_default();
    let state = match upstream.state {
        UpstreamState::None => "none, so parcels for the Internet wait here".into(),
        UpstreamState::Unpaired => format!("{address}, not paired yet"),
        UpstreamState::Connected => format!("{address}, connected"),
        UpstreamState::Offline => {
            format!("{address}, offline, so parcels for the Internet wait here")
        }
    };
    let ago = |time| format!("{} ago", in_words(now.since(time)));
    let rows = [
        ("Internet gateway", Some(state)),
        ("Last success", upstream.last_success.map(ago)),
        ("Last error", upstream.last_error.clone()),
    ];
    rows.into_iter().filter_map(|(label, value)| Some((label, value?))).collect()
}

/// What the local queue is for.
pub fn local_queue_label(status: &Status) -> &'static str {
    if status.internet_address.is_some() { "For private gateways" } else { "For local apps" }
}

/// A warning says what is wrong and then, after a semicolon, what to do. These are its sentences.
pub fn split_advice(warning: &str) -> (String, Option<String>) {
    let sentence = |text: &str| {
        let mut letters = text.chars();
        let first: String = letters.next().into_iter().flat_map(char::to_uppercase).collect();
        format!("{first}{}{}", letters.as_str(), if text.ends_with('?') { "" } else { "." })
    };
    match warning.rsplit_once("; ") {
        Some((problem, advice)) => (sentence(problem), Some(sentence(advice))),
        None => (sentence(warning), None),
    }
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
            split_advice("it is full; free some space"),
            ("It is full.".into(), Some("Free some space.".into()))
        );
    }
}
