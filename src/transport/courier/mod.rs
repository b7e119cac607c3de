//! Moving cargo: over CogRPC (RS-008) as client and server, and through a folder on a stick.

mod client;
mod cogrpc;
mod collection;
mod folder;
mod grpc;
mod server;
mod stick;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

pub use client::{find_courier, sync_with_courier};
pub use folder::Folder;
pub use server::Server;
pub use stick::{Order, Reply, Stick, sync_with_stick};

use crate::gateway::{CargoCounts, Denial};
use crate::net::NetError;

/// For apps to answer what has just come, so that their answers leave with the same courier.
const PAUSE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub received: CargoCounts,
    pub sent: CargoCounts,
    /// At an Internet gateway, the parcels for homes that had no request on the stick.
    #[serde(default)]
    pub unrequested: u64,
}

/// A sync adds to it as it goes, so that one that fails still says what it did.
pub type Progress = watch::Sender<Summary>;

/// It is safe to log.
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
    fn postponed(denial: &Denial) -> Self {
        Self(format!("some cargo could not be stored, and is left for the next sync: {denial}"))
    }
}

async fn let_apps_answer(progress: &Progress) {
    if progress.borrow().received.cargoes > 0 {
        tokio::time::sleep(PAUSE).await;
    }
}
