//! Posting parcels to one Internet address, and deciding what each answer means.
//!
//! The address comes from a parcel, so a stranger has chosen it. Neither it nor a redirect may lead
//! into a private network, unless the operator allows that.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hyper::header;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::config::HttpsUrl;
use crate::gateway::{OutboundParcel, Outcome, ParcelTransport};
use crate::message::PARCEL_MEDIA_TYPE;
use crate::net::{HttpClient, Location, Post, PostError, Resolver, Route};

const MAX_REDIRECTS: usize = 5;
/// Each running route has one connection of its own, so that it never waits for another route. For
/// more than that, all routes share this many.
const SHARED_CONNECTIONS: usize = 256;

/// What the clients of all routes share: the way to find hosts, and the limit on connections.
pub(super) struct Connector {
    resolver: Arc<Resolver>,
    allow_private: bool,
    shared_connections: Arc<Semaphore>,
}

impl Connector {
    pub fn new(resolver: Arc<Resolver>, allow_private: bool) -> Self {
        Self {
            resolver,
            allow_private,
            shared_connections: Arc::new(Semaphore::new(SHARED_CONNECTIONS)),
        }
    }

    fn client_for(&self, location: Location) -> HttpClient {
        let (resolver, allow_private) = (self.resolver.clone(), self.allow_private);
        HttpClient::new(Route::Foreign { resolver, location, allow_private })
    }
}

/// The transport for one route's parcels.
pub(super) struct PohttpClient {
    connector: Arc<Connector>,
    address: String,
    http: HttpClient,
    own_connection: Arc<Semaphore>,
    /// Only the first failure is logged at the level `info`.
    has_logged_failure: AtomicBool,
}

impl PohttpClient {
    pub fn new(connector: Arc<Connector>, address: String) -> Self {
        let http = connector.client_for(Location::Service(format!("_awala-pdc._tcp.{address}")));
        Self {
            connector,
            address,
            http,
            own_connection: Arc::new(Semaphore::new(1)),
            has_logged_failure: false.into(),
        }
    }

    /// Closes the connections that were kept for reuse. A route that is not running must hold none.
    pub fn close_connections(&self) {
        self.http.close_idle();
    }

    /// Posts the parcel, and follows up to [`MAX_REDIRECTS`] redirects.
    async fn post(&self, parcel: &OutboundParcel) -> Result<Outcome, PostError> {
        let post = Post { headers: &[(header::CONTENT_TYPE, PARCEL_MEDIA_TYPE)], content: parcel };
        let (authority, mut answer) = self.http.post("/", post).await?;
        let mut url = HttpsUrl { authority, path: "/".into() };
        for _ in 0..MAX_REDIRECTS {
            // Any other kind of redirect would turn the request into a GET.
            if ![307, 308].contains(&answer.status.as_u16()) {
                break;
            }
            let location = answer.headers.get(header::LOCATION).and_then(|to| to.to_str().ok());
            let Some(Ok(next)) = location.map(|location| url.join(location)) else {
                return Ok(Outcome::Failed("it redirects to no https URL".into()));
            };
            url = next;
            let http = self.connector.client_for(Location::Host(url.authority.clone()));
            answer = match http.post(&url.path, post).await {
                Ok((_, answer)) => answer,
                // This is not `Unreachable`: the address itself answers, and may redirect the next
                // parcel elsewhere.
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

impl ParcelTransport for PohttpClient {
    async fn reserve_connection(&self) -> Option<OwnedSemaphorePermit> {
        tokio::select! {
            biased;
            permit = self.own_connection.clone().acquire_owned() => permit.ok(),
            permit = self.connector.shared_connections.clone().acquire_owned() => permit.ok(),
        }
    }

    async fn send(&self, parcel: OutboundParcel) -> Outcome {
        let outcome = self.post(&parcel).await.unwrap_or_else(|error| match error {
            PostError::Unreachable(error) => Outcome::Unreachable(error.to_string()),
            PostError::Broken(error) => Outcome::Failed(error.to_string()),
        });
        if let Outcome::Failed(error) | Outcome::Unreachable(error) = &outcome {
            self.http.close_idle();
            let address = &self.address;
            if self.has_logged_failure.swap(true, Ordering::Relaxed) {
                tracing::debug!("cannot deliver to {address}: {error}");
            } else {
                tracing::info!("cannot deliver to {address}, and will try again: {error}");
            }
        }
        outcome
    }
}
