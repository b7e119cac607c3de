//! The rules: who may register, which parcels are accepted, where they go, and who may take them.
//!
//! Transports turn connections into calls on the parts of a [`Gateway`], which know nothing of
//! connections. Each part owns its state, and is given only the parts that it needs, which are all
//! above it in this list:
//!
//! - `timekeeper` says how far the clock can be trusted, and `role` what the gateway is for. With the
//!   store, they make up the `context` that every part has.
//! - `keyring` holds the gateway's keys, its certificates and its pairings.
//! - `neighbours` knows the homes whose cards have been added, and which of them are connected.
//! - `upstream_link` keeps track of the link to the Internet gateway.
//! - `nodes` registers nodes, recognises them by their signatures, and revokes them.
//! - `deauthorizations` withdraws the authorizations that endpoints have issued, here and upstream.
//! - `admission` is the one way in for parcels. `collection`, `outbound` and `cargo` are the ways out.
//! - `carrier` holds other homes' sealed cargo, apart from the queues.
//! - `built_in` lets the built-in endpoint use those parts without a connection.
//! - `health`, `inventory` and `upkeep` serve the operator and the scheduler.
//!
//! `peer` says how the kinds of node that we exchange parcels with differ. Every refusal is a
//! [`Denial`], and everything that the operator must be told is a [`Warning`].

mod admission;
#[cfg_attr(not(feature = "messenger"), allow(dead_code))]
mod built_in;
mod cargo;
mod carrier;
mod collection;
mod context;
mod deauthorizations;
mod denial;
#[cfg_attr(not(feature = "messenger"), allow(dead_code))]
mod endpoint_notices;
mod health;
mod inventory;
mod keyring;
mod neighbours;
mod nodes;
mod outbound;
mod peer;
mod postponed;
mod role;
mod room_refusals;
mod stuck_parcels;
mod timekeeper;
mod upkeep;
mod upstream_link;
mod warning;

use std::sync::Arc;

use tokio::sync::watch;

pub use admission::VERIFIED_IN_PLACE;
pub use cargo::{Cargo, CargoCounts, Cca, Manifest, NeighbourShipment, Shipment, SignedMessage};
pub use carrier::CarriedFrom;
pub use collection::Collector;
pub use denial::{BEING_CHECKED, Cause, Denial};
pub use health::{Action, Activity, Status};
pub use keyring::Credentials;
pub use neighbours::{
    AddedNeighbour, Greeted, MAX_NEIGHBOURS, NeighbourState, NeighbourStatus, RemovedNeighbour,
};
pub use nodes::EphemeralNodes;
pub use outbound::{NextHop, Outbound, OutboundParcel, OutboundSender, Outcome, ParcelTransport};
pub use role::Policy;
pub use timekeeper::Timekeeper;
pub use upstream_link::{Connected, Leg, UpstreamState};
pub use warning::{Warning, WarningText};
#[cfg(feature = "messenger")]
pub use {built_in::Issuers, endpoint_notices::HeldSender, role::NO_INTERNET_ADDRESS};

use crate::clock::Clock;
use crate::memory::Budget;
use crate::store::{Store, StoreError};
use admission::Admission;
use built_in::BuiltIn;
use cargo::CargoExchange;
use carrier::Carrier;
use collection::Collections;
use context::Context;
use deauthorizations::Deauthorizations;
use health::Health;
use inventory::Inventory;
use keyring::Keyring;
use neighbours::Neighbourhood;
use nodes::{NodeRegistry, Registrar};
use stuck_parcels::StuckParcels;
use upkeep::Chores;
use upstream_link::UpstreamLink;

