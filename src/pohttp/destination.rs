//! Posting parcels to one Internet address, which a stranger has chosen.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hyper::header;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::config::HttpsUrl;
use crate::gateway::{Carrier, Outcome, Outgoing};
use crate::message::PARCEL_MEDIA_TYPE;
use crate::net::{Location, Post, PostError, Resolver, Route, Site};

const MAX_REDIRECTS: usize = 5;
/// Connections at once. Hosts that have failed share the smaller number, so that however many of
/// them hang, they keep no other waiting.
const FIRST_TRIES: usize = 256;
const RETRIES: usize = 32;

/// What all destinations share.
pub(super) struct Network {
    resolver: Arc<Resolver>,
    allow_private: bool,
    first_tries: Arc<Semaphore>,
    retries: Arc<Semaphore>,
}

impl Network {
    pub fn new(resolver: Arc<Resolver>, allow_private: bool) -> Self {
        let [first_tries, retries] = [FIRST_TRIES, RETRIES].map(|n| Arc::new(Semaphore::new(n)));
        Self { resolver, allow_private, first_tries, retries }
    }

    fn site(&self, location: Location) -> Site {
        let (resolver, allow_private) = (self.resolver.clone(), self.allow_private);
        Site::new(Route::Foreign { resolver, location, allow_private })
    }
}

pub(super) struct Destination {
    network: Arc<Network>,
    address: String,
    site: Site,
    has_complained: AtomicBool,
}

impl Destination {
    pub fn new(network: Arc<Network>, address: String) -> Self {
        let site = network.site(Location::Service(format!("_awala-pdc._tcp.{address}")));
        Self { network, address, site, has_complained: false.into() }
    }

    async fn post(&self, parcel: &Outgoing) -> Result<Outcome, PostError> {
        let post = Post { headers: &[(header::CONTENT_TYPE, PARCEL_MEDIA_TYPE)], content: parcel };
        let (authority, mut answer) = self.site.post("/", post).await?;
        let mut url = HttpsUrl { authority, path: "/".into() };
        for _ in 0..MAX_REDIRECTS {
            // Any other kind would turn the request into a GET.
            if ![307, 308].contains(&answer.status.as_u16()) {
                break;
            }
            let location = answer.headers.get(header::LOCATION).and_then(|to| to.to_str().ok());
            let Some(Ok(next)) = location.map(|location| url.join(location)) else {
                return Ok(Outcome::Failed("it redirects to no https URL".into()));
            };
            url = next;
            let site = self.network.site(Location::Host(url.authority.clone()));
            answer = site.post(&url.path, post).await?.1;
        }
        Ok(match answer.status.as_u16() {
            200..300 => Outcome::Delivered,
            400 | 403 | 413 | 422 => {
                Outcome::Refused(format!("{} answered {answer}", self.address))
            }
            _ => Outcome::Failed(format!("it answered {answer}")),
        })
    }
}

impl Carrier for Destination {
    async fn turn(&self, is_retry: bool) -> Option<OwnedSemaphorePermit> {
        let turns = if is_retry { &self.network.retries } else { &self.network.first_tries };
        turns.clone().acquire_owned().await.ok()
    }

    async fn carry(&self, parcel: Outgoing) -> Outcome {
        let outcome = self.post(&parcel).await.unwrap_or_else(|error| match error {
            PostError::Unreachable(error) => Outcome::Unreachable(error.to_string()),
            PostError::Broken(error) => Outcome::Failed(error.to_string()),
        });
        if let Outcome::Failed(error) | Outcome::Unreachable(error) = &outcome {
            self.site.close_idle();
            let address = &self.address;
            if self.has_complained.swap(true, Ordering::Relaxed) {
                tracing::debug!("cannot deliver to {address}: {error}");
            } else {
                tracing::info!("cannot deliver to {address}, and will try again: {error}");
            }
        }
        outcome
    }
}
