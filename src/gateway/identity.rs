//! The gateway's keys and certificates, and their rotation (RS-002).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::Mutex;

use super::timekeeper::Reading;
use super::{Cause, Denial, Gateway, compute};
use crate::clock::{DAY, Timestamp};
use crate::config::Role;
use crate::pki::{Certificate, NodeId, Pairing, Period, PrivateKey, SelfIssued, SignatureCache};
use crate::store::{KeyFile, Store, StoreError};

/// Being switched off for longer than this is less likely than a wrong clock.
const IMPLAUSIBLE_ABSENCE: Duration = DAY.saturating_mul(2 * 365);
/// What an Internet gateway issues ends with its own certificate. Renewing this often gives every
/// home at least 150 days, where a desktop gateway that gets under 90 registers again without pause.
const INTERNET_RENEWAL: Duration = DAY.saturating_mul(30);

/// A snapshot. A certificate is trusted for exactly as long as its key's file exists.
#[derive(Clone)]
pub(super) struct Identity {
    pub current: Arc<KeyFile>,
    earlier: Vec<Arc<KeyFile>>,
    /// Of all the keys. Each is valid or not by its dates, so a wrong clock spoils none of them.
    self_issued: Vec<SelfIssued>,
    pub pairings: Vec<Pairing>,
    /// The key that is trusted at each Internet gateway's address.
    pub upstream_keys: HashMap<String, NodeId>,
    /// Those of both kinds, to which the paths of our nodes lead.
    pub certificates: Vec<Certificate>,
}

impl Identity {
    pub fn key(&self) -> &PrivateKey {
        &self.current.key
    }

    /// The current one first.
    pub fn keys(&self) -> impl Iterator<Item = &Arc<KeyFile>> {
        [&self.current].into_iter().chain(self.earlier.iter().rev())
    }

    pub fn holds(&self, id: NodeId) -> bool {
        self.keys().any(|file| file.key.id() == id)
    }

    /// Of a key's self-issued certificates that are valid now, the one that expires last.
    pub fn signing_certificate(&self, key: NodeId, now: Timestamp) -> Option<&Certificate> {
        (self.self_issued(key).filter(|certificate| certificate.period().contains(now)))
            .max_by_key(|certificate| certificate.period().not_after)
    }

    pub fn self_issued(&self, key: NodeId) -> impl Iterator<Item = &Certificate> {
        self.self_issued.iter().map(|own| &own.0).filter(move |own| own.subject() == key)
    }

    /// The periods that we once took for the present, if they make the clock look wrong now.
    pub fn doubts(&self, reading: Reading) -> impl Iterator<Item = Period> {
        let Reading { now, is_steady, .. } = reading;
        // One that was issued after a certificate that is valid now only shows a fault that is over.
        let periods = self.self_issued.iter().map(|own| own.0.period());
        periods.take_while(move |period| !is_steady && !period.contains(now)).filter(
            move |period| {
                period.not_before.is_to_come(now)
                    || now.since(period.not_after) > IMPLAUSIBLE_ABSENCE
            },
        )
    }

    fn certifies(&self, id: NodeId) -> bool {
        self.certificates.iter().any(|certificate| certificate.subject() == id)
    }

    fn keep_certificates(&mut self, is_wanted: impl Fn(&Certificate) -> bool) {
        self.self_issued.retain(|own| is_wanted(&own.0));
        self.pairings.retain(|pairing| is_wanted(&pairing.certificate));
    }

    fn list_certificates(&mut self) {
        let paired = self.pairings.iter().map(|pairing| &pairing.certificate);
        self.certificates =
            self.self_issued.iter().map(|own| &own.0).chain(paired).cloned().collect();
    }

    fn is_due(&self, role: Role, now: Timestamp) -> bool {
        let renewal = |period: Period| match role {
            Role::Private => period.half_life(),
            Role::Internet => period.not_before + INTERNET_RENEWAL,
        };
        self.signing_certificate(self.key().id(), now)
            .is_none_or(|signing| renewal(signing.period()) <= now)
    }
}

pub(super) struct Identities {
    snapshot: RwLock<Arc<Identity>>,
    /// Held from deciding on a change until the snapshot shows it.
    pub changing: Mutex<()>,
    /// Whether the first key was made at this start.
    pub is_new: bool,
}

impl Identities {
    pub async fn load(store: &Store) -> Result<Self, StoreError> {
        let mut earlier: Vec<_> = store.keys().await?.into_iter().map(Arc::new).collect();
        let is_new = earlier.is_empty();
        let current = match earlier.pop() {
            Some(current) => current,
            None => {
                let first = KeyFile { number: 1, key: PrivateKey::generate() };
                store.add_key(&first)?;
                tracing::info!(id = %first.key.id(), "made the gateway's identity key");
                Arc::new(first)
            }
        };
        // One with a flipped bit is as good as lost, and another is issued in its place.
        let (mut self_issued, signatures) =
            (store.certificates().await?, SignatureCache::default());
        self_issued.retain(|own| own.0.check_alone(own.0.period().not_before, &signatures).is_ok());
        let mut identity = Identity {
            current,
            earlier,
            self_issued,
            pairings: store.pairings().await?,
            upstream_keys: store.upstream_keys().await?,
            certificates: Vec::new(),
        };
        identity.list_certificates();
        for certificate in std::mem::take(&mut identity.certificates) {
            // The process ended in the middle of revoking its key.
            if !identity.holds(certificate.subject()) {
                store.disown_nodes(certificate.subject()).await?;
                store.remove_certificate(&certificate).await?;
                identity.keep_certificates(|kept| *kept != certificate);
            }
        }
        identity.list_certificates();
        Ok(Self { snapshot: RwLock::new(Arc::new(identity)), changing: Mutex::new(()), is_new })
    }

