//! Sealing messages for a peer: each is encrypted under a new session key, and signed.

use std::sync::Arc;

use bytes::Bytes;

use super::ROUND_TRIP;
use crate::clock::{MINUTE, Timestamp};
use crate::gateway::{Cause, Credentials, Denial, Gateway, compute};
use crate::message::{Envelope, Header, MAX_TTL, Malformed, MessageKind, Ramf, Signer};
use crate::pki::{Certificate, NodeId, SessionKeyPair, random_bytes};
use crate::store::KeyFile;

/// It hides when the courier came, and suits peers that tolerate no drift of the clock.
const BACKDATING: std::time::Duration = MINUTE.saturating_mul(90);

#[derive(Clone)]
pub(super) struct Channel {
    pub own: Arc<KeyFile>,
    /// The one that the peer has issued to our key.
    pub certificate: Certificate,
    /// The courier app discards cargo for a home unless that home's certificate is in this.
    pub chain: Vec<Certificate>,
    pub peer: NodeId,
    /// The peer's, if it is an Internet gateway.
    pub address: Option<String>,
    /// Until when the peer may reply to a key of ours.
    pub replies_until: Timestamp,
}

impl Channel {
    pub fn upstream(Credentials { file, pairing, .. }: Credentials, now: Timestamp) -> Self {
        Self {
            own: file,
            certificate: pairing.certificate,
            chain: Vec::new(),
            peer: pairing.authority.subject(),
            address: Some(pairing.address),
            replies_until: now + ROUND_TRIP,
        }
    }

    pub fn sign(
        &self,
        kind: MessageKind,
        payload: Vec<u8>,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<Vec<u8>, Malformed> {
        let created_at = (now - BACKDATING).max(self.certificate.period().not_before.min(now));
        let header = Header {
            recipient_id: self.peer.to_string(),
            internet_address: self.address.clone(),
            message_id: hex::encode(random_bytes::<16>()),
            created_at,
            ttl: until.since(created_at).as_secs().try_into().unwrap_or(MAX_TTL).min(MAX_TTL),
        };
        let signer = Signer { key: &self.own.key, certificate: &self.certificate };
        Ramf::encode_around(kind, &header, payload, signer, &self.chain)
    }

    /// The key for the reply is on disk before the message exists.
    pub async fn seal(
        &self,
        gateway: &Gateway,
        kind: MessageKind,
        plaintext: Vec<u8>,
        until: Timestamp,
    ) -> Result<Bytes, Denial> {
        let (now, channel) = (gateway.time.now()?, self.clone());
        let peer_key = gateway.store.peer_key(self.own.key.id(), self.peer).await?;
        let (own_key, peer_key) = compute(move || {
            let keys = peer_key.and_then(|peer| Some((SessionKeyPair::generate_for(&peer)?, peer)));
            keys.ok_or_else(|| {
                Cause::Unavailable.because("the other gateway has given no usable session key")
            })
        })
        .await?;
        gateway.store.add_session_key(&own_key, self.peer, self.replies_until).await?;
        compute(move || {
            let payload = Envelope::seal(plaintext, &own_key, &peer_key);
            let payload = payload.map_err(|fault| Cause::Failed.because(fault))?;
            let message = channel.sign(kind, payload, now, until);
            message.map(Bytes::from).map_err(|fault| Cause::Failed.because(fault))
        })
        .await
    }
}
