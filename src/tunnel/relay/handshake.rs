//! The relay's WebSocket handshake: who may join a tunnel, and how often a host may fail to.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::StatusCode;
use hyper::header::{self, HeaderValue};
use hyper_util::rt::TokioIo;
use lru::LruCache;
use tokio::time::sleep;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::Relay;
use super::pair::JoiningPeer;
use crate::clock::Timestamp;
use crate::gateway::Denial;
use crate::net::http::{ConnectionInfo, Handler, Request, Response, WholeBody};
use crate::net::{BufferCost, ConnectionLimiter, IdleTimer, Problem, Use, host_of};
use crate::rate_limiter::RateLimiter;
use crate::secret::{Token, random_bytes};
use crate::store::TunnelToken;
use crate::tunnel::socket;
use crate::tunnel::{
    ACCESS_TOKEN, CHANNEL_ID, CLIENT_TOKEN, MODE_PARAMETER, Mode, PATH, TELL_DESTINATION_VERSION,
    Version, parse_client_token,
};

const MAX_REQUEST_SIZE: usize = 4096;
const COOKIE: &str = "awsiot-tunnel-token=";
const FAILURES_PER_MINUTE: u32 = 10;
const CACHE_CAPACITY: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Limits each host's failed handshakes, so that tokens cannot be guessed.
pub(super) struct FailedAttempts {
    failures: LruCache<IpAddr, RateLimiter>,
    /// The digests of tokens that have worked. Their holders are not locked out when someone at the
    /// same address is guessing.
    proven: LruCache<[u8; 32], ()>,
}

impl Default for FailedAttempts {
    fn default() -> Self {
        Self {
            failures: LruCache::sparse(CACHE_CAPACITY),
            proven: LruCache::sparse(CACHE_CAPACITY),
        }
    }
}

impl FailedAttempts {
    fn is_locked_out(&mut self, host: IpAddr, token: Option<&Token>) -> bool {
        self.after_failure(host).is_none()
            && token.is_none_or(|token| !self.proven.contains(&token.digest()))
    }

    fn note_failure(&mut self, host: IpAddr) {
        if let Some(rest) = self.after_failure(host) {
            self.failures.put(host, rest);
        }
    }

    /// Returns the host's limiter as it would be after one more failure, or `None` if it has no
    /// failures left.
    fn after_failure(&mut self, host: IpAddr) -> Option<RateLimiter> {
        let now = Instant::now();
        let limiter = self.failures.get(&host).copied().unwrap_or(RateLimiter::full(now));
        limiter.take_one(FAILURES_PER_MINUTE, now)
    }
}

impl Handler for Relay {
    const USE: Use = Use::Tunnel;

    type Body = WholeBody;

    fn limiter(&self) -> &ConnectionLimiter {
        &self.limiter
    }

    async fn handle(self: Arc<Self>, request: Request, info: Arc<ConnectionInfo>) -> Response {
        let (channel, source) = (hex::encode(random_bytes::<16>()), info.peer.ip());
        let host = host_of(source).unwrap_or(source);
        let is_locked_out =
            self.attempts.lock().is_locked_out(host, access_token(&request).ok().as_ref());
        let answer = if info.is_over_limit {
            Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "there are too many connections"))
        } else if is_locked_out {
            Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many attempts have failed"))
        } else {
            self.admit(request, info, &channel).await
        };
        let mut response = answer.unwrap_or_else(|problem| {
            if problem.status.is_client_error() && !is_locked_out {
                self.attempts.lock().note_failure(host);
            }
            self.backend.note_refusal(source, &problem);
            problem.into_response()
        });
        response.headers_mut().extend(
            HeaderValue::try_from(channel)
                .map(|id| (header::HeaderName::from_static(CHANNEL_ID), id)),
        );
        response
    }
}

impl Relay {
    /// Checks a handshake. If it is good, this returns the response that accepts it, and spawns the
    /// task that serves the link.
    async fn admit(
        self: &Arc<Self>,
        request: Request,
        info: Arc<ConnectionInfo>,
        channel: &str,
    ) -> Result<Response, Problem> {
        let (mode, version) = parse_request(&request, &info)?;
        let mut response = create_response_with_body(&request, Default::default)
            .map_err(|_| bad_request("the request is not a WebSocket handshake"))?;
        let token = access_token(&request)?;
        let client = at_most_one(header_values(&request, CLIENT_TOKEN))?
            .map(parse_client_token)
            .transpose()
            .map_err(bad_request)?;
        let TunnelToken { tunnel, expires_at, services, .. } =
            self.authorize(&token, mode, version, client).await?;
        let pair = self.pair(&tunnel);
        // From now on, closing the tunnel will reach this pair. It may have been closed just
        // before, so the token is looked up again.
        self.find(&token).await?;
        self.attempts.lock().proven.put(token.digest(), ());
        response.headers_mut().insert(
            header::SEC_WEBSOCKET_PROTOCOL,
            HeaderValue::from_static(version.subprotocol()),
        );
        let wants_version = request.headers().contains_key(TELL_DESTINATION_VERSION);
        let joining = JoiningPeer { mode, version, services, wants_version };

        let (relay, channel) = (self.clone(), channel.to_owned());
        self.tasks.spawn_until_stopped(async move {
            let Ok(upgraded) = hyper::upgrade::on(request).await else { return };
            info.meter().switch_to(BufferCost::UNMETERED);
            let (idle_timer, stream) = IdleTimer::watch_reads(Box::new(TokioIo::new(upgraded)));
            let socket = socket::LIMITS.apply(stream, Role::Server).await;
            let (peer, role) = (info.peer, mode.name());
            tracing::info!(%tunnel, %channel, %peer, "the {role} has joined, in {}", version.name());
            let reason =
                pair.serve(joining, socket, idle_timer, relay.expiry(expires_at)).await;
            tracing::info!(%tunnel, %channel, "the {role} has left: {reason}");
            drop(info);
        });
        Ok(response)
    }