    pub fn get(&self) -> Arc<Identity> {
        self.snapshot.read().clone()
    }

    pub fn update(&self, change: impl FnOnce(&mut Identity)) {
        let mut snapshot = self.snapshot.write();
        let identity = Arc::make_mut(&mut snapshot);
        change(identity);
        identity.list_certificates();
    }
}

impl Gateway {
    /// Issues a certificate if the current key has none that is valid and young enough.
    pub(super) async fn renew_if_due(&self, now: Timestamp) -> Result<(), Denial> {
        let role = self.policy().role();
        if !self.identities.get().is_due(role, now) {
            return Ok(());
        }
        let _changing = self.identities.changing.lock().await;
        let identity = self.identities.get();
        if identity.is_due(role, now) {
            self.certify(identity.key(), now).await?;
        }
        Ok(())
    }

    /// The caller holds the lock on changes. A key that has been revoked meanwhile gets nothing.
    async fn certify(&self, key: &PrivateKey, now: Timestamp) -> Result<(), Denial> {
        if !self.identities.get().holds(key.id()) {
            return Ok(());
        }
        let own = SelfIssued::issue(key, now).map_err(|error| Cause::Failed.because(error))?;
        self.store.add_certificate(&own).await?;
        tracing::info!(until = %own.0.period().not_after, "issued the gateway a certificate");
        self.identities.update(|identity| identity.self_issued.push(own));
        Ok(())
    }

    /// New registrations get a new key. Nodes under earlier keys go on working.
    pub async fn rotate_key(&self) -> Result<NodeId, Denial> {
        self.time.now()?;
        let id = self.add_key().await?;
        self.renew_if_due(self.time.now()?).await.map(|()| id)
    }

    /// Makes a new key, and stops trusting every earlier one. It does not wait for a sound clock.
    pub async fn revoke_keys(&self) -> Result<NodeId, Denial> {
        let id = self.add_key().await?;
        // Trust in them must end, whether or not the peers can be told.
        if let Err(error) = self.keep_for_farewell().await {
            tracing::warn!("the revocation will not be sent in cargo: {error}");
        }
        self.drop_keys(|_, _| true).await?;
        if let Ok(now) = self.time.now() {
            self.renew_if_due(now).await?;
        }
        Ok(id)
    }

    async fn add_key(&self) -> Result<NodeId, Denial> {
        let key = compute(|| Ok(PrivateKey::generate())).await?;
        let _changing = self.identities.changing.lock().await;
        let (id, number) = (key.id(), self.identities.get().current.number + 1);
        let file = Arc::new(KeyFile { number, key });
        self.store.add_key(&file)?;
        self.identities.update(|identity| {
            identity.earlier.push(std::mem::replace(&mut identity.current, file));
        });
        self.trust_changed.send_replace(());
        tracing::info!(%id, "made a new identity key");
        Ok(id)
    }

    /// Deletes the earlier keys whose certificates have all expired, and then those certificates.
    pub(super) async fn purge_identity(&self, settled: Timestamp) -> Result<(), Denial> {
        let before = self.identities.get();
        // A key with no certificate has lost them to damage, and may still have apps under it.
        for file in before.earlier.iter().filter(|file| !before.certifies(file.key.id())) {
            let _changing = self.identities.changing.lock().await;
            self.certify(&file.key, self.time.now()?).await?;
        }
        let has_expired =
            |certificate: &Certificate| certificate.period().not_after.has_passed(settled);
        self.drop_keys(|identity, id| {
            let mut own =
                identity.certificates.iter().filter(|certificate| certificate.subject() == id);
            identity.certifies(id) && own.all(has_expired)
        })
        .await?;
        // The status goes by the last pairing to say that it has expired, and when.
        let identity = self.identities.get();
        let last_pairing =
            identity.pairings.iter().rfind(|pairing| pairing.node() == identity.key().id());
        let is_kept = |certificate: &Certificate| {
            last_pairing.is_some_and(|last| last.certificate == *certificate)
        };
        self.drop_certificates(&identity, |certificate| {
            has_expired(certificate) && !is_kept(certificate)
        })
        .await
    }

    /// The current key is never dropped.
    async fn drop_keys(
        &self,
        is_unwanted: impl Fn(&Identity, NodeId) -> bool,
    ) -> Result<(), Denial> {
        let _changing = self.identities.changing.lock().await;
        let before = self.identities.get();
        let files: Vec<_> =
            before.earlier.iter().filter(|file| is_unwanted(&before, file.key.id())).collect();
        if files.is_empty() {
            return Ok(());
        }
        let is_dropped = |id| files.iter().any(|file| file.key.id() == id);
        // Trust in all of them ends first, whatever the database then does.
        for file in files.iter().rev() {
            self.store.remove_key(file)?;
            tracing::info!(id = %file.key.id(), "deleted an earlier identity key");
        }
        self.identities.update(|identity| {
            identity.earlier.retain(|file| !is_dropped(file.key.id()));
            identity.keep_certificates(|certificate| !is_dropped(certificate.subject()));
        });
        self.trust_changed.send_replace(());
        for file in &files {
            self.store.disown_nodes(file.key.id()).await?;
        }
        self.drop_certificates(&before, |certificate| is_dropped(certificate.subject())).await
    }

    async fn drop_certificates(
        &self,
        before: &Identity,
        is_unwanted: impl Fn(&Certificate) -> bool,
    ) -> Result<(), Denial> {
        for certificate in before.certificates.iter().filter(|certificate| is_unwanted(certificate))
        {
            self.store.remove_certificate(certificate).await?;
            self.identities
                .update(|identity| identity.keep_certificates(|kept| kept != certificate));
        }
        Ok(())
    }
}
