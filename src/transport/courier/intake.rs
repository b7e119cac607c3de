//! Handing the gateway what has come from a courier, whichever way it has come.

use bytes::Bytes;

use super::sync::SyncError;
use crate::gateway::{CargoCounts, CarriedFrom, Cause, Denial, Gateway};
use crate::memory::Lease;
use crate::message::Ramf;
use crate::secret::random_bytes;
use crate::store::{Carried, CarriedKind};

/// What the messages that are coming are expected to be.
#[derive(Clone, Copy)]
pub(super) enum Intake {
    /// Cargo for this gateway.
    Cargo,
    /// A neighbour's card.
    Card,
    /// The answer to our request to pair.
    PairingAnswer,
    /// Anything that we are to carry for others, on the occasion with this number.
    Carried { from: CarriedFrom, visit: u64 },
}

/// What has become of one message.
pub(super) struct Taken {
    pub counts: CargoCounts,
    /// What the operator must be told.
    pub denial: Option<Denial>,
}

impl Taken {
    /// Whether its bearer may drop it. An invalid message would be no better the next time.
    pub fn is_settled(&self) -> bool {
        self.denial.as_ref().is_none_or(|denial| denial.cause.is_final())
    }
}

impl Intake {
    pub fn new_visit(from: CarriedFrom) -> Self {
        Self::Carried { from, visit: u64::from_be_bytes(random_bytes()) }
    }

    /// Waits for the memory in which to hold a message of this size.
    pub async fn reserve(self, gateway: &Gateway, size: usize) -> Lease {
        match self {
            Self::Carried { .. } => gateway.memory.for_carried(size).await,
            _ => gateway.memory.for_message(size).await,
        }
    }

    pub async fn take(self, gateway: &Gateway, bytes: Bytes) -> Taken {
        let nothing = CargoCounts::default();
        let taken = match self {
            Self::Cargo => {
                let (counts, denial) = gateway.cargo.take_cargo(bytes).await;
                return Taken { counts, denial };
            }
            Self::Card => gateway.cargo.take_card(bytes).await.map(|()| nothing),
            Self::PairingAnswer => (gateway.cargo.take_pairing_answer(bytes).await)
                .map(|is_new| CargoCounts { certificates: is_new.into(), ..nothing }),
            Self::Carried { from, visit } => carry(gateway, bytes, from, visit).await,
        };
        let is_for_us = !matches!(self, Self::Carried { .. });
        match taken {
            Ok(counts) => Taken { counts, denial: None },
            // The message is sound, and the operator can do something about the refusal.
            Err(refusal) if is_for_us && refusal.cause == Cause::Forbidden => {
                Taken { counts: nothing, denial: Some(refusal) }
            }
            Err(denial) if denial.cause.is_final() => {
                tracing::info!("dropped a message from a courier: {denial}");
                Taken { counts: CargoCounts { invalid: 1, ..nothing }, denial: None }
            }
            Err(denial) => {
                Taken { counts: CargoCounts { postponed: 1, ..nothing }, denial: Some(denial) }
            }
        }
    }
}

/// Whether a message may be taken now, or has to stay with its bearer until a clock has been set.
pub(super) fn check_date(gateway: &Gateway, bytes: &[u8]) -> Result<(), SyncError> {
    let Ok(ramf) = Ramf::decode(bytes) else { return Ok(()) };
    let checked = gateway.health.check_date_of_cargo(ramf.header.created_at);
    checked.map_err(|denial| SyncError::postponed(&denial))
}

async fn carry(
    gateway: &Gateway,
    bytes: Bytes,
    from: CarriedFrom,
    visit: u64,
) -> Result<CargoCounts, Denial> {
    let verified = gateway.carrier.verify(bytes, visit).await?;
    let counts = counts_of(verified.item());
    Ok(if gateway.carrier.store(verified, from).await? { counts } else { CargoCounts::default() })
}

/// What one carried item adds to the counts of a sync.
pub(super) fn counts_of(item: &Carried) -> CargoCounts {
    let nothing = CargoCounts::default();
    match item.kind {
        CarriedKind::Cargo | CarriedKind::PairingAnswer => {
            CargoCounts { cargoes: 1, bytes: item.size as u64, ..nothing }
        }
        CarriedKind::Cca => CargoCounts { requests: 1, ..nothing },
        CarriedKind::PairingRequest => CargoCounts { pairing_requests: 1, ..nothing },
    }
}
