//! The rules: who may register, which parcels are accepted, where they go, and who may collect
//! them. Transports turn connections into calls on [`Gateway`], which knows nothing of them.

mod activity;
mod admission;
mod authentication;
mod cargo;
mod collection;
mod denial;
mod identity;
mod link_state;
mod listing;
mod outbound;
mod pairing;
mod registration;
mod revocation;
mod routing;
mod status;
mod timekeeper;
mod upkeep;
mod warning;

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

pub use activity::{Action, Activity};
pub use admission::VERIFIED_IN_PLACE;
pub use authentication::Deliverer;
pub use cargo::{Cargo, CargoCounts, Cca, Manifest, Shipment};
pub use collection::Collector;
pub use denial::{BEING_CHECKED, Cause, Denial};
pub use link_state::{Connected, Leg, Upstream, UpstreamState};
pub use outbound::{
    OutboundParcel, OutboundSender, Outcome, ParcelTransport, Position, list_outbound,
};
pub use pairing::Credentials;
pub use registration::EphemeralNodes;
pub use status::Status;
pub use upkeep::Rounds;
pub use warning::{Warning, WarningText};

use crate::clock::{Clock, HOUR, Timestamp};
use crate::config::{Config, Internet, Limits, Role, Storage};
use crate::memory::Budget;
use crate::pki::{Certificate, NodeId, PathSearch, SignatureCache};
use crate::rate_limiter::LogThrottle;
use crate::store::{Quota, Store, StoreError};
use identity::Identities;
use link_state::LinkState;
use registration::Registrar;
use status::Findings;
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

impl Policy {
    fn role(&self) -> Role {
        if self.internet.is_some() { Role::Internet } else { Role::Private }
    }

    fn quota(&self) -> Quota {
        let each = self.internet.as_ref().and_then(|internet| internet.quota);
        Quota {
            role: self.role(),
            bytes: self.storage.max_size.0,
            records: self.limits.replay_records.into(),
            share_percent: self.storage.share_percent,
            owner_bytes: each.map_or(u64::MAX, |size| size.0),
        }
    }

    /// How many connections the memory budget is to allow for, and its part for large messages.
    fn memory(&self) -> (usize, usize) {
        // A server has memory to spare, and its connections are all encrypted.
        let generosity = if self.internet.is_some() { 4 } else { 1 };
        let for_messages = self.limits.upload_memory.0.try_into().unwrap_or(usize::MAX);
        (self.limits.connections as usize * generosity, for_messages)
    }
}

pub struct Gateway {
    store: Store,
    memory: Arc<Budget>,
    findings: Mutex<Findings>,
    /// For the lines that name a node which is at its quota.
    quota_lines: LogThrottle<NodeId>,
    refusal_lines: LogThrottle<String>,
    policy: Mutex<Arc<Policy>>,
    link: Mutex<LinkState>,
    activity: Mutex<Activity>,
    time: Timekeeper,
    identities: Identities,
    registrar: Mutex<Registrar>,
    /// The peers whose CCAs are being answered.
    answering: watch::Sender<BTreeSet<NodeId>>,
    signatures: SignatureCache,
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
            Err(error) => return store.close_after(&error).await.and(Err(error)),
        };
        let (connections, for_messages) = policy.memory();
        let gateway = Arc::new(Self {
            registrar: Mutex::new(Registrar::new(clock.monotonic())),
            time: Timekeeper::new(clock, clock_record, identities.is_new),
            answering: watch::Sender::default(),
            signatures: SignatureCache::default(),
            trust_changed: watch::Sender::new(()),
            memory: Budget::new(connections, for_messages),
            findings: Mutex::default(),
            quota_lines: LogThrottle::new(HOUR),
            refusal_lines: LogThrottle::new(HOUR),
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

    pub fn memory(&self) -> &Arc<Budget> {
        &self.memory
    }

    pub fn set_policy(&self, policy: Policy) {
        let (connections, for_messages) = policy.memory();
        self.memory.resize(connections, for_messages);
        *self.policy.lock() = policy.into();
        self.trust_changed.send_replace(());
    }

    fn policy(&self) -> Arc<Policy> {
        self.policy.lock().clone()
    }

    pub fn is_internet_gateway(&self) -> bool {
        self.policy().internet.is_some()
    }

    /// The name that its TLS certificate must have, if the operator has given one.
    pub fn own_host(&self) -> Option<String> {
        self.policy().internet.as_ref()?.host.clone()
    }

    pub fn trust_changes(&self) -> watch::Receiver<()> {
        self.trust_changed.subscribe()
    }

    /// The time, unless the clock is plainly wrong.
    pub fn now(&self) -> Result<Timestamp, Denial> {
        self.time.now()
    }

    fn search<'a>(&'a self, trusted: &'a [Certificate], now: Timestamp) -> PathSearch<'a> {
        PathSearch { trusted, intermediates: &[], signatures: &self.signatures, now }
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
