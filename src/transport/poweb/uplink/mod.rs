//! A private gateway's link to its Internet gateway: pairing, collecting and sending side by side.

mod acks;
mod collecting;
mod pairing;
mod sending;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use super::Client;
use crate::config::Upstream;
use crate::gateway::{Gateway, Lane};
use crate::net::{Backoff, LastGood, Resolver, Route};

const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
/// How often dates are looked at, since the wall clock may jump.
const TICK: Duration = Duration::from_secs(5);

struct Uplink {
    gateway: Arc<Gateway>,
    address: String,
    client: Client,
    lane: Lane,
    /// The Internet gateway has refused our certificate.
    disowned: Notify,
    /// A collection has been opened.
    reached: Notify,
}

/// Never returns. Dropping it ends all of its connections.
pub async fn keep_linked(gateway: Arc<Gateway>, upstream: Upstream, resolver: Arc<Resolver>) {
    let Upstream { address, url } = upstream;
    let service = format!("_awala-gsc._tcp.{address}");
    let client = match url {
        Some(url) => Client::new(Route::Given(resolver.dialer().clone(), url.authority), url.path),
        None => Client::new(Route::Service(resolver.clone(), service.clone()), "/v1".into()),
    };
    gateway.start_link(&address).await;
    // These only save a look-up, and the status tells of a disk that cannot give them.
    let stored = gateway.store().upstream_servers(&address).await.ok().flatten();
    let stored: LastGood =
        stored.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
    resolver.remember(&service, stored.clone());

    let lane = Lane::new(gateway.clone(), None, BACKOFF);
    let (disowned, reached) = Default::default();
    let uplink = Arc::new(Uplink { gateway, address, client, lane, disowned, reached });
    tokio::join!(
        uplink.keep_paired(),
        uplink.keep_collecting(),
        uplink.keep_sending(),
        uplink.keep_servers(stored, || resolver.last_good(&service)),
    );
}

impl Uplink {
    /// So that the Internet gateway can be found after a restart, with the resolvers blocked.
    async fn keep_servers(&self, mut stored: LastGood, last_good: impl Fn() -> LastGood) {
        loop {
            self.reached.notified().await;
            let known = last_good();
            if !known.servers.is_empty() && known != stored {
                let json = serde_json::json!(known).to_string();
                if self.gateway.store().set_upstream_servers(&self.address, &json).await.is_ok() {
                    stored = known;
                }
            }
        }
    }
}
