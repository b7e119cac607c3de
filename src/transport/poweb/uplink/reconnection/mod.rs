//! Deciding what to do when a collection from the Internet gateway has ended: reconnect at once,
//! pause, back off, or pair again. There is no I/O here.
//!
//! Not every ending is a fault. The hosted Internet gateway cuts every collection after 5 s, and it
//! closes one whose acknowledgements come too close together (see `acks`).

use std::time::Duration;

use super::BACKOFF;
use super::acks::AckQueue;
use super::second_chance::QUIET_PERIOD;
use crate::net::Backoff;
use crate::transport::poweb::client::ClientError;
use crate::transport::poweb::protocol::TRY_AGAIN;

/// The close code for a message that the server does not accept. Before any delivery, that message
/// is our handshake. After a delivery, it is an acknowledgement.
const NOT_UNDERSTOOD: u16 = 1003;
pub(super) const NORMAL_CLOSURE: u16 = 1000;
const GOING_AWAY: u16 = 1001;
/// A collection that has lasted this long has been accepted, so it is no fault if it is then cut.
/// The hosted Internet gateway cuts each one after 5 s, before its first ping.
const ESTABLISHED_AFTER: Duration = Duration::from_secs(3);
/// How many collections in a row may end before they are established, and still be followed at once
/// by another. This keeps us from hammering a server that closes each one straight away.
const MAX_SHORT_COLLECTIONS: u32 = 3;

/// What happened on one connection. It is all zero if none could be opened.
#[derive(Clone, Copy, Default)]
pub(super) struct ConnectionReport {
    /// How long the collection lasted after our handshake.
    pub lasted: Duration,
    /// How many parcels arrived whole.
    pub deliveries: u64,
    /// Whether a parcel could not be stored, and so was left at the server.
    pub has_left_parcel: bool,
    /// Whether part of a parcel had arrived when the connection ended.
    pub ended_within_parcel: bool,
}

/// What to do about a collection that has ended.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Decision {
    /// Open another, after the pause if there is one. Nothing has failed.
    Reconnect { pause: Option<Duration> },
    /// The same, after a cut that shows the link to be sound, and that says how storing is going.
    RoutineCut { pause: Option<Duration>, storing: StoringHealth },
    /// Report the link as down, and wait. If the server has disowned us, which means that it has
    /// refused our certificate, pair again.
    BackOff { wait: Duration, is_disowned: bool },
}

/// What a collection that was cut shows about our ability to take parcels.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum StoringHealth {
    /// No parcel was left, so an earlier error no longer holds.
    Sound,
    /// A parcel was left, and the error that says why still holds.
    ParcelLeft,
    /// The very first parcel was still arriving. It may be too large ever to cross between two
    /// cuts.
    ParcelCutShort,
}

/// What is remembered of one key's earlier collections.
pub(super) struct ReconnectionPolicy {
    backoff: Backoff,
    /// How many collections in a row have ended before [`ESTABLISHED_AFTER`].
    short_collections: u32,
    /// Whether the last failure was the network's, or there has been no collection yet.
    was_offline: bool,
}

impl ReconnectionPolicy {
    pub fn new() -> Self {
        Self { backoff: BACKOFF, short_collections: 0, was_offline: true }
    }

    /// Notes that a collection has been opened. Returns whether that ends an outage of the network,
    /// in which case outbound parcels need not wait for the rest of their own back-off.
    pub fn note_opened(&mut self) -> bool {
        std::mem::take(&mut self.was_offline)
    }

    /// Notes a ping or a delivery. Only that shows a good handshake, which has no answer of its
    /// own.
    pub fn note_sign_of_life(&mut self) {
        self.backoff.reset();
    }

    /// Decides what follows a collection, and slows `acks` down if they may have been the cause.
    pub fn decide(
        &mut self,
        error: &ClientError,
        report: &ConnectionReport,
        acks: &mut AckQueue,
    ) -> Decision {
        let was_established = report.lasted >= ESTABLISHED_AFTER;
        self.short_collections = if was_established { 0 } else { self.short_collections + 1 };
        let may_hurry = self.short_collections <= MAX_SHORT_COLLECTIONS;
        match error {
            ClientError::Closed(code, _) if *code == u16::from(TRY_AGAIN) && may_hurry => {
                Decision::Reconnect { pause: None }
            }
            ClientError::Closed(NOT_UNDERSTOOD, _) if report.deliveries > 0 => {
                if acks.slow_down() {
                    Decision::Reconnect { pause: (!may_hurry).then(|| self.backoff.next_wait()) }
                } else {
                    self.back_off(error, report)
                }
            }
            ClientError::Connection(_) | ClientError::Closed(NORMAL_CLOSURE | GOING_AWAY, _)
                if was_established =>
            {
                self.routine_cut(report)
            }
            // The server tears the socket down as it closes, so its 1003 may never reach us.
            ClientError::Connection(_) if report.deliveries > 1 => {
                acks.space_out();
                self.back_off(error, report)
            }
            _ => self.back_off(error, report),
        }
    }

    fn routine_cut(&mut self, report: &ConnectionReport) -> Decision {
        self.note_sign_of_life();
        let storing = if report.ended_within_parcel && report.deliveries == 0 {
            StoringHealth::ParcelCutShort
        } else if report.has_left_parcel {
            StoringHealth::ParcelLeft
        } else {
            StoringHealth::Sound
        };
        // Without a pause, the server would at once send again what there is no room for.
        let pause = report.has_left_parcel.then(|| QUIET_PERIOD.saturating_sub(report.lasted));
        Decision::RoutineCut { pause, storing }
    }

    fn back_off(&mut self, error: &ClientError, report: &ConnectionReport) -> Decision {
        self.was_offline = matches!(error, ClientError::Connection(_) | ClientError::Silent);
        let is_handshake_refused =
            matches!(error, ClientError::Closed(NOT_UNDERSTOOD, _)) && report.deliveries == 0;
        let is_disowned = error.is_refusal() || is_handshake_refused;
        Decision::BackOff { wait: self.backoff.next_wait(), is_disowned }
    }
}

#[cfg(test)]
mod tests;
