//! What a carrier holds for other gateways. It is sealed, and is kept apart from the queues.

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::pki::NodeId;
use crate::store::StoreError;

/// The most items that a carrier holds, so that a list of them all fits in memory.
pub const MAX_CARRIED: usize = 8192;

/// What an item is known by, here and between carriers.
pub type CarriedDigest = [u8; 32];

#[async_trait]
pub trait Carrying: Send + Sync {
    /// Stores an item if `carrying::decide` allows it, and drops what that says must go. The sender of
    /// a request is remembered as a home that has asked its recipient.
    async fn carry(&self, new: NewCarried) -> Result<CarryVerdict, StoreError>;

    /// All that is held, in the order of its arrival.
    async fn carried(&self, now: Timestamp) -> Result<Vec<Carried>, StoreError>;

    /// Gives nothing if the item has gone since it was listed. One whose bytes have changed is
    /// deleted and counted as lost, and may be taken again.
    async fn read_carried(
        &self,
        item: &Carried,
        now: Timestamp,
    ) -> Result<Option<Vec<u8>>, StoreError>;

    /// Deletes those of these items that are held, and remembers that they have been passed on.
    async fn note_passed_on(&self, digests: &[CarriedDigest]) -> Result<(), StoreError>;

    /// What is known of each of these items, in their order.
    async fn carried_states(
        &self,
        digests: &[CarriedDigest],
    ) -> Result<Vec<CarriedState>, StoreError>;

    async fn carried_totals(&self, now: Timestamp) -> Result<CarriedTotals, StoreError>;

    /// The homes whose requests have been seen, and whom each has asked. Only the latest few thousand
    /// are kept.
    async fn requests_seen(&self, now: Timestamp) -> Result<Vec<RequestSeen>, StoreError>;
}

/// The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CarriedKind {
    Cargo = 0,
    Cca = 1,
    PairingRequest = 2,
    PairingAnswer = 3,
}

impl CarriedKind {
    pub const ALL: [Self; 4] = [Self::Cargo, Self::Cca, Self::PairingRequest, Self::PairingAnswer];

    /// Whether it asks an Internet gateway for an answer.
    pub fn is_request(self) -> bool {
        matches!(self, Self::Cca | Self::PairingRequest)
    }
}

/// One signed message between a home and its Internet gateway, without its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Carried {
    pub digest: CarriedDigest,
    pub kind: CarriedKind,
    pub sender: NodeId,
    pub recipient: NodeId,
    /// The Internet gateway's address in lower case, if the item is on its way there.
    pub address: Option<String>,
    pub message_id: String,
    /// A number that the cargoes which were handed over together share.
    pub visit: u64,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    pub size: usize,
}

impl Carried {
    /// The home that it is from or for.
    pub fn home(&self) -> NodeId {
        if self.address.is_some() { self.sender } else { self.recipient }
    }

    /// Whether the two take the same share. A home has one as a sender, and one as a recipient.
    pub fn shares_with(&self, other: &Self) -> bool {
        self.home() == other.home() && self.address.is_some() == other.address.is_some()
    }
}

pub struct NewCarried {
    pub item: Carried,
    pub bytes: Bytes,
    pub quota: CarryingQuota,
    pub now: Timestamp,
}

#[derive(Clone, Copy, Debug)]
pub struct CarryingQuota {
    /// The size of all that is carried.
    pub bytes: u64,
    /// How much one share may take of what the others leave free.
    pub share_percent: u8,
}

/// What became of an item that was offered to the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CarryVerdict {
    Stored,
    /// It is held or has been, or a later one is held in its place.
    NotNeeded,
    Full,
    ShareFull,
    DiskFull,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CarriedState {
    Unknown,
    /// It is held, or has been dropped for a later one.
    Known,
    /// Its recipient has it, or a stick that is bound there.
    PassedOn,
}

/// `carrying` in `status --json`. Scripts rely on it having exactly these fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CarriedTotals {
    /// Answers to requests to pair count as cargoes.
    pub cargoes: u64,
    /// Requests for cargo, and requests to pair.
    pub requests: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestSeen {
    pub home: NodeId,
    pub gateway: NodeId,
}
