//! The gateway's keys and certificates (RS-002).
//!
//! Readers take a snapshot, an [`Identity`], which never changes under them. A change is made under
//! the store's lease on the keys: first in the store, and then in the next snapshot. `rotation` has the
//! changes that the gateway makes by itself, and `pairing` those that come from an Internet gateway.

mod identity;
mod pairing;
mod rotation;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

pub(super) use identity::{Identity, Issuing};
pub use pairing::Credentials;

use super::context::Context;
use super::denial::Denial;
use crate::pki::{NodeId, PrivateKey, SignatureCache};
use crate::store::{IdentityKey, LeaseSubject, Store, StoreError, WorkLease};

pub struct Keyring {
    context: Arc<Context>,
    snapshot: RwLock<Arc<Identity>>,
    /// It is marked as changed while the snapshot lacks what another process has done.
    foreign_changes: Mutex<watch::Receiver<()>>,
    catching_up: tokio::sync::Mutex<()>,
    /// A key that the Internet gateway has shown in place of the one that we trust.
    offered_key: Mutex<Option<NodeId>>,
}

/// The keys as they were found at the start.
pub(super) struct LoadedKeys {
    identity: Identity,
    foreign_changes: watch::Receiver<()>,
    /// Whether the first key had to be made.
    pub is_new: bool,
}

/// Reads the keys, and makes the first if there has never been one.
pub(super) async fn load(store: &dyn Store) -> Result<LoadedKeys, StoreError> {
    let _lease = store.lease(LeaseSubject::Keys).await?;
    let (foreign_changes, mut keys) = (store.changes().foreign_keys(), store.keys().await?);
    let is_new = keys.is_empty();
    if is_new {
        let first = IdentityKey { number: 1, key: PrivateKey::generate() };
        store.add_key(&first).await?;
        tracing::info!(id = %first.key.id(), "made the gateway's identity key");
        keys.push(first);
    }
    Ok(LoadedKeys { identity: read_identity(store, keys).await?, foreign_changes, is_new })
}

/// Reads all that belongs to `keys`. The caller holds the lease.
async fn read_identity(store: &dyn Store, keys: Vec<IdentityKey>) -> Result<Identity, StoreError> {
    let mut earlier: Vec<_> = keys.into_iter().map(Arc::new).collect();
    let current = earlier.pop().ok_or(StoreError::Unreadable("it has no key".into()))?;
    // A certificate with a flipped bit is as good as lost, and another is issued in its place.
    let (mut self_issued, signatures) = (store.certificates().await?, SignatureCache::default());
    self_issued.retain(|own| own.0.check_alone(own.0.period().not_before, &signatures).is_ok());
    let mut identity = Identity {
        current,
        earlier,
        self_issued,
        pairings: store.pairings().await?,
        upstream_keys: store.upstream_keys().await?,
        upstream_names: store.upstream_names().await?,
        certificates: Vec::new(),
    };
    identity.list_certificates();
    for certificate in std::mem::take(&mut identity.certificates) {
        // A certificate with no key was left by a process that ended in the middle of a revocation.
        if !identity.holds(certificate.subject()) {
            store.disown_nodes(certificate.subject()).await?;
            store.remove_certificate(&certificate).await?;
            identity.keep_certificates(|kept| *kept != certificate);
        }
    }
    identity.list_certificates();
    Ok(identity)
}

impl Keyring {
    pub(super) fn new(context: &Arc<Context>, keys: LoadedKeys) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            snapshot: RwLock::new(Arc::new(keys.identity)),
            foreign_changes: Mutex::new(keys.foreign_changes),
            catching_up: tokio::sync::Mutex::default(),
            offered_key: Mutex::default(),
        })
    }

    pub(super) fn identity(&self) -> Arc<Identity> {
        self.snapshot.read().clone()
    }

    pub fn current_key(&self) -> Arc<IdentityKey> {
        self.identity().current.clone()
    }

    /// Reads the keys again if another process has changed them. Call it before judging a
    /// certificate, since refusing one that the other process has issued would be final.
    pub(super) async fn catch_up(&self) -> Result<(), StoreError> {
        if self.is_behind() {
            // Every request gets here, and only the first needs to ask the store for the lease.
            let _turn = self.catching_up.lock().await;
            if self.is_behind() {
                self.begin_change().await?;
            }
        }
        Ok(())
    }

    /// Like [`Self::catch_up`], but it asks the store, since the news may still be on its way.
    pub(super) async fn catch_up_fully(&self) -> Result<(), StoreError> {
        self.context.store.look_for_changes().await?;
        self.catch_up().await
    }

    /// Passes a judgement that depends on our keys and on who is revoked. A final refusal stands only if
    /// no other process has just changed those, and otherwise the judgement is made again.
    pub(super) async fn judge<T, F: Future<Output = Result<T, Denial>>>(
        &self,
        judgement: impl Fn() -> F,
    ) -> Result<T, Denial> {
        self.catch_up().await?;
        let mut trust = Some(self.context.store.changes().trust());
        loop {
            let verdict = judgement().await;
            let is_final = verdict.as_ref().is_err_and(|denial| denial.cause.is_final());
            let Some(trust) = trust.take().filter(|_| is_final) else { return verdict };
            self.catch_up_fully().await?;
            if !trust.has_changed().unwrap_or(false) {
                return verdict;
            }
        }
    }

    fn is_behind(&self) -> bool {
        self.foreign_changes.lock().has_changed().unwrap_or(false)
    }

    /// Takes the lease on the keys, and brings the snapshot up to date. Hold the lease from deciding
    /// on a change until the snapshot shows it.
    async fn begin_change(&self) -> Result<WorkLease, StoreError> {
        let store = &*self.context.store;
        let lease = store.lease(LeaseSubject::Keys).await?;
        if self.is_behind() {
            let identity = read_identity(store, store.keys().await?).await?;
            *self.snapshot.write() = Arc::new(identity);
            store.changes().announce_trust();
            self.foreign_changes.lock().mark_unchanged();
        }
        Ok(lease)
    }

    /// Makes the next snapshot.
    fn update(&self, change: impl FnOnce(&mut Identity)) {
        let mut snapshot = self.snapshot.write();
        let identity = Arc::make_mut(&mut snapshot);
        change(identity);
        identity.list_certificates();
    }

    /// Like [`Self::update`], for a change that open connections must take note of.
    fn update_trust(&self, change: impl FnOnce(&mut Identity)) {
        self.update(change);
        self.context.store.changes().announce_trust();
    }
}
