//! Opening a cargo or a CCA. Nothing is decrypted until its sender is known to be our peer.

use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;

use super::ROUND_TRIP;
use crate::clock::{DAY, Timestamp};
use crate::gateway::{Cause, Denial, Gateway, compute};
use crate::memory;
use crate::message::{Envelope, MessageKind, Ramf, VerifiedRamf};
use crate::pki::{MAX_VALIDITY, NodeId};

/// A message whose signature is good, whoever made it.
pub(super) struct Sealed {
    pub message: VerifiedRamf,
    pub recipient: NodeId,
    payload: Vec<u8>,
}

pub(super) fn invalid(fault: impl Display) -> Denial {
    Cause::Invalid.because(fault)
}

impl Sealed {
    pub fn sender(&self) -> NodeId {
        self.message.sender().subject()
    }
}

impl Gateway {
    pub(super) async fn verify_sealed(
        self: &Arc<Self>,
        kind: MessageKind,
        bytes: Bytes,
    ) -> Result<Sealed, Denial> {
        let (now, gateway) = (self.time.now()?, self.clone());
        compute(move || {
            // This copies nothing unless the bytes are shared.
            let mut bytes = Vec::from(bytes);
            let ramf = Ramf::decode(&bytes).map_err(|fault| Cause::Malformed.because(fault))?;
            if ramf.kind != kind {
                return Err(Cause::Malformed.because("it is a message of another type"));
            }
            let message = ramf.verify(now, &gateway.signatures).map_err(invalid)?;
            let recipient = message.header().recipient_id.parse().map_err(invalid)?;
            let places = ramf.payload_places(&message);
            memory::keep_only(&mut bytes, places);
            Ok(Sealed { recipient, payload: bytes, message })
        })
        .await
    }

    /// Checks that it is for a key of ours, from a private gateway of ours or our Internet gateway.
    pub(super) fn check_peer(&self, sealed: &Sealed, now: Timestamp) -> Result<(), Denial> {
        let identity = self.identities.get();
        let issuers: Vec<_> = identity.self_issued(sealed.recipient).cloned().collect();
        if issuers.is_empty() {
            return Err(invalid("it is for another gateway"));
        }
        sealed.message.authorize(self.search(&issuers, now)).map_err(invalid)?;
        if self.is_internet_gateway() {
            return self.check_node(sealed.message.sender(), now).map(drop);
        }
        // Our apps have certificates from the same key.
        if !identity.upstream_keys.values().any(|key| *key == sealed.sender()) {
            return Err(invalid("it is not from our Internet gateway"));
        }
        self.check_not_revoked(sealed.sender())
    }

    /// Gives the plaintext, and keeps the sender's new session key for our next message.
    pub(super) async fn decrypt(&self, sealed: Sealed, now: Timestamp) -> Result<Vec<u8>, Denial> {
        let (ends, dated) =
            ([sealed.recipient, sealed.sender()], sealed.message.header().created_at);
        let envelope = Envelope::decode(&sealed.payload).map_err(invalid)?;
        let (own_id, peer_key) = (envelope.recipient_key_id.to_vec(), envelope.originator);
        let own_key = self.store.session_key(sealed.sender(), &own_id).await?;
        let own_key = own_key.ok_or_else(|| invalid("its session key is not known here"))?;
        let plaintext =
            compute(move || Envelope::open_in_place(sealed.payload, &own_key).map_err(invalid))
                .await?;
        self.store.note_seen(ends[1], now);
        // Any certificate that the peer has now, or gets from this exchange, ends by then.
        let end = now + MAX_VALIDITY + DAY;
        let (noted, retired) = tokio::join!(
            self.store.note_peer_key(ends, &peer_key, dated, end),
            self.store.retire_session_keys_before(&own_id, now + ROUND_TRIP),
        );
        noted.and(retired)?;
        Ok(plaintext)
    }
}
