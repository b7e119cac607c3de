//! The rules: who may register, which parcels are accepted, where they go, and who may collect
//! them. Transports turn connections into calls on [`Gateway`], which knows nothing of them.

mod activity;
mod admission;
mod authentication;
mod cargo;
mod collection;
mod denial;
mod identity;
mod lane;
mod link_state;
mod outgoing;
mod pairing;
mod registration;
mod revocation;
mod routing;
mod status;
mod timekeeper;
mod upkeep;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

pub use activity::{Action, Activity};
pub use authentication::Deliverer;
pub use cargo::{Cca, Shipment, Tally};
pub use collection::Collector;
pub use denial::{Cause, Denial};
pub use lane::{Carrier, Lane};
pub use link_state::{Leg, Upstream, UpstreamState};
pub use outgoing::{Outcome, Outgoing};
pub use pairing::Credentials;
pub use registration::Throwaways;
pub use status::Status;
pub use upkeep::Rounds;

use crate::clock::{Clock, Timestamp};
use crate::config::{Config, Internet, Limits, Storage};
use crate::pki::{Certificate, Links, NodeId, PathSearch};
use crate::store::{Store, StoreError};
use identity::Identities;
use link_state::LinkState;
use registration::Registrar;
use timekeeper::Timekeeper;

/// The settings that the rules depend on.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// The address of our Internet gateway.
    pub upstream: Option<String>,
    /// Set in the Internet role.
    pub internet: Option<Internet>,
    pub storage: Storage,
    pub limits: Limits,
}

impl From<&Config> for Policy {
    fn from(config: &Config) -> Self {
        Self {
            upstream: config.upstream.as_ref().map(|upstream| upstream.address.clone()),
            internet: config.internet.clone(),
            storage: config.storage,
            limits: config.limits,
        }
    }
}

pub struct Gateway {
    store: Store,
    policy: Mutex<Arc<Policy>>,
    link: Mutex<LinkState>,
    activity: Mutex<Activity>,
    time: Timekeeper,
    identities: Identities,
    registrar: Mutex<Registrar>,
    /// The peers whose CCAs are being answered.
    answering: Mutex<Vec<NodeId>>,
    links: Links,
    /// Tells of a change to our keys, our pairings, or who is welcome.
    trust_changed: watch::Sender<()>,
}

impl Gateway {
    /// Makes a key at the first start, and a certificate whenever one is due, before serving.
    pub async fn open(
        store: Store,
        policy: Policy,
        clock: Arc<dyn Clock>,
    ) -> Result<Arc<Self>, StoreError> {
        let loaded = async { Ok((store.clock_record().await?, Identities::load(&store).await?)) };
        let (clock_record, identities) = match loaded.await {
            Ok(loaded) => loaded,
            Err(error) => return store.close().await.and(Err(error)),
        };
        let gateway = Arc::new(Self {
            registrar: Mutex::new(Registrar::new(clock.monotonic())),
            time: Timekeeper::new(clock, clock_record, identities.is_new),
            answering: Mutex::default(),
            links: Links::default(),
            trust_changed: watch::Sender::new(()),
            store,
            policy: Mutex::new(policy.into()),
            link: Mutex::default(),
            activity: Mutex::default(),
            identities,
        });
        // A wrong clock or a full disk is no reason not to start. The upkeep tries again.
        if let Err(denial) = gateway.follow_clock(&mut Rounds::default()).await {
            tracing::warn!("cannot issue certificates yet: {denial}");
        }
        Ok(gateway)
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn set_policy(&self, policy: Policy) {
        *self.policy.lock() = policy.into();
        self.trust_changed.send_replace(());
    }

    fn policy(&self) -> Arc<Policy> {
        self.policy.lock().clone()
    }

    pub fn is_internet_gateway(&self) -> bool {
        self.policy().internet.is_some()
    }

    pub fn trust_changes(&self) -> watch::Receiver<()> {
        self.trust_changed.subscribe()
    }

    /// The time, unless the clock is plainly wrong.
    pub fn now(&self) -> Result<Timestamp, Denial> {
        self.time.now()
    }

    fn search<'a>(&'a self, trusted: &'a [Certificate], now: Timestamp) -> PathSearch<'a> {
        PathSearch { trusted, intermediates: &[], links: &self.links, now }
    }

    /// Fails while no parcel at all can be accepted.
    pub fn check_accepting(&self) -> Result<(), Denial> {
        self.check_ready()?;
        if self.store.is_disk_full() { Err(StoreError::Full.into()) } else { Ok(()) }
    }

    /// Fails while nothing can be served, so that a transport can say so before any other work.
    pub fn check_ready(&self) -> Result<(), Denial> {
        self.time.now().map(drop)
    }
}

/// Runs a long computation where it cannot delay other connections' pings.
async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Denial> + Send + 'static,
) -> Result<T, Denial> {
    let finished = tokio::task::spawn_blocking(work).await;
    finished.map_err(|_| Cause::Failed.because("a computation was interrupted"))?
}

#[cfg(test)]
mod tests;
