//! The connections that the daemon makes by itself. They start again when their settings change.

use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use tokio::sync::watch;
use tokio_rustls::TlsConnector;

use super::DaemonError;
use super::tls_files::read_roots;
use crate::config::{Config, Courier, Network, Upstream};
use crate::gateway::Gateway;
use crate::net::{Dialer, Resolver, tls};
use crate::{pohttp, poweb};

#[derive(Clone, PartialEq)]
pub(super) struct Outgoing {
    upstream: Option<Upstream>,
    /// Set in the Internet role.
    allow_private_targets: Option<bool>,
    network: Network,
    roots: Vec<CertificateDer<'static>>,
    pub courier: Courier,
}

impl Outgoing {
    pub fn read(config: &Config) -> Result<Self, DaemonError> {
        Ok(Self {
            upstream: config.upstream.clone(),
            allow_private_targets: config.internet.as_ref().map(|own| own.allow_private_targets),
            network: config.network.clone(),
            roots: read_roots(config)?,
            courier: config.courier.clone(),
        })
    }

    pub fn tls(&self) -> Result<TlsConnector, tls::TlsError> {
        tls::verifying_client(&self.roots)
    }

    pub async fn follow(mut settings: watch::Receiver<Self>, gateway: Arc<Gateway>) {
        loop {
            let current = settings.borrow_and_update().clone();
            let running = async {
                current.run(gateway.clone()).await;
                std::future::pending().await
            };
            tokio::select! {
                changed = settings.changed() => if changed.is_err() { return },
                () = running => {}
            }
        }
    }

    async fn run(self, gateway: Arc<Gateway>) {
        if self.upstream.is_none() && self.allow_private_targets.is_none() {
            return;
        }
        let dialer = match self.tls() {
            Ok(tls) => Dialer { tls: Some(tls), proxy: self.network.proxy },
            Err(error) => return tracing::error!("no connection can be made: {error}"),
        };
        let resolver = Arc::new(Resolver::new(dialer, self.network.resolvers));
        if let Some(upstream) = self.upstream {
            Box::pin(poweb::keep_linked(gateway, upstream, resolver)).await;
        } else if let Some(allow_private) = self.allow_private_targets {
            Box::pin(pohttp::keep_dispatching(gateway, resolver, allow_private)).await;
        }
    }
}
