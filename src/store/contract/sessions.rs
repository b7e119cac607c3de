//! The keys of RS-003 sessions. The module `session` has the rules for using them.

use async_trait::async_trait;

use crate::clock::Timestamp;
use crate::pki::{NodeId, SessionKey, SessionKeyPair};
use crate::store::StoreError;

#[async_trait]
pub trait Sessions: Send + Sync {
    /// The key with which `peer` can start a session, which is made if there is none with this
    /// expiry yet. So registering again and again stores nothing more.
    async fn initial_session_key(
        &self,
        peer: NodeId,
        expires_at: Timestamp,
    ) -> Result<SessionKey, StoreError>;

    /// Keeps the key of a message to `peer`, for the reply. Only the newest few thousand are kept.
    async fn add_session_key(
        &self,
        pair: &SessionKeyPair,
        peer: NodeId,
        expires_at: Timestamp,
    ) -> Result<(), StoreError>;

    /// Finds a key of ours by its id, if it was made for `peer`.
    async fn session_key(
        &self,
        peer: NodeId,
        id: &[u8],
    ) -> Result<Option<SessionKeyPair>, StoreError>;

    /// Makes the keys that were added for the same peer before this one expire by `expires_at`.
    /// Initial keys are left as they are.
    async fn retire_session_keys_before(
        &self,
        id: &[u8],
        expires_at: Timestamp,
    ) -> Result<(), StoreError>;

    /// The newest key that the peer has given us, unless its message is dated before `since`.
    async fn peer_key(
        &self,
        ends: ChannelEnds,
        since: Option<Timestamp>,
    ) -> Result<Option<SessionKey>, StoreError>;

    /// Keeps a key that came in a message from the peer. Messages come in any order, so the key
    /// replaces the last only if its message is `dated` later.
    async fn note_peer_key(
        &self,
        ends: ChannelEnds,
        key: &SessionKey,
        dated: Timestamp,
        expires_at: Timestamp,
    ) -> Result<(), StoreError>;
}

/// The identity keys at the two ends of a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChannelEnds {
    pub own: NodeId,
    pub peer: NodeId,
}
