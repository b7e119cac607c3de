//! Taking in a cargo. Each message in it is accepted or dropped by itself.

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use tokio::task::yield_now;

use super::opening::invalid;
use super::{CargoCounts, CargoExchange, ONE_WAY};
use crate::gateway::admission::{Accepted, ParcelSource};
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::peer::Peer;
use crate::message::{Acknowledgement, Header, MessageKind, MessageSet, Ramf, Rotation};
use crate::pki::NodeId;
use crate::store::ChannelEnds;

/// This many messages are stored at once, so that they share their commits.
const AT_ONCE: usize = 32;

impl CargoExchange {
    /// Says what the cargo held. With a denial, some of it could not be stored for now, so the cargo
    /// must not be acknowledged. Invalid cargo gets no denial, since sending it again would not help.
    pub async fn take_cargo(&self, bytes: Bytes) -> (CargoCounts, Option<Denial>) {
        let mut counts =
            CargoCounts { cargoes: 1, bytes: bytes.len() as u64, ..CargoCounts::default() };
        match self.unpack(bytes, &mut counts).await {
            Ok(()) => (counts, None),
            Err(denial) if denial.cause.is_final() => {
                tracing::info!("dropped a cargo: {denial}");
                (CargoCounts { invalid: 1, ..CargoCounts::default() }, None)
            }
            Err(denial) => (CargoCounts { postponed: 1, ..counts }, Some(denial)),
        }
    }

    async fn unpack(&self, bytes: Bytes, counts: &mut CargoCounts) -> Result<(), Denial> {
        let sealed = self.verify_sealed(MessageKind::CARGO, bytes).await?;
        let (own, now) = (sealed.recipient, self.context.time.now()?);
        let peer = self.identify_sender(&sealed, now).await?;
        let plaintext = Bytes::from(self.decrypt(sealed, peer, now).await?);
        self.context.store.note_seen(peer.id, now);
        let messages = MessageSet::read(&plaintext).map_err(invalid)?;
        let messages = messages.map(|message| plaintext.slice_ref(message));
        // Small messages are verified on this thread, so other connections get a turn between them.
        let messages = stream::iter(messages).then(|message| yield_now().map(|()| message));
        let taken = messages.map(|message| self.take_message(own, peer, message));
        let (mut taken, mut verdict) = (taken.buffered(AT_ONCE).boxed(), Ok(()));
        while let Some(outcome) = taken.next().await {
            match outcome {
                Ok(more) => *counts += more,
                Err(denial) if denial.cause.is_final() => {
                    counts.invalid += 1;
                    if counts.invalid == 1 {
                        tracing::info!(peer = %peer.id, "dropped a message from a cargo: {denial}");
                    }
                }
                Err(denial) => verdict = Err(denial),
            }
        }
        verdict
    }

    /// Takes one message from a peer's cargo for our key `own`.
    async fn take_message(
        &self,
        own: NodeId,
        peer: Peer,
        bytes: Bytes,
    ) -> Result<CargoCounts, Denial> {
        let mut counts = CargoCounts::default();
        match MessageKind::split(&bytes).map_err(invalid)?.0 {
            MessageKind::PARCEL => {
                counts.parcels = self.take_parcel(peer, bytes).await?.into();
            }
            MessageKind::PCA => {
                let parcel = Acknowledgement::decode(&bytes).map_err(invalid)?;
                let reach = peer.may_delete(&self.neighbours);
                counts.acknowledgements =
                    self.context.store.delete_acknowledged(&reach, &parcel).await?;
            }
            MessageKind::CERTIFICATE_ROTATION if peer.may_renew_our_pairing() => {
                let Rotation(path) = Rotation::decode(&bytes).map_err(invalid)?;
                let ends = ChannelEnds { own, peer: peer.id };
                counts.certificates = self.keyring.rotate_pairing(ends, path).await?.into();
            }
            MessageKind::GATEWAY_REVOCATION => {
                self.take_revocation(own, peer, &bytes).await?;
                counts.revocations = 1;
            }
            MessageKind::DEAUTHORIZATIONS => {
                self.deauthorizations.take_notice(bytes, Some(peer.id)).await?;
            }
            _ => return Err(invalid("its type does not belong in this cargo")),
        }
        Ok(counts)
    }

    /// Admits a parcel, and returns whether it is new here.
    async fn take_parcel(&self, peer: Peer, bytes: Bytes) -> Result<bool, Denial> {
        match self.admission.admit(ParcelSource::Cargo(peer), bytes.clone().into()).await {
            Ok((accepted, parcel)) => {
                self.acknowledge(peer, parcel.sender().subject(), parcel.header()).await?;
                Ok(accepted == Accepted::Stored)
            }
            // Its recipient has asked for this, so nothing is lost, and the parcel must not come
            // again. Only a parcel that has been verified gets this far.
            Err(denial)
                if denial.cause == Cause::Deauthorized && peer.is_spared_unwanted_parcels() =>
            {
                let parcel = Ramf::decode(&bytes).map_err(invalid)?;
                self.acknowledge(peer, parcel.sender().subject(), &parcel.header).await?;
                Ok(false)
            }
            Err(denial) if !denial.cause.is_final() || !peer.loses_what_we_refuse() => Err(denial),
            Err(denial) => self.admission.note_dropped(&denial).await.and(Err(denial)),
        }
    }

    /// Keeps the acknowledgement that our next cargo for the peer will hold.
    async fn acknowledge(&self, peer: Peer, sender: NodeId, parcel: &Header) -> Result<(), Denial> {
        // The acknowledgement goes in every cargo for a while, since any one of them may be lost.
        let until = parcel.expires_at().min(self.context.time.now()? + ONE_WAY);
        let acknowledgement = Acknowledgement::of(sender, parcel);
        Ok(self
            .context
            .store
            .add_acknowledgement(peer.lasting_id(), &acknowledgement, until)
            .await?)
    }
}
