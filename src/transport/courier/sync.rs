//! What a sync has in common, whether it is with a courier or with a stick: its counts, its error,
//! and the pause between taking cargo and giving it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::intake::Intake;
use crate::gateway::{CargoCounts, Denial};
use crate::net::NetError;

/// How long apps are given to answer what has just come, so that their answers can leave with the
/// same courier.
const TIME_TO_ANSWER: Duration = Duration::from_secs(5);

/// What a sync has received and sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub received: CargoCounts,
    pub sent: CargoCounts,
    /// At an Internet gateway, how many parcels stayed behind because their homes had no request on
    /// the stick.
    #[serde(default)]
    pub unrequested: u64,
    /// At an Internet gateway, how many requests to pair it has refused.
    #[serde(default)]
    pub refused_pairings: u64,
    /// At a carrier, how many of other homes' files on the stick were damaged or had expired.
    #[serde(default)]
    pub skipped: u64,
    /// At a carrier, how many of other homes' items are now only on the stick.
    #[serde(default)]
    pub moved: u64,
    /// How many homes' cargo has been left on the stick, because their cards have not been added here.
    #[serde(default)]
    pub strangers: u64,
}

/// The [`Summary`] of a sync that is under way. The sync adds to it as it goes, so that one which
/// fails still says what it did.
pub type Progress = watch::Sender<Summary>;

/// Why a sync failed, in words for the operator. The text is safe to log.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct SyncError(pub String);

impl From<Denial> for SyncError {
    fn from(denial: Denial) -> Self {
        Self(denial.reason)
    }
}

impl From<NetError> for SyncError {
    fn from(error: NetError) -> Self {
        Self(error.to_string())
    }
}

impl SyncError {
    /// The error for a home that has nobody to send to, and cannot ask to pair.
    pub(super) fn unpaired() -> Self {
        Self(
            "the gateway is not paired with an Internet gateway; set upstream.address and let it \
             pair over the Internet, or set upstream.id too and pair by stick"
                .into(),
        )
    }

    pub(super) fn of_intake(intake: Intake, denial: &Denial) -> Self {
        match intake {
            Intake::PairingAnswer => Self(denial.reason.clone()),
            _ => Self::postponed(denial),
        }
    }

    /// The error for cargo that cannot be stored now, and so has not been acknowledged.
    pub(super) fn postponed(denial: &Denial) -> Self {
        Self(format!("some cargo could not be stored, and is left for the next sync: {denial}"))
    }
}

/// Waits for [`TIME_TO_ANSWER`], if any cargo has come.
pub(super) async fn let_apps_answer(progress: &Progress) {
    if progress.borrow().received.cargoes > 0 {
        tokio::time::sleep(TIME_TO_ANSWER).await;
    }
}
