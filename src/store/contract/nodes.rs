//! Which nodes are registered here, which are about to be, and which keys are revoked.

use std::time::Instant;

use async_trait::async_trait;

use crate::clock::Timestamp;
use crate::pki::{Certificate, NodeId};
use crate::store::StoreError;

#[async_trait]
pub trait Nodes: Send + Sync {
    /// Keeps a permission to register, under the digest of the authorization that proves it. It lasts
    /// only seconds, so it need not outlast a restart.
    async fn add_grant(
        &self,
        digest: [u8; 32],
        grant: Grant,
        now: Moment,
    ) -> Result<(), StoreError>;

    /// Uses up a grant, if it is current and for `node`. Of several callers, only one gets it.
    async fn take_grant(
        &self,
        digest: [u8; 32],
        node: NodeId,
        now: Moment,
    ) -> Result<Result<Grant, GrantRefusal>, StoreError>;

    /// Records that our key `issuer` has issued this certificate. Returns false, and stores nothing,
    /// if the node is new and there are `max_nodes` already.
    async fn register(
        &self,
        certificate: &Certificate,
        issuer: NodeId,
        max_nodes: u32,
        now: Timestamp,
    ) -> Result<bool, StoreError>;

    /// Whether the node has a registration, even a disowned one. A "no" can lead to a final refusal,
    /// so it is never taken from a copy that may be out of date.
    async fn is_registered(&self, node: NodeId, now: Timestamp) -> Result<bool, StoreError>;

    /// The latest few certificates that we issued to the node, for a parcel that comes without them.
    async fn node_certificates(&self, node: NodeId) -> Result<Vec<Certificate>, StoreError>;

    /// Stops counting and listing the registrations that our key `issuer` made, since it is revoked.
    /// They are kept, so that parcels for those nodes are refused and not sent to the Internet.
    async fn disown_nodes(&self, issuer: NodeId) -> Result<(), StoreError>;

    /// Notes that a node has proved who it is. A power cut may lose the last hour of these.
    fn note_seen(&self, node: NodeId, now: Timestamp);

    /// Revokes any key, registered or not. Returns false if it was revoked already.
    async fn revoke(&self, node: NodeId, now: Timestamp) -> Result<bool, StoreError>;

    /// Undoes [`Self::revoke`]. Returns false if the key was not revoked.
    async fn unrevoke(&self, node: NodeId) -> Result<bool, StoreError>;

    /// Every parcel asks this several times, so it is answered from memory. Another process's
    /// revocation may take a few seconds to show, and [`super::Changes::trust`] tells when it does.
    fn is_revoked(&self, node: NodeId) -> bool;

    /// How many nodes are registered and not revoked. A count of many thousands may be a minute old.
    async fn count_nodes(&self, now: Timestamp) -> Result<u64, StoreError>;
}

/// The present, by both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub wall: Timestamp,
    pub monotonic: Instant,
}

/// Permission for one node to register, once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub node: NodeId,
    pub expires_at: Timestamp,
    /// The same expiry by the monotonic clock, which no step of the wall clock can put off. It means
    /// nothing to another process, so a back end may leave it out.
    pub deadline: Option<Instant>,
}

impl Grant {
    /// The wall clock counts too, because the monotonic one stands still during a suspend.
    pub fn is_current(&self, now: Moment) -> bool {
        now.wall <= self.expires_at && self.deadline.is_none_or(|end| now.monotonic < end)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GrantRefusal {
    /// It has expired, has been used or was never made.
    Unknown,
    /// It is for another node, which can still use it.
    ForAnotherNode,
}
