//! A private gateway's link to its Internet gateway. Four loops run side by side on one
//! [`Uplink`]:
//!
//! - `pairing` registers our key there, at the times that `pairing_schedule` decides.
//! - `collecting` keeps a collection open for each paired key, and stores what arrives.
//!   `reconnection` decides what follows the end of a collection, `second_chance` when to end one
//!   for a parcel that could not be stored, and `acks` when to acknowledge.
//! - `sending` delivers the outbound queue, as the transport of an [`OutboundSender`].
//! - `deauthorizing` sends the notices of withdrawn PDAs.
//!
//! The loops do the I/O, and the files that decide do none. The loops help each other in two ways.
//! When the Internet gateway refuses our certificate, collecting or sending asks for a new pairing.
//! When a collection opens after an outage, sending and deauthorizing stop waiting for their back-offs.

mod acks;
mod collecting;
mod deauthorizing;
mod pairing;
mod pairing_schedule;
mod reconnection;
mod second_chance;
mod sending;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use super::PowebClient;
use crate::config::Upstream;
use crate::gateway::{Gateway, NextHop, OutboundSender};
use crate::net::{Backoff, LastGood, Resolver, Route};

/// The waits after failures. Pairing, sending and each collection count theirs separately.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
/// How often certificates' dates are checked. No timer can wait for a date, since the wall clock
/// may jump.
const TICK: Duration = Duration::from_secs(5);

/// What the loops share.
struct Uplink {
    gateway: Arc<Gateway>,
    /// The Internet gateway's Internet address.
    address: String,
    client: PowebClient,
    sender: OutboundSender,
    /// Notified when the Internet gateway has refused our certificate.
    disowned: Notify,
    /// Notified whenever a collection has been opened.
    collection_opened: Notify,
    /// Notified when that has ended an outage.
    link_came_up: Notify,
}

/// Keeps the link to the Internet gateway up. It never returns, and dropping it ends all of its
/// connections.
pub async fn keep_linked(gateway: Arc<Gateway>, upstream: Upstream, resolver: Arc<Resolver>) {
    let Upstream { address, url, .. } = upstream;
    let service = format!("_awala-gsc._tcp.{address}");
    let client = match url {
        Some(url) => {
            PowebClient::new(Route::Given(resolver.dialer().clone(), url.authority), url.path)
        }
        None => PowebClient::new(Route::Service(resolver.clone(), service.clone()), "/v1".into()),
    };
    gateway.link.start_link(&address).await;
    // The stored servers only save a look-up, so an error is ignored. The status reports the disk.
    let stored = gateway.link.remembered_servers(&address).await.ok().flatten();
    let stored: LastGood =
        stored.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
    resolver.remember(&service, stored.clone());

    let sender = OutboundSender::new(gateway.outbound.clone(), NextHop::Upstream, BACKOFF);
    let (disowned, collection_opened, link_came_up) = Default::default();
    let uplink = Arc::new(Uplink {
        gateway,
        address,
        client,
        sender,
        disowned,
        collection_opened,
        link_came_up,
    });
    tokio::join!(
        uplink.keep_paired(),
        uplink.keep_collecting(),
        uplink.keep_sending(),
        uplink.keep_deauthorizing(),
        uplink.keep_servers_stored(stored, || resolver.last_good(&service)),
    );
}

impl Uplink {
    /// Stores the servers that DNS last gave for the Internet gateway, so that it can be found
    /// after a restart even if the resolvers are blocked.
    async fn keep_servers_stored(&self, mut stored: LastGood, last_good: impl Fn() -> LastGood) {
        loop {
            self.collection_opened.notified().await;
            let known = last_good();
            if !known.servers.is_empty() && known != stored {
                let json = serde_json::json!(known).to_string();
                if self.gateway.link.remember_servers(&self.address, &json).await.is_ok() {
                    stored = known;
                }
            }
        }
    }
}