/// Holds the parts, and does nothing else.
pub struct Gateway {
    context: Arc<Context>,
    pub time: Arc<Timekeeper>,
    pub memory: Arc<Budget>,
    pub keyring: Arc<Keyring>,
    pub neighbours: Arc<Neighbourhood>,
    pub nodes: Arc<NodeRegistry>,
    pub registrar: Arc<Registrar>,
    pub deauthorizations: Arc<Deauthorizations>,
    pub link: Arc<UpstreamLink>,
    pub admission: Arc<Admission>,
    pub collections: Arc<Collections>,
    pub outbound: Arc<Outbound>,
    pub cargo: Arc<CargoExchange>,
    pub carrier: Arc<Carrier>,
    #[cfg_attr(not(feature = "messenger"), allow(dead_code))]
    pub built_in: BuiltIn,
    pub health: Health,
    pub inventory: Inventory,
    pub upkeep: Chores,
}

impl Gateway {
    /// Makes a key at the first start, and a certificate whenever one is due, before serving.
    /// If it fails, it has closed the store.
    pub async fn open(
        store: Arc<dyn Store>,
        policy: Policy,
        clock: Arc<dyn Clock>,
    ) -> Result<Arc<Self>, StoreError> {
        let loaded = async {
            let (clock_record, keys) = (store.clock_record().await?, keyring::load(&*store).await?);
            Ok((clock_record, keys, store.neighbours().await?))
        };
        let (clock_record, keys, known_neighbours) = match loaded.await {
            Ok(loaded) => loaded,
            Err(error) => return store.close_after(&error).await.and(Err(error)),
        };
        let time = Timekeeper::new(clock, clock_record, keys.is_new);
        let context = Context::new(store, time, policy);

        let stuck_parcels = Arc::new(StuckParcels::default());
        let keyring = Keyring::new(&context, keys);
        let nodes = NodeRegistry::new(&context, &keyring);
        let neighbours = Neighbourhood::new(&context, &keyring, known_neighbours);
        let link = UpstreamLink::new(&context, &keyring);
        let registrar = Registrar::new(&context, &keyring, &nodes, &link, &neighbours);
        let deauthorizations = Arc::new(Deauthorizations {
            context: context.clone(),
            keyring: keyring.clone(),
            nodes: nodes.clone(),
        });
        let admission = Admission::new(&context, &keyring, &nodes, &neighbours);
        let carrier = Carrier::new(&context);
        let collections = Collections::new(&context, &nodes);
        let gateway = Arc::new(Self {
            outbound: Outbound::new(&context, &neighbours, &stuck_parcels),
            cargo: Arc::new(CargoExchange {
                context: context.clone(),
                keyring: keyring.clone(),
                nodes: nodes.clone(),
                registrar: registrar.clone(),
                neighbours: neighbours.clone(),
                link: link.clone(),
                deauthorizations: deauthorizations.clone(),
                admission: admission.clone(),
                stuck_parcels: stuck_parcels.clone(),
            }),
            built_in: BuiltIn {
                context: context.clone(),
                keyring: keyring.clone(),
                nodes: nodes.clone(),
                registrar: registrar.clone(),
                neighbours: neighbours.clone(),
                link: link.clone(),
                admission: admission.clone(),
                collections: collections.clone(),
            },
            health: Health::new(
                &context,
                &keyring,
                &link,
                &neighbours,
                &carrier,
                &collections,
                &stuck_parcels,
            ),
            inventory: Inventory::new(&context),
            upkeep: Chores::new(&context, &keyring, &link, &neighbours),
            time: context.time.clone(),
            memory: context.memory.clone(),
            context,
            keyring,
            neighbours,
            carrier,
            nodes,
            registrar,
            deauthorizations,
            link,
            admission,
            collections,
        });
        // A wrong clock or a full disk is no reason not to start. The upkeep tries again.
        if let Err(denial) = gateway.upkeep.follow_clock().await {
            tracing::warn!("cannot issue certificates yet: {denial}");
        }
        Ok(gateway)
    }

    /// The settings that are in effect.
    pub fn policy(&self) -> Arc<Policy> {
        self.context.policy()
    }

    pub fn set_policy(&self, policy: Policy) {
        self.context.set_policy(policy);
    }

    /// Tells of any change to our keys, to our pairings, to our neighbours, or to who is allowed in.
    pub fn trust_changes(&self) -> watch::Receiver<()> {
        self.context.store.changes().trust()
    }
}

#[cfg(test)]
mod tests;
