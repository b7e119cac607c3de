//! Exchanging parcels with another gateway when there is no link: in sealed cargo (RS-000).
//!
//! A parcel stays queued at its sender until the other gateway acknowledges it, in cargo that comes
//! back. So a cargo that is lost costs only time.
//!
//! A home makes `requests`, which its Internet gateway is `answering`, each as a `cca`. Either side packs a `shipment`,
//! whose cargoes the `channel` seals. On arrival, `opening` finds out which kind of peer a message is
//! from and decrypts it, and `unpacking` takes what is inside. `key_revocation` is for the one message
//! that a revoked key still sends. Neighbours need no request (`next_door`), and a home can also ask for
//! a `pairing` by courier.

mod answering;
mod cca;
mod channel;
mod key_revocation;
mod next_door;
mod opening;
mod pairing;
mod requests;
mod shipment;
mod unpacking;

use std::ops::AddAssign;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use cca::Cca;
pub use channel::SignedMessage;
pub use next_door::NeighbourShipment;
pub use shipment::{Cargo, Manifest, Shipment};

use super::admission::Admission;
use super::context::Context;
use super::deauthorizations::Deauthorizations;
use super::denial::{Cause, Denial};
use super::keyring::Keyring;
use super::neighbours::Neighbourhood;
use super::nodes::{NodeRegistry, Registrar};
use super::peer::Peer;
use super::stuck_parcels::StuckParcels;
use super::upstream_link::UpstreamLink;
use crate::clock::{DAY, Timestamp};
use crate::pki::NodeId;
use crate::session::Session;
use crate::store::ChannelEnds;
use channel::GatewayChannel;

/// How long a courier may take one way.
const ONE_WAY: Duration = DAY.saturating_mul(30);
const ROUND_TRIP: Duration = ONE_WAY.saturating_mul(2);

/// It has no state of its own: all that an exchange must remember is in the store.
pub struct CargoExchange {
    pub(super) context: Arc<Context>,
    pub(super) keyring: Arc<Keyring>,
    pub(super) nodes: Arc<NodeRegistry>,
    pub(super) registrar: Arc<Registrar>,
    pub(super) neighbours: Arc<Neighbourhood>,
    pub(super) link: Arc<UpstreamLink>,
    pub(super) deauthorizations: Arc<Deauthorizations>,
    pub(super) admission: Arc<Admission>,
    pub(super) stuck_parcels: Arc<StuckParcels>,
}

impl CargoExchange {
    /// The ids that cargo for this gateway may be addressed to: those of its keys, revoked or not, and
    /// any earlier ones by which a neighbour may still know it.
    pub async fn own_ids(&self) -> Result<Vec<NodeId>, Denial> {
        let revoked = self.context.store.revoked_keys(self.context.time.now()?).await?;
        let mut ids: Vec<_> = self.keyring.identity().keys().map(|own| own.key.id()).collect();
        ids.extend(revoked.iter().map(|revoked| revoked.key.id()));
        if !self.neighbours.all().is_empty() {
            ids.extend(self.neighbours.card().await?.ids());
        }
        ids.sort();
        ids.dedup();
        Ok(ids)
    }

    fn session(&self, ends: ChannelEnds) -> Session {
        Session::new(self.context.store.clone(), ends)
    }

    fn shipment(&self, channel: GatewayChannel) -> Shipment {
        let parcels = channel.peer.queue(&self.neighbours);
        Shipment::new(self.context.clone(), self.stuck_parcels.clone(), channel, parcels)
    }

    /// A channel on which we sign under our self-issued certificate, since the peer has issued us none.
    async fn self_issued_channel(
        &self,
        peer: Peer,
        now: Timestamp,
    ) -> Result<GatewayChannel, Denial> {
        self.keyring.renew_if_due(now).await?;
        let identity = self.keyring.identity();
        let certificate = identity.signing_certificate(identity.key().id(), now);
        let certificate = certificate
            .ok_or_else(|| Cause::Unavailable.because("the gateway is changing its key"))?;
        Ok(GatewayChannel::new(identity.current.clone(), certificate.clone(), peer, now))
    }
}

/// What has gone one way in an exchange. The fields' names are those of `courier sync --json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CargoCounts {
    pub cargoes: u64,
    pub bytes: u64,
    /// A parcel that came in counts only if it is new.
    pub parcels: u64,
    /// An acknowledgement that came in counts only if its parcel was still queued.
    pub acknowledgements: u64,
    pub certificates: u64,
    pub revocations: u64,
    /// Requests for cargo (CCAs).
    pub requests: u64,
    /// Requests to pair.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub pairing_requests: u64,
    /// Cargoes, CCAs and messages that were dropped.
    pub invalid: u64,
    /// Cargoes that cannot be stored now, or parcels for which there is no room.
    pub postponed: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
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
        self.pairing_requests += other.pairing_requests;
        self.invalid += other.invalid;
        self.postponed += other.postponed;
    }
}