    async fn find(&self, token: &Token) -> Result<TunnelToken, Problem> {
        let found = self.backend.find_token(token).await.map_err(unavailable)?;
        found.ok_or_else(|| forbidden("the token is unknown, or its tunnel is over"))
    }

    /// Checks that `token` may be used for this handshake. A token is not spent by use, but it is
    /// bound to the first client token that comes with it.
    async fn authorize(
        &self,
        token: &Token,
        mode: Mode,
        version: Version,
        client: Option<Token>,
    ) -> Result<TunnelToken, Problem> {
        let found = self.find(token).await?;
        if found.is_source != (mode == Mode::Source) {
            return Err(forbidden("the token is for the other mode"));
        }
        if version == Version::V1 && found.services.len() > 1 {
            return Err(bad_request("the tunnel has several services, which needs V2 or V3"));
        }
        let is_its_client = match (&found.client, client) {
            (None, None) => true,
            (None, Some(client)) => {
                self.backend.bind_token(token, &client).await.map_err(unavailable)?
            }
            (Some(bound), client) => client.is_some_and(|client| *bound == client.digest()),
        };
        is_its_client
            .then_some(found)
            .ok_or_else(|| forbidden("the token is bound to another client token"))
    }

    /// Returns when the clock reaches `end`. It sleeps in short steps, since the wall clock may
    /// jump.
    async fn expiry(&self, end: Timestamp) {
        loop {
            match self.backend.now().map_or(Duration::MAX, |now| end.since(now)) {
                Duration::ZERO => return,
                left => sleep(left.min(Duration::from_secs(5))).await,
            }
        }
    }
}

/// Checks the request's size and path, and reads the mode and the version that it asks for.
fn parse_request(request: &Request, info: &ConnectionInfo) -> Result<(Mode, Version), Problem> {
    let headers = request
        .headers()
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    if "GET  HTTP/1.1\r\n\r\n".len() + request.uri().to_string().len() + headers.sum::<usize>()
        > MAX_REQUEST_SIZE
    {
        return Err(Problem::new(
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "the request is over 4 KiB",
        ));
    }
    if info.path(request) != Some(PATH) {
        return Err(bad_request("the path must be /tunnel"));
    }
    let parameters = request.uri().query().unwrap_or_default().split('&');
    let named = at_most_one(
        parameters.filter_map(|pair| pair.strip_prefix(MODE_PARAMETER)?.strip_prefix('=')),
    )?;
    let mode =
        [Mode::Source, Mode::Destination].into_iter().find(|mode| Some(mode.name()) == named);
    let offered = || {
        header_values(request, "sec-websocket-protocol")
            .flat_map(|list| list.split(','))
            .map(str::trim)
    };
    let is_offered = |version: &Version| offered().any(|offer| offer == version.subprotocol());
    let version = Version::NEWEST_FIRST.into_iter().find(is_offered);
    Ok((
        mode.ok_or_else(|| bad_request("local-proxy-mode must be source or destination"))?,
        version.ok_or_else(|| {
            bad_request("the subprotocol must be aws.iot.securetunneling-1.0, -2.0 or -3.0")
        })?,
    ))
}

fn access_token(request: &Request) -> Result<Token, Problem> {
    let cookies = header_values(request, "cookie").flat_map(|list| list.split(';'));
    let cookies = cookies.filter_map(|cookie| cookie.trim().strip_prefix(COOKIE));
    let token = at_most_one(header_values(request, ACCESS_TOKEN).chain(cookies))?;
    let missing = || Problem::new(StatusCode::UNAUTHORIZED, "there is no access token");
    Token::new(token.ok_or_else(missing)?).map_err(bad_request)
}

fn header_values<'a>(request: &'a Request, name: &'static str) -> impl Iterator<Item = &'a str> {
    request.headers().get_all(name).iter().map(|value| value.to_str().unwrap_or_default())
}

/// Returns the one value, if there is any, and fails if there are several.
fn at_most_one<'a>(
    mut header_values: impl Iterator<Item = &'a str>,
) -> Result<Option<&'a str>, Problem> {
    match (header_values.next(), header_values.next()) {
        (first, None) => Ok(first),
        _ => Err(bad_request("a token or the mode is given twice")),
    }
}

fn bad_request(reason: &str) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, reason)
}

fn forbidden(reason: &str) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, reason)
}

fn unavailable(denial: Denial) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, denial)
}
