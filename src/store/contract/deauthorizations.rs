//! The PDAs that have been withdrawn, and what our Internet gateway has been told of them.
//!
//! There is no method that asks whether a PDA is withdrawn. [`Queues::admit`](super::Queues::admit)
//! finds that out as it stores a parcel, so that no parcel can slip in behind a withdrawal.

use async_trait::async_trait;

use super::sessions::ChannelEnds;
use crate::clock::Timestamp;
use crate::pki::{NodeId, SerialNumber};
use crate::store::StoreError;

#[async_trait]
pub trait Withdrawals: Send + Sync {
    /// Stores all of `pdas`, or none if `owner` would then have more than `limit` records. Expired
    /// records count until they are purged. A known PDA keeps the later of its two expiries, and
    /// nothing is written if nothing is new.
    ///
    /// The records apply only to parcels that `owner` would collect. If it is a private gateway,
    /// a new record deletes such parcels that wait for it, as far as their PDAs are known. If it is
    /// the endpoint itself, the change is announced as one of [trust](super::Changes::trust).
    async fn withdraw(
        &self,
        owner: NodeId,
        pdas: &[WithdrawnPda],
        limit: u64,
    ) -> Result<Withdrawal, StoreError>;

    /// Up to `limit` of the PDAs that our own endpoints have withdrawn, and that the peer has not
    /// answered for on this channel. Those that were first shipped before `shipped_since` are left
    /// out. The PDAs of one endpoint are next to each other.
    async fn unanswered_withdrawals(
        &self,
        ends: ChannelEnds,
        shipped_since: Option<Timestamp>,
        limit: usize,
        now: Timestamp,
    ) -> Result<Vec<WithdrawnPda>, StoreError>;

    /// Records how far the news of `pdas` has got on a channel. The first shipping is the one that
    /// counts, and an answer replaces it.
    async fn note_told(
        &self,
        ends: ChannelEnds,
        pdas: &[WithdrawnPda],
        told: Told,
        now: Timestamp,
    ) -> Result<(), StoreError>;

    /// Forgets what was recorded before `before` of the news of one PDA, on every channel. If there
    /// was anything, that is announced as a change of [trust](super::Changes::trust).
    async fn forget_told(
        &self,
        endpoint: NodeId,
        serial: &SerialNumber,
        before: Timestamp,
    ) -> Result<(), StoreError>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WithdrawnPda {
    /// The endpoint that issued it.
    pub endpoint: NodeId,
    /// Without one, the record stands for all of the endpoint's PDAs.
    pub serial: Option<SerialNumber>,
    /// It gets the same tolerance as the PDA does, [`crate::clock::DRIFT`].
    pub expires_at: Timestamp,
}

/// What became of the PDAs that were given to [`Withdrawals::withdraw`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withdrawal {
    Stored { parcels_deleted: u64 },
    AlreadyKnown,
    TooMany,
}

/// How far the news of a withdrawal has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Told {
    /// A courier has it, and may never arrive.
    Shipped,
    /// The peer has stored it, or has shown that it never will.
    Answered,
}
