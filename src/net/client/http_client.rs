//! An HTTP client for one remote node. It finds the node's servers, and keeps connections to them
//! open for the next request.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::connection::{Answer, HttpConnection, Post};
use super::{Dialer, Resolver, srv};
use crate::config::Authority;
use crate::net::ip_address::is_public;
use crate::net::{NetError, Stream};
use crate::secret::random_bytes;

/// How long an idle connection may be reused. Node.js closes one after 5 s, so this is less.
const MAX_IDLE: Duration = Duration::from_secs(4);

/// Where a remote node is to be found.
#[derive(Clone, Debug)]
pub enum Location {
    /// At the servers that the SRV records of this name list.
    Service(String),
    Host(Authority),
}

/// How to reach a remote node. This depends on who named it, since only the operator is trusted.
#[derive(Clone)]
pub enum Route {
    /// The operator named the host itself.
    Given(Dialer, Authority),
    /// The operator named the service, whose SRV records give its hosts.
    Service(Arc<Resolver>, String),
    /// An untrusted node named the location. It must not be able to probe the networks behind us,
    /// so only public addresses are dialled unless `allow_private` is set.
    Foreign { resolver: Arc<Resolver>, location: Location, allow_private: bool },
}

#[derive(Debug, thiserror::Error)]
pub enum PostError {
    /// No connection could be made. Nothing was sent, so the request is not at fault.
    #[error(transparent)]
    Unreachable(NetError),
    /// The connection failed after the request had been started.
    #[error(transparent)]
    Broken(NetError),
}

pub struct HttpClient {
    route: Route,
    /// If it is set, it connects to the servers in place of the route's own dialer.
    dialer: Option<Dialer>,
    idle: Mutex<Vec<IdleConnection>>,
}

struct IdleConnection {
    since: Instant,
    server: Authority,
    connection: HttpConnection,
}

impl HttpClient {
    pub fn new(route: Route) -> Self {
        Self { route, dialer: None, idle: Mutex::default() }
    }

    /// For a node whose servers speak another protocol than the route's resolver dials for.
    pub fn dialling_with(self, dialer: Dialer) -> Self {
        Self { dialer: Some(dialer), ..self }
    }

    /// Opens a new connection to the first of the node's servers that accepts one, and returns that
    /// server too.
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
        let dialer = self.dialer.as_ref().unwrap_or(match &self.route {
            Route::Given(dialer, _) => dialer,
            Route::Service(resolver, _) | Route::Foreign { resolver, .. } => resolver.dialer(),
        });
        match &self.route {
            Route::Given(..) => dialer.open(server).await,
            Route::Service(..) if dialer.proxy.is_some() => dialer.open(server).await,
            Route::Service(resolver, _) => {
                let addresses = resolver.addresses(&server.host).await?;
                dialer.open_at(server, &addresses).await
            }
            Route::Foreign { resolver, allow_private, .. } => {
                // Even a proxy is given these addresses and not the name, so that a second look-up
                // cannot lead somewhere else (DNS rebinding).
                let mut addresses = resolver.addresses(&server.host).await?;
                addresses.retain(|address| *allow_private || is_public(*address));
                if addresses.is_empty() {
                    return Err(NetError::new(format!(
                        "{} is not on the public Internet, and internet.allow_private_targets is off",
                        server.host
                    )));
                }
                dialer.open_at(server, &addresses).await
            }
        }
    }

    /// Posts to `path`, on an idle connection if there is one. Returns the server that answered,
    /// and its response.
    pub async fn post(&self, path: &str, post: Post<'_>) -> Result<(Authority, Answer), PostError> {
        // The server may have just closed the idle connection. All our requests are safe to repeat,
        // so a failure on it is retried on a new one.
        if let Some(IdleConnection { server, connection, .. }) = self.take_idle()
            && let Ok(answered) = self.post_on(server, connection, path, post).await
        {
            return Ok(answered);
        }
        let (server, stream) = Box::pin(self.open()).await.map_err(PostError::Unreachable)?;
        let connection = HttpConnection::start(stream).await.map_err(PostError::Unreachable)?;
        self.post_on(server, connection, path, post).await.map_err(PostError::Broken)
    }

    async fn post_on(
        &self,
        server: Authority,
        mut connection: HttpConnection,
        path: &str,
        post: Post<'_>,
    ) -> Result<(Authority, Answer), NetError> {
        let answer =
            connection.post(&server, path, post).await.map_err(|error| error.about(&server))?;
        // After any other status, part of the request may be unsent, so the connection cannot be
        // reused.
        if answer.status.is_success() {
            let idle = IdleConnection { since: Instant::now(), server: server.clone(), connection };
            self.idle.lock().push(idle);
        }
        Ok((server, answer))
    }

    fn take_idle(&self) -> Option<IdleConnection> {
        let mut idle = self.idle.lock();
        idle.retain(|idle| idle.since.elapsed() < MAX_IDLE && !idle.connection.is_closed());
        idle.pop()
    }

    pub fn close_idle(&self) {
        self.idle.lock().clear();
    }
}
