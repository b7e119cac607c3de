//! A home's side: telling its Internet gateway of the PDAs that its endpoints have withdrawn.
//!
//! An Internet gateway applies a notice only to the parcels for the key that signed it. So each of
//! our keys tells each Internet gateway, and a move or a new key needs no handling of its own.
//!
//! A notice goes over the link until it is answered. Cargo brings no answer, since most Internet
//! gateways know nothing of notices, so there it goes for a fixed time. Admission starts both afresh
//! if the Internet gateway passes on a parcel that it should have refused.

use std::time::Duration;

use bytes::Bytes;

use super::{Deauthorizations, MAX_PER_HOME};
use crate::clock::Timestamp;
use crate::gateway::context::compute;
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::keyring::Credentials;
use crate::message::{Deauthorization, Header, MAX_DEAUTHORIZATIONS, MAX_TTL, MessageKind, Ramf};
use crate::secret::random_bytes;
use crate::store::{ChannelEnds, Told, WithdrawnPda};

/// A signed message that names some withdrawn PDAs.
pub struct Notice {
    pub bytes: Bytes,
    pub(in crate::gateway) pdas: Vec<WithdrawnPda>,
    ends: ChannelEnds,
}

impl Deauthorizations {
    /// The next notice that one of our keys has to send over the link, if it has any.
    pub async fn next_notice(&self, credentials: &Credentials) -> Result<Option<Notice>, Denial> {
        let pdas = self.unanswered(credentials, None, MAX_DEAUTHORIZATIONS).await?;
        if pdas.is_empty() {
            return Ok(None);
        }
        self.sign(credentials.clone(), pdas).await.map(Some)
    }

    /// The Internet gateway has stored the notice, or has shown that it never will.
    pub async fn note_answered(&self, notice: &Notice) -> Result<(), Denial> {
        let (store, now) = (&self.context.store, self.context.time.now()?);
        Ok(store.note_told(notice.ends, &notice.pdas, Told::Answered, now).await?)
    }

    /// The notices for a key's next cargo. A PDA is in them for `period` after it was first shipped.
    pub(in crate::gateway) async fn notices_for_cargo(
        &self,
        credentials: &Credentials,
        period: Duration,
    ) -> Result<Vec<Notice>, Denial> {
        let shipped_since = Some(self.context.time.now()? - period);
        let pdas = self.unanswered(credentials, shipped_since, MAX_PER_HOME).await?;
        let mut notices = Vec::new();
        for some in pdas.chunks(MAX_DEAUTHORIZATIONS) {
            notices.push(self.sign(credentials.clone(), some.into()).await?);
        }
        Ok(notices)
    }

    async fn unanswered(
        &self,
        credentials: &Credentials,
        shipped_since: Option<Timestamp>,
        limit: usize,
    ) -> Result<Vec<WithdrawnPda>, Denial> {
        let (store, now) = (&self.context.store, self.context.time.read().now);
        Ok(store.unanswered_withdrawals(ends_of(credentials), shipped_since, limit, now).await?)
    }

    async fn sign(
        &self,
        credentials: Credentials,
        pdas: Vec<WithdrawnPda>,
    ) -> Result<Notice, Denial> {
        let ends = ends_of(&credentials);
        let header = Header {
            recipient_id: ends.peer.to_string(),
            internet_address: Some(credentials.pairing.address.clone()),
            message_id: hex::encode(random_bytes::<16>()),
            created_at: self.context.time.now()?,
            // A courier may be slow, and a notice that comes late or twice does no harm.
            ttl: MAX_TTL,
        };
        let by_endpoint = pdas.chunk_by(|one, next| one.endpoint == next.endpoint);
        let list: Vec<_> = by_endpoint.filter_map(deauthorization_of).collect();
        compute(move || {
            let (kind, payload) =
                (MessageKind::DEAUTHORIZATIONS, Deauthorization::encode_list(&list));
            let bytes = Ramf::encode(kind, &header, &payload, credentials.signer(), &[]);
            let bytes = bytes.map_err(|fault| Cause::Failed.because(fault))?.into();
            Ok(Notice { bytes, pdas, ends })
        })
        .await
    }
}

fn ends_of(credentials: &Credentials) -> ChannelEnds {
    ChannelEnds { own: credentials.own.key.id(), peer: credentials.pairing.authority.subject() }
}

/// The PDD for some PDAs of one endpoint. It is never one that withdraws all of its PDAs.
fn deauthorization_of(pdas: &[WithdrawnPda]) -> Option<Deauthorization> {
    let serials: Vec<_> = pdas.iter().filter_map(|pda| pda.serial.clone()).collect();
    let &WithdrawnPda { endpoint, expires_at, .. } =
        pdas.iter().max_by_key(|pda| pda.expires_at)?;
    (!serials.is_empty()).then_some(Deauthorization { endpoint, serials, expires_at })
}
