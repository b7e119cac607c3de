//! The connections that the daemon makes by itself. Each kind starts again when its settings change.

use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use tokio::sync::watch;

use super::DaemonError;
use super::tls_files::read_roots;
use crate::config::{Config, Courier, Network, TunnelDestination, Upstream};
use crate::gateway::Gateway;
use crate::net::{Dialer, NetError, Resolver, Trust, Use};
use crate::transport::{pohttp, poweb};

#[derive(Clone)]
pub(super) struct Outgoing {
    upstream: Option<Upstream>,
    /// Set in the Internet role.
    allow_private_targets: Option<bool>,
    pub network: Network,
    pub roots: Vec<CertificateDer<'static>>,
    pub courier: Courier,
    pub tunnel: Option<TunnelDestination>,
}

impl Outgoing {
    pub fn read(config: &Config) -> Result<Self, DaemonError> {
        Ok(Self {
            upstream: config.upstream.clone(),
            allow_private_targets: config.internet.as_ref().map(|own| own.allow_private_targets),
            network: config.network.clone(),
            roots: read_roots(config)?,
            courier: config.courier.clone(),
            tunnel: config.tunnel.destination.clone(),
        })
    }

    pub fn dialer(&self, purpose: Use) -> Result<Dialer, NetError> {
        Dialer::new(Some(Trust::Public(&self.roots)), purpose, self.network.proxy.clone())
    }

    /// Runs `work`, and starts it again whenever `part` of the settings changes.
    pub async fn follow<T: PartialEq, F: Future<Output = Result<(), NetError>>>(
        mut settings: watch::Receiver<Self>,
        part: impl Fn(&Self) -> T,
        work: impl Fn(Self) -> F,
    ) {
        loop {
            let current = settings.borrow_and_update().clone();
            let (followed, work) = (part(&current), Box::pin(work(current)));
            let running = async {
                if let Err(error) = work.await {
                    tracing::error!("no connection can be made: {error}");
                }
                std::future::pending().await
            };
            let changed = async { settings.wait_for(|new| part(new) != followed).await.is_ok() };
            tokio::select! {
                is_open = changed => if !is_open { return },
                () = running => {}
            }
        }
    }

    pub async fn carry_parcels(settings: watch::Receiver<Self>, gateway: Arc<Gateway>) {
        let part = |all: &Self| {
            (
                all.upstream.clone(),
                all.allow_private_targets,
                all.network.clone(),
                all.roots.clone(),
            )
        };
        Self::follow(settings, part, |all| all.link(gateway.clone())).await;
    }

    async fn link(self, gateway: Arc<Gateway>) -> Result<(), NetError> {
        let resolver = || {
            let dialer = self.dialer(Use::Http1)?;
            Ok::<_, NetError>(Arc::new(Resolver::new(dialer, self.network.resolvers.clone())))
        };
        if let Some(upstream) = self.upstream.clone() {
            Box::pin(poweb::keep_linked(gateway, upstream, resolver()?)).await;
        } else if let Some(allow_private) = self.allow_private_targets {
            Box::pin(pohttp::keep_dispatching(gateway, resolver()?, allow_private)).await;
        }
        Ok(())
    }
}
