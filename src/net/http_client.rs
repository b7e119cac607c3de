//! Another node's server: finding it, and keeping connections to it for the next request.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::address::is_public;
use super::exchange::{Answer, Exchange, Post};
use super::{Dialer, NetError, Resolver, Stream, srv};
use crate::config::Authority;
use crate::pki::random_bytes;

/// Less than the 5 s after which Node.js closes an idle connection.
const MAX_IDLE: Duration = Duration::from_secs(4);

#[derive(Clone, Debug)]
pub enum Location {
    /// The name of its SRV records.
    Service(String),
    Host(Authority),
}

/// Whose word the location rests on.
#[derive(Clone)]
pub enum Route {
    /// The operator's, who named the host itself.
    Given(Dialer, Authority),
    /// The operator's, who named the service.
    Service(Arc<Resolver>, String),
    /// A stranger's, who must not get to probe the networks behind us.
    Foreign { resolver: Arc<Resolver>, location: Location, allow_private: bool },
}

#[derive(Debug, thiserror::Error)]
pub enum PostError {
    /// Nothing was sent, so the fault is not the request's.
    #[error(transparent)]
    Unreachable(NetError),
    #[error(transparent)]
    Broken(NetError),
}

pub struct HttpClient {
    route: Route,
    idle: Mutex<Vec<(Instant, Authority, Exchange)>>,
}

impl HttpClient {
    pub fn new(route: Route) -> Self {
        Self { route, idle: Mutex::default() }
    }

    /// A new connection to the first of its servers that takes one.
    pub async fn open(&self) -> Result<(Authority, Box<dyn Stream>), NetError> {
        let servers = match &self.route {
            Route::Given(_, host) | Route::Foreign { location: Location::Host(host), .. } => {
                vec![host.clone()]
            }
            Route::Service(resolver, name)
            | Route::Foreign { resolver, location: Location::Service(name), .. } => {
                srv::order(resolver.servers(name).await?, || u32::from_be_bytes(random_bytes()))
            }
        };
        let mut first_error = None;
        for server in servers {
            match self.open_to(&server).await {
                Ok(stream) => return Ok((server, stream)),
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        Err(first_error.unwrap_or(NetError::new("it has no server")))
    }

    async fn open_to(&self, server: &Authority) -> Result<Box<dyn Stream>, NetError> {
        match &self.route {
            Route::Given(dialer, _) => dialer.open(server).await,
            Route::Service(resolver, _) if resolver.dialer().proxy.is_some() => {
                resolver.dialer().open(server).await
            }
            Route::Service(resolver, _) => {
                let addresses = resolver.addresses(&server.host).await?;
                resolver.dialer().open_at(server, &addresses).await
            }
            Route::Foreign { resolver, allow_private, .. } => {
                // Even a proxy is given these addresses, so that the name cannot change its mind.
                let mut addresses = resolver.addresses(&server.host).await?;
                addresses.retain(|address| *allow_private || is_public(*address));
                if addresses.is_empty() {
                    return Err(NetError::new(format!(
                        "{} is not on the public Internet, and internet.allow_private_targets is off",
                        server.host
                    )));
                }
                resolver.dialer().open_at(server, &addresses).await
            }
        }
    }

    /// Also says which server it was that answered.
    pub async fn post(&self, path: &str, post: Post<'_>) -> Result<(Authority, Answer), PostError> {
        // The server may have closed it just now. All our requests are safe to repeat.
        if let Some((server, exchange)) = self.take_idle()
            && let Ok(answered) = self.post_on(server, exchange, path, post).await
        {
            return Ok(answered);
        }
        let (server, stream) = Box::pin(self.open()).await.map_err(PostError::Unreachable)?;
        let exchange = Exchange::start(stream).await.map_err(PostError::Unreachable)?;
        self.post_on(server, exchange, path, post).await.map_err(PostError::Broken)
    }

    async fn post_on(
        &self,
        server: Authority,
        mut exchange: Exchange,
        path: &str,
        post: Post<'_>,
    ) -> Result<(Authority, Answer), NetError> {
        let answer =
            exchange.post(&server, path, post).await.map_err(|error| error.about(&server))?;
        // After any other answer, some of the request may be unsent.
        if answer.status.is_success() {
            self.idle.lock().push((Instant::now(), server.clone(), exchange));
        }
        Ok((server, answer))
    }

    fn take_idle(&self) -> Option<(Authority, Exchange)> {
        let mut idle = self.idle.lock();
        idle.retain(|(since, _, exchange)| since.elapsed() < MAX_IDLE && !exchange.is_closed());
        idle.pop().map(|(_, server, exchange)| (server, exchange))
    }

    pub fn close_idle(&self) {
        self.idle.lock().clear();
    }
}
