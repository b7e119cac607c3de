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
use crate::message::{CargoLabel, Header, MAX_TTL, Malformed, MessageKind, Ramf, Signer};
use crate::pki::Certificate;
use crate::secret::random_bytes;
use crate::session::{LastingKeys, Session};
use crate::store::{ChannelEnds, IdentityKey};

/// Messages are dated this much earlier. That hides when the courier came, and suits peers that
/// tolerate no drift of the clock.
const BACKDATING: Duration = MINUTE.saturating_mul(90);

/// A message that travels by itself, such as a CCA, ready to be handed to a courier.
pub struct SignedMessage {
    pub ends: ChannelEnds,
    pub bytes: Bytes,
}

#[derive(Clone)]
pub(super) struct GatewayChannel {
    pub own: Arc<IdentityKey>,
    /// The certificate under which we sign. If the peer has issued us one, it is that.
    pub certificate: Certificate,
    /// Further certificates to enclose. The courier app discards cargo for a home unless that home's
    /// certificate is among them.
    pub chain: Vec<Certificate>,
    pub peer: Peer,
    /// The peer's Internet address, if it has one.
    pub address: Option<String>,
    /// Until when the peer may reply to a message that we seal now.
    pub replies_until: Timestamp,
    /// The session keys on our card and the peer's, if it is a neighbour.
    pub lasting: Option<LastingKeys>,
}

impl GatewayChannel {
    pub fn new(
        own: Arc<IdentityKey>,
        certificate: Certificate,
        peer: Peer,
        replies_until: Timestamp,
    ) -> Self {
        let (chain, address, lasting) = Default::default();
        Self { own, certificate, chain, peer, address, replies_until, lasting }
    }

    pub fn to_upstream(Credentials { own, pairing, .. }: Credentials, now: Timestamp) -> Self {
        let peer = Peer { kind: GatewayKind::Upstream, id: pairing.authority.subject() };
        let channel = Self::new(own, pairing.certificate, peer, now + ROUND_TRIP);
        Self { address: Some(pairing.address), ..channel }
    }

    pub fn ends(&self) -> ChannelEnds {
        ChannelEnds { own: self.own.key.id(), peer: self.peer.id }
    }

    /// Makes a signed message for the peer, which expires at `until`. Only a cargo has a `label`.
    pub fn sign(
        &self,
        kind: MessageKind,
        label: Option<CargoLabel>,
        payload: Vec<u8>,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<Vec<u8>, Malformed> {
        let created_at = (now - BACKDATING).max(self.certificate.period().not_before.min(now));
        let header = Header {
            recipient_id: self.peer.id.to_string(),
            internet_address: self.address.clone(),
            message_id: label
                .map_or_else(|| hex::encode(random_bytes::<16>()), |it| it.to_string()),
            created_at,
            ttl: until.since(created_at).as_secs().try_into().unwrap_or(MAX_TTL).min(MAX_TTL),
        };
        let signer = Signer { key: &self.own.key, certificate: &self.certificate };
        Ramf::encode_around(kind, &header, payload, signer, &self.chain)
    }

    /// Signs a payload that needs no session.
    pub async fn sign_alone(
        &self,
        kind: MessageKind,
        payload: Vec<u8>,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<SignedMessage, Denial> {
        let bytes = self.sign_off_thread(kind, None, payload, now, until).await?;
        Ok(SignedMessage { ends: self.ends(), bytes })
    }

    /// Encrypts `plaintext` for the peer, and then signs it as [`Self::sign`] does.
    pub async fn seal(
        &self,
        context: &Context,
        kind: MessageKind,
        label: Option<CargoLabel>,
        plaintext: Vec<u8>,
        until: Timestamp,
    ) -> Result<Bytes, Denial> {
        let (now, session) =
            (context.time.now()?, Session::new(context.store.clone(), self.ends()));
        let session = session.with_lasting_keys(self.lasting.clone());
        let payload = session.encrypt(plaintext, self.replies_until).await?;
        self.sign_off_thread(kind, label, payload, now, until).await
    }

    async fn sign_off_thread(
        &self,
        kind: MessageKind,
        label: Option<CargoLabel>,
        payload: Vec<u8>,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<Bytes, Denial> {
        let channel = self.clone();
        compute(move || {
            let message = channel.sign(kind, label, payload, now, until);
            message.map(Bytes::from).map_err(|fault| Cause::Failed.because(fault))
        })
        .await
    }
}
