//! Sessions of RS-003, which give two nodes forward secrecy although their messages take weeks.
//!
//! Every message is encrypted under a new key of the sender's, to the newest key that it has had from
//! the other end. The sender keeps its key for the reply, and deletes it once no reply can need it.
//! [`crate::message::Envelope`] is the format, and the store's [`Sessions`] holds the keys.

use std::sync::Arc;
use std::time::Duration;

use crate::clock::Timestamp;
use crate::message::Envelope;
use crate::pki::{SessionKey, SessionKeyPair};
use crate::store::{ChannelEnds, Sessions, StoreError};

#[derive(Debug, thiserror::Error)]
pub enum SessionError {
    /// Nothing can be sent until the other end has given us a key.
    #[error("the other gateway has given no usable session key")]
    NoPeerKey,
    /// The message can never be decrypted, for this reason.
    #[error("{0}")]
    Undecryptable(String),
    /// The fault is ours, so the same may work later.
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// How long the keys that are met in decrypting a message must be kept.
#[derive(Clone, Copy)]
pub struct Retention {
    /// For the sender's new key, which our next message will be encrypted to.
    pub peer_key: Duration,
    /// For our keys that are older than the one which the message was encrypted to. They serve only
    /// messages that are still on their way.
    pub earlier_keys: Duration,
}

/// Our side of the session with one other node.
#[derive(Clone)]
pub struct Session {
    keys: Arc<dyn Sessions>,
    ends: ChannelEnds,
    lasting: Option<LastingKeys>,
}

/// A key at each end that outlasts the others, with which a session can start, and start again.
#[derive(Clone)]
pub struct LastingKeys {
    pub own: Arc<SessionKeyPair>,
    pub peer: SessionKey,
    /// A key from a message that is dated before this may be gone when ours arrives, so the other
    /// end's lasting key is used in its place.
    pub fresh_since: Timestamp,
}

impl Session {
    pub fn new(keys: Arc<dyn Sessions>, ends: ChannelEnds) -> Self {
        Self { keys, ends, lasting: None }
    }

    pub fn with_lasting_keys(self, lasting: Option<LastingKeys>) -> Self {
        Self { lasting, ..self }
    }

    async fn peer_key(&self) -> Result<Option<SessionKey>, StoreError> {
        let lasting = self.lasting.as_ref();
        let newest = self.keys.peer_key(self.ends, lasting.map(|it| it.fresh_since)).await?;
        Ok(newest.or_else(|| lasting.map(|it| it.peer.clone())))
    }

    async fn own_key(&self, id: &[u8]) -> Result<Option<Arc<SessionKeyPair>>, StoreError> {
        match &self.lasting {
            Some(LastingKeys { own, .. }) if own.public().id == id => Ok(Some(own.clone())),
            _ => Ok(self.keys.session_key(self.ends.peer, id).await?.map(Arc::new)),
        }
    }

    /// Whether we have a key of the other end's to encrypt to.
    pub async fn can_send(&self) -> Result<bool, StoreError> {
        Ok(self.peer_key().await?.is_some())
    }

    /// Encrypts under a new key, which is on disk before the message exists, and is kept for replies
    /// until `replies_until`.
    pub async fn encrypt(
        &self,
        plaintext: Vec<u8>,
        replies_until: Timestamp,
    ) -> Result<Vec<u8>, SessionError> {
        let peer_key = self.peer_key().await?.ok_or(SessionError::NoPeerKey)?;
        let (own_key, peer_key) = off_thread(move || {
            let own_key = SessionKeyPair::generate_for(&peer_key).ok_or(SessionError::NoPeerKey)?;
            Ok((own_key, peer_key))
        })
        .await?;
        self.keys.add_session_key(&own_key, self.ends.peer, replies_until).await?;
        off_thread(move || {
            let sealed = Envelope::seal(plaintext, &own_key, &peer_key);
            sealed.map_err(|fault| SessionError::Failed(fault.to_string()))
        })
        .await
    }

    /// Decrypts the payload of a message that is `dated` so, and keeps its sender's new key. The
    /// caller must have verified that the message is from the other end.
    pub async fn decrypt(
        &self,
        payload: Vec<u8>,
        dated: Timestamp,
        retention: Retention,
        now: Timestamp,
    ) -> Result<Vec<u8>, SessionError> {
        let envelope = Envelope::decode(&payload).map_err(undecryptable)?;
        let (own_id, peer_key) = (envelope.recipient_key_id.to_vec(), envelope.originator);
        let own_key = self.own_key(&own_id).await?;
        let own_key = own_key.ok_or_else(|| undecryptable("its session key is not known here"))?;
        let plaintext =
            off_thread(move || Envelope::open_in_place(payload, &own_key).map_err(undecryptable))
                .await?;
        let (kept, retired) = tokio::join!(
            self.keys.note_peer_key(self.ends, &peer_key, dated, now + retention.peer_key),
            self.keys.retire_session_keys_before(&own_id, now + retention.earlier_keys),
        );
        kept.and(retired)?;
        Ok(plaintext)
    }
}

fn undecryptable(fault: impl ToString) -> SessionError {
    SessionError::Undecryptable(fault.to_string())
}

/// A message may take 8 MB, so the work is kept off the threads that serve connections.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, SessionError> + Send + 'static,
) -> Result<T, SessionError> {
    let finished = tokio::task::spawn_blocking(work).await;
    finished.map_err(|_| SessionError::Failed("a computation was interrupted".into()))?
}
