//! The connections that the daemon opens by itself, and the settings for them. Each kind of
//! connection is started again when a reload changes the settings that it uses.

use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use tokio::sync::watch;

use super::DaemonError;
use super::tls_files::read_roots;
use crate::config::{Acme, Config, Courier, Network, Role, TunnelDestination};
use crate::control::CourierSettings;
use crate::gateway::Gateway;
use crate::net::{Dialer, NetError, Resolver, Trust, Use};
use crate::transport::{pohttp, poweb};

/// The settings for reaching other gateways, couriers, a tunnel's relay and an ACME authority.
#[derive(Clone)]
pub(super) struct DialSettings {
    role: Role,
    pub network: Network,
    /// The certificates in `tls.ca_file`, which are trusted beside the public roots.
    pub roots: Vec<CertificateDer<'static>>,
    courier: Courier,
    pub tunnel: Option<TunnelDestination>,
    #[cfg_attr(not(feature = "acme"), expect(dead_code))]
    pub acme: Option<Acme>,
}

impl DialSettings {
    /// Fails if `tls.ca_file` cannot be read.
    pub fn read(config: &Config) -> Result<Self, DaemonError> {
        Ok(Self {
            role: config.role.clone(),
            // A change to these is no reason to drop the connections that we have opened.
            network: Network { trusted_proxies: Vec::new(), ..config.network.clone() },
            acme: config.acme.clone(),
            roots: read_roots(config)?,
            courier: config.courier.clone(),
            tunnel: config.tunnel.destination.clone(),
        })
    }

    pub fn dialer(&self, purpose: Use) -> Result<Dialer, NetError> {
        Dialer::new(Some(Trust::Public(&self.roots)), purpose, self.network.proxy.clone())
    }

    pub fn for_couriers(&self) -> CourierSettings {
        CourierSettings {
            address: self.courier.address.clone(),
            auto_sync: self.courier.auto_sync,
            roots: self.roots.clone(),
            network: self.network.clone(),
            upstream: match &self.role {
                Role::Private { upstream } => upstream.as_ref().map(|it| it.address.clone()),
                Role::Internet { .. } => None,
            },
            allow_private_targets: self.courier.allow_private_targets,
        }
    }
}

/// Runs `work`, and starts it again whenever the part of the settings that `part` picks changes.
pub(super) async fn restart_on_change<T: PartialEq, F: Future<Output = Result<(), NetError>>>(
    mut settings: watch::Receiver<DialSettings>,
    part: impl Fn(&DialSettings) -> T,
    work: impl Fn(DialSettings) -> F,
) {
    loop {
        let current = settings.borrow_and_update().clone();
        let (in_use, work) = (part(&current), Box::pin(work(current)));
        let running = async {
            if let Err(error) = work.await {
                tracing::error!("no connection can be made: {error}");
            }
            std::future::pending().await
        };
        let changed = async { settings.wait_for(|new| part(new) != in_use).await.is_ok() };
        tokio::select! {
            is_open = changed => if !is_open { return },
            () = running => {}
        }
    }
}

/// Keeps a private gateway linked to its Internet gateway, or has an Internet gateway post its
/// outbound parcels. It does nothing for a private gateway that has no Internet gateway.
pub(super) async fn reach_other_gateways(
    settings: watch::Receiver<DialSettings>,
    gateway: Arc<Gateway>,
) {
    // A change to a quota or a list is no reason to drop connections.
    let part = |all: &DialSettings| {
        let (upstream, allow_private) = match &all.role {
            Role::Private { upstream } => (upstream.clone(), false),
            Role::Internet { internet } => (None, internet.allow_private_targets),
        };
        (upstream, allow_private, all.network.clone(), all.roots.clone())
    };
    restart_on_change(settings, part, |all| run_transport(all, gateway.clone())).await;
}

/// Has a carrier take what it holds to the Internet gateways, whenever they can be reached.
pub(super) async fn forward_carried(
    settings: watch::Receiver<DialSettings>,
    gateway: Arc<Gateway>,
) {
    let forward = |all: DialSettings| {
        let forwarder = all.for_couriers().forwarder(gateway.clone());
        async move {
            forwarder?.keep_forwarding().await;
            Ok(())
        }
    };
    restart_on_change(settings, DialSettings::for_couriers, forward).await;
}

async fn run_transport(settings: DialSettings, gateway: Arc<Gateway>) -> Result<(), NetError> {
    let resolver = || {
        let dialer = settings.dialer(Use::Http1)?;
        Ok::<_, NetError>(Arc::new(Resolver::new(dialer, settings.network.resolvers.clone())))
    };
    match settings.role.clone() {
        Role::Private { upstream: None } => {}
        Role::Private { upstream: Some(upstream) } => {
            Box::pin(poweb::keep_linked(gateway, upstream, resolver()?)).await;
        }
        Role::Internet { internet } => {
            let allow_private = internet.allow_private_targets;
            Box::pin(pohttp::keep_dispatching(gateway, resolver()?, allow_private)).await;
        }
    }
    Ok(())
}
