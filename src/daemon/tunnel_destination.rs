//! Runs the destination end of a tunnel inside the daemon, if `tunnel.destination` is set. It
//! watches the file that holds the access token, and reconnects whenever the token changes.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::sleep;

use super::dialing::{DialSettings, restart_on_change};
use crate::clock::{HOUR, MINUTE};
use crate::config::{App, Services, TunnelDestination};
use crate::net::{Backoff, NetError, Use};
use crate::secret::Token;
use crate::store::{LeaseSubject, Secret, Store, StoreError};
use crate::tunnel::{Local, Proxy, SharedStatus, TunnelState};

/// The waits between attempts, when the relay refuses us or the client token cannot be read.
const AFTER_REFUSALS: Backoff = Backoff::new(MINUTE, HOUR);
/// How often the file with the access token is read, to see whether it has changed.
const POLL_INTERVAL: Duration = Duration::from_secs(5);

pub(super) async fn keep_running(
    settings: watch::Receiver<DialSettings>,
    store: Arc<dyn Store>,
    status: SharedStatus,
) {
    let part =
        |all: &DialSettings| (all.tunnel.clone(), all.network.proxy.clone(), all.roots.clone());
    restart_on_change(settings, part, |all| serve(all, &*store, &status)).await;
}

async fn serve(
    settings: DialSettings,
    store: &dyn Store,
    status: &SharedStatus,
) -> Result<(), NetError> {
    status.begin(settings.tunnel.as_ref().map(|tunnel| &tunnel.endpoint));
    let Some(TunnelDestination { apps, endpoint, token_file }) = settings.tunnel.clone() else {
        return Ok(());
    };
    let dialer = settings
        .dialer(Use::Tunnel)
        .inspect_err(|error| status.set_down(TunnelState::Connecting, Some(error.to_string())))?;
    let mut backoff = AFTER_REFUSALS;
    let client_token = loop {
        match client_token(store).await {
            Ok(token) => break token,
            Err(error) => {
                let problem =
                    format!("{} cannot be read: {error}", Secret::TunnelClientToken.name());
                tracing::warn!("no tunnel is open, since {problem}");
                status.set_down(TunnelState::NoToken, Some(problem));
            }
        }
        sleep(backoff.next_wait()).await;
    };
    loop {
        let token = Token::read(&token_file);
        let changed = async {
            while Token::read(&token_file) == token {
                sleep(POLL_INTERVAL).await;
            }
        };
        let running = async {
            match token.clone() {
                Ok(access_token) => {
                    status.set_down(TunnelState::Connecting, None);
                    let proxy = Proxy {
                        dialer: dialer.clone(),
                        endpoint: endpoint.clone(),
                        access_token,
                        client_token: client_token.clone(),
                        peer_version: None,
                        needs_every_service: false,
                        status: status.clone(),
                    };
                    keep_trying(proxy, &apps).await;
                }
                Err(problem) => {
                    tracing::info!("no tunnel is open: {problem}");
                    status.set_down(TunnelState::NoToken, Some(problem));
                }
            }
            std::future::pending().await
        };
        tokio::select! {
            () = changed => {}
            () = running => {}
        }
    }
}

/// Runs the proxy for ever. Unlike `tunnel proxy`, it tries again even after a refusal, since the
/// refusal may pass and nobody is there to start it again. Only the first in a row is a warning.
async fn keep_trying(proxy: Proxy, apps: &Services<App>) {
    let (mut backoff, mut has_complained) = (AFTER_REFUSALS, false);
    loop {
        match proxy.run(Local::Apps { apps: apps.clone(), from: None }).await {
            Ok(()) => (backoff, has_complained) = (AFTER_REFUSALS, false),
            Err(refusal) if std::mem::replace(&mut has_complained, true) => {
                tracing::debug!("{refusal}")
            }
            Err(refusal) => tracing::warn!("{refusal}"),
        }
        sleep(backoff.next_wait()).await;
    }
}

/// Returns our client token. The relay binds an access token to the first client token that comes with
/// it, so ours must outlast a restart. A new one is made only if no valid one is stored.
async fn client_token(store: &dyn Store) -> Result<Token, StoreError> {
    let _lease = store.lease(LeaseSubject::Secrets).await?;
    let stored = store.secret(Secret::TunnelClientToken).await?.unwrap_or_default();
    if let Ok(token) = Token::new(&String::from_utf8_lossy(&stored)) {
        return Ok(token);
    }
    let token = Token::random();
    if let Err(error) = store.set_secret(Secret::TunnelClientToken, token.secret().as_bytes()).await
    {
        tracing::warn!("the tunnel will not outlast a restart: {error}");
    }
    Ok(token)
}
