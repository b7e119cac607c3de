//! Taking in a cargo. Each message in it stands or falls alone.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use tokio::task::yield_now;

use super::opening::invalid;
use super::{CargoCounts, ONE_WAY};
use crate::gateway::admission::{Accepted, Source};
use crate::gateway::{Denial, Gateway};
use crate::message::{Acknowledgement, MessageKind, MessageSet, Rotation};
use crate::pki::NodeId;
use crate::store::Queue;

/// So many messages share their commits.
const AT_ONCE: usize = 32;

impl Gateway {
    /// The cargo may be acknowledged unless the tally has it as postponed. Then the denial says why.
    pub async fn take_cargo(self: &Arc<Self>, bytes: Bytes) -> (CargoCounts, Option<Denial>) {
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

    async fn unpack(
        self: &Arc<Self>,
        bytes: Bytes,
        counts: &mut CargoCounts,
    ) -> Result<(), Denial> {
        let sealed = self.verify_sealed(MessageKind::CARGO, bytes).await?;
        let (ends, now) = ([sealed.recipient, sealed.sender()], self.time.now()?);
        self.check_peer(&sealed, now)?;
        let plaintext = Bytes::from(self.decrypt(sealed, now).await?);
        let messages = MessageSet::read(&plaintext).map_err(invalid)?;
        let messages = messages.map(|message| plaintext.slice_ref(message));
        // Each is verified in place, so pings get a turn between them.
        let messages = stream::iter(messages).then(|message| yield_now().map(|()| message));
        let taken = messages.map(|message| self.take_message(ends, message));
        let (mut taken, mut verdict) = (taken.buffered(AT_ONCE).boxed(), Ok(()));
        while let Some(outcome) = taken.next().await {
            match outcome {
                Ok(more) => *counts += more,
                Err(denial) if denial.cause.is_final() => {
                    counts.invalid += 1;
                    if counts.invalid == 1 {
                        tracing::info!(peer = %ends[1], "dropped a message from a cargo: {denial}");
                    }
                }
                Err(denial) => verdict = Err(denial),
            }
        }
        verdict
    }

    async fn take_message(
        self: &Arc<Self>,
        ends: [NodeId; 2],
        bytes: Bytes,
    ) -> Result<CargoCounts, Denial> {
        let ([_, peer], is_internet) = (ends, self.is_internet_gateway());
        let mut counts = CargoCounts::default();
        match MessageKind::split(&bytes).map_err(invalid)?.0 {
            MessageKind::PARCEL => {
                let source = if is_internet { Source::Node(peer) } else { Source::Outside };
                let admitted = self.admit(source, bytes).await;
                if let Err(denial) = &admitted
                    && denial.cause.is_final()
                    && !is_internet
                {
                    self.note_dropped(denial).await?;
                }
                let (accepted, parcel) = admitted?;
                // Sent in every cargo for a while, since any one of them may be lost.
                let until = parcel.header().expires_at().min(self.time.now()? + ONE_WAY);
                let name = Acknowledgement::of(parcel.sender().subject(), parcel.header());
                self.store.add_acknowledgement(peer, &name, until).await?;
                counts.parcels = (accepted == Accepted::Stored).into();
            }
            MessageKind::PCA => {
                let name = Acknowledgement::decode(&bytes).map_err(invalid)?;
                let queue = if is_internet { Queue::Local } else { Queue::Outbound };
                counts.acknowledgements =
                    self.store.delete_acknowledged((queue, peer), &name).await?;
            }
            MessageKind::CERTIFICATE_ROTATION if !is_internet => {
                let Rotation(path) = Rotation::decode(&bytes).map_err(invalid)?;
                counts.certificates = self.rotate_pairing(ends, path).await?.into();
            }
            MessageKind::GATEWAY_REVOCATION => {
                self.take_farewell(ends, &bytes).await?;
                counts.revocations = 1;
            }
            _ => return Err(invalid("its type does not belong in this cargo")),
        }
        Ok(counts)
    }
}
