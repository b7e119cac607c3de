//! Posting parcels to one Internet address, which a stranger has chosen.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hyper::header;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::config::HttpsUrl;
use crate::gateway::{Carrier, Outcome, Outgoing};
use crate::message::PARCEL_MEDIA_TYPE;
use crate::net::{HttpClient, Location, Post, PostError, Resolver, Route};

const MAX_REDIRECTS: usize = 5;
/// Each running lane has one connection of its own, so that it never waits for another. These are shared.
const FURTHER_CONNECTIONS: usize = 256;

/// What all destinations share.
pub(super) struct Network {
    resolver: Arc<Resolver>,
    allow_private: bool,
    further: Arc<Semaphore>,
}

impl Network {
    pub fn new(resolver: Arc<Resolver>, allow_private: bool) -> Self {
        Self { resolver, allow_private, further: Arc::new(Semaphore::new(FURTHER_CONNECTIONS)) }
    }

    fn http(&self, location: Location) -> HttpClient {
        let (resolver, allow_private) = (self.resolver.clone(), self.allow_private);
        HttpClient::new(Route::Foreign { resolver, location, allow_private })
    }
}

pub(super) struct Destination {
    network: Arc<Network>,
    address: String,
    http: HttpClient,
    own: Arc<Semaphore>,
    has_complained: AtomicBool,
}

impl Destination {
    pub fn new(network: Arc<Network>, address: String) -> Self {
        let http = network.http(Location::Service(format!("_awala-pdc._tcp.{address}")));
        Self {
            network,
            address,
            http,
            own: Arc::new(Semaphore::new(1)),
            has_complained: false.into(),
        }
    }

    /// A lane that is not running must hold no connection.
    pub fn hang_up(&self) {
        self.http.close_idle();
    }

    async fn post(&self, parcel: &Outgoing) -> Result<Outcome, PostError> {
        let post = Post { headers: &[(header::CONTENT_TYPE, PARCEL_MEDIA_TYPE)], content: parcel };
        let (authority, mut answer) = self.http.post("/", post).await?;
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
            let http = self.network.http(Location::Host(url.authority.clone()));
            answer = match http.post(&url.path, post).await {
                Ok((_, answer)) => answer,
                // The address itself answers, and may send the next parcel elsewhere.
                Err(error) => return Ok(Outcome::Failed(error.to_string())),
            };
        }
        Ok(match answer.status.as_u16() {
            200..300 => Outcome::Delivered,
            413 => Outcome::TooLarge(self.address.clone()),
            400 | 403 | 422 => Outcome::Refused(format!("{} answered {answer}", self.address)),
            _ => Outcome::Failed(format!("it answered {answer}")),
        })
    }
}

impl Carrier for Destination {
    async fn turn(&self) -> Option<OwnedSemaphorePermit> {
        tokio::select! {
            biased;
            own = self.own.clone().acquire_owned() => own.ok(),
            further = self.network.further.clone().acquire_owned() => further.ok(),
        }
    }

    async fn carry(&self, parcel: Outgoing) -> Outcome {
        let outcome = self.post(&parcel).await.unwrap_or_else(|error| match error {
            PostError::Unreachable(error) => Outcome::Unreachable(error.to_string()),
            PostError::Broken(error) => Outcome::Failed(error.to_string()),
        });
        if let Outcome::Failed(error) | Outcome::Unreachable(error) = &outcome {
            self.http.close_idle();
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
