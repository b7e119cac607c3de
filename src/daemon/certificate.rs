//! Has the listeners serve the TLS certificate that is in the store: the self-signed one that several
//! processes share, and then one from an ACME authority.

use std::fs;
use std::sync::Arc;

use tokio::sync::watch;
use zeroize::Zeroizing;

use super::dialing::DialSettings;
use super::supervisor::TaskSupervisor;
use super::{DaemonError, tls_files};
#[cfg(feature = "acme")]
use crate::acme::Renewer;
use crate::config::Config;
use crate::gateway::Warning;
#[cfg(feature = "acme")]
use crate::net::Use;
use crate::net::tls::SharedTls;
use crate::store::{About, LeaseSubject, Secret, Store};

/// The certificate's upkeep, for one opening of the store.
#[derive(Clone, Default)]
pub(super) struct StoredCertificate {
    #[cfg(feature = "acme")]
    renewer: Option<Arc<Renewer>>,
}

impl StoredCertificate {
    /// Call it before the listeners are served, so that no client sees another certificate first.
    pub async fn serve(
        store: &Arc<dyn Store>,
        config: &Config,
        tls: Option<&SharedTls>,
    ) -> Result<Self, DaemonError> {
        let Some(tls) = tls.filter(|_| config.tls.files.is_none()) else {
            return Ok(Self::default());
        };
        if cfg!(feature = "postgres") && config.storage.database.is_some() {
            share_self_signed(&**store, config).await?;
            tls.replace(tls_files::self_signed(config)?);
        }
        Ok(Self {
            #[cfg(feature = "acme")]
            renewer: match config.acme {
                Some(_) => Some(Renewer::start(store.clone(), tls.clone()).await),
                None => None,
            },
        })
    }

    #[cfg(feature = "acme")]
    pub fn keep_renewing(
        &self,
        supervisor: &TaskSupervisor,
        settings: watch::Receiver<DialSettings>,
    ) {
        if let Some(renewer) = self.renewer.clone() {
            let work = move || renew(renewer.clone(), settings.clone());
            supervisor.spawn("renewing the TLS certificate", work);
        }
    }

    #[cfg(not(feature = "acme"))]
    pub fn keep_renewing(&self, _: &TaskSupervisor, _: watch::Receiver<DialSettings>) {}

    pub fn warning(&self) -> Option<Warning> {
        #[cfg(feature = "acme")]
        if let Some(renewer) = &self.renewer {
            return renewer.warning();
        }
        None
    }
}

/// The first process gives its pair to the database. The others copy that into their data folders.
async fn share_self_signed(store: &dyn Store, config: &Config) -> Result<(), DaemonError> {
    let [key, certificate] = [Secret::SelfSignedKey, Secret::SelfSignedCertificate];
    let _lease = store.lease(LeaseSubject::Secrets).await?;
    if let (Some(chain), Some(key)) = (store.secret(certificate).await?, store.secret(key).await?) {
        return Ok(tls_files::write_self_signed(config, &chain, &key)?);
    }
    for part in [key, certificate] {
        let path = config.data_dir.join(part.name());
        store.set_secret(part, &Zeroizing::new(fs::read(&path).about(&path)?)).await?;
    }
    Ok(())
}

/// Starts again at every reload, whether or not that has changed a setting.
#[cfg(feature = "acme")]
async fn renew(renewer: Arc<Renewer>, mut settings: watch::Receiver<DialSettings>) {
    let mut is_reload = false;
    loop {
        let all = settings.borrow_and_update().clone();
        let work = async {
            match (&all.acme, all.dialer(Use::Acme)) {
                (Some(acme), Ok(dialer)) => renewer.keep_current(acme, &dialer, is_reload).await,
                (_, Err(error)) => tracing::error!("no certificate can be renewed: {error}"),
                (None, _) => {}
            }
            std::future::pending().await
        };
        tokio::select! {
            changed = settings.changed() => if changed.is_err() { return },
            () = work => {}
        }
        is_reload = true;
    }
}
