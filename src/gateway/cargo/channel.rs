//! The sending side of the channel to another gateway: whose key signs, and how messages are addressed.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::ROUND_TRIP;
use crate::clock::{MINUTE, Timestamp};
use crate::gateway::context::{Context, compute};
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::keyring::Credentials;
use crate::gateway::peer::{GatewayKind, Peer};
use crate::message::{Header, MAX_TTL, Malformed, MessageKind, Ramf, Signer};
use crate::pki::{Certificate, random_bytes};
use crate::session::Session;
use crate::store::{ChannelEnds, IdentityKey};

/// Messages are dated this much earlier. That hides when the courier came, and suits peers that
/// tolerate no drift of the clock.
const BACKDATING: Duration = MINUTE.saturating_mul(90);

#[derive(Clone)]
pub(super) struct GatewayChannel {
    pub own: Arc<IdentityKey>,
    /// The certificate that the peer has issued to our key, under which we sign.
    pub certificate: Certificate,
    /// Further certificates to enclose. The courier app discards cargo for a home unless that home's
    /// certificate is among them.
    pub chain: Vec<Certificate>,
    pub peer: Peer,
    /// The peer's Internet address, if it has one.
    pub address: Option<String>,
    /// Until when the peer may reply to a message that we seal now.
    pub replies_until: Timestamp,
}

impl GatewayChannel {
    pub fn to_upstream(Credentials { own, pairing, .. }: Credentials, now: Timestamp) -> Self {
        Self {
            own,
            certificate: pairing.certificate,
            chain: Vec::new(),
            peer: Peer { kind: GatewayKind::Upstream, id: pairing.authority.subject() },
            address: Some(pairing.address),
            replies_until: now + ROUND_TRIP,
        }
    }

    pub fn ends(&self) -> ChannelEnds {
        ChannelEnds { own: self.own.key.id(), peer: self.peer.id }
    }

    /// Makes a signed message for the peer, which expires at `until`.
    pub fn sign(
        &self,
        kind: MessageKind,
        payload: Vec<u8>,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<Vec<u8>, Malformed> {
        let created_at = (now - BACKDATING).max(self.certificate.period().not_before.min(now));
        let header = Header {
            recipient_id: self.peer.id.to_string(),
            internet_address: self.address.clone(),
            message_id: hex::encode(random_bytes::<16>()),
            created_at,
            ttl: until.since(created_at).as_secs().try_into().unwrap_or(MAX_TTL).min(MAX_TTL),
        };
        let signer = Signer { key: &self.own.key, certificate: &self.certificate };
        Ramf::encode_around(kind, &header, payload, signer, &self.chain)
    }

    /// Encrypts `plaintext` for the peer, and then signs it as [`Self::sign`] does.
    pub async fn seal(
        &self,
        context: &Context,
        kind: MessageKind,
        plaintext: Vec<u8>,
        until: Timestamp,
    ) -> Result<Bytes, Denial> {
        let (now, channel) = (context.time.now()?, self.clone());
        let session = Session::new(context.store.clone(), self.ends());
        let payload = session.encrypt(plaintext, self.replies_until).await?;
        compute(move || {
            let message = channel.sign(kind, payload, now, until);
            message.map(Bytes::from).map_err(|fault| Cause::Failed.because(fault))
        })
        .await
    }
}
