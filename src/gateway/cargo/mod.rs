//! The channel between two gateways (RS-000, RS-003), for which cargo and CCAs are the envelopes.
//!
//! A parcel stays queued at its sender until it is acknowledged, so a lost cargo costs only time.

mod channel;
mod farewell;
mod opening;
mod requests;
mod shipment;
mod unpacking;

use std::ops::AddAssign;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use requests::Cca;
pub use shipment::{Cargo, Manifest, Shipment};

use crate::clock::DAY;

/// How long a courier may take one way.
const ONE_WAY: Duration = DAY.saturating_mul(30);
const ROUND_TRIP: Duration = ONE_WAY.saturating_mul(2);

/// What has gone one way. The fields' names are those of `courier sync --json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CargoCounts {
    pub cargoes: u64,
    pub bytes: u64,
    /// Those that came in count only if they are new.
    pub parcels: u64,
    /// Those that came in count only if their parcels were still queued.
    pub acknowledgements: u64,
    pub certificates: u64,
    pub revocations: u64,
    /// CCAs.
    pub requests: u64,
    /// Cargoes, CCAs and messages that were dropped.
    pub invalid: u64,
    /// Cargoes that cannot be stored now, or parcels for which there is no room.
    pub postponed: u64,
}

impl AddAssign for CargoCounts {
    fn add_assign(&mut self, other: Self) {
        self.cargoes += other.cargoes;
        self.bytes += other.bytes;
        self.parcels += other.parcels;
        self.acknowledgements += other.acknowledgements;
        self.certificates += other.certificates;
        self.revocations += other.revocations;
        self.requests += other.requests;
        self.invalid += other.invalid;
        self.postponed += other.postponed;
    }
}
