//! HTTP/2 on a connection whose handshake is done, at the end that sends and at the end that receives.

use std::convert::Infallible;
use std::time::Duration;

use hyper::client::conn::http2::{self as client, SendRequest};
use hyper::server::conn::http2 as server;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio_util::sync::CancellationToken;

use crate::clock::HOUR;
use crate::net::http::{Request, Response};
use crate::net::{Answer, Body, IdleTimer, NetError, Post, Stream};

const PING_INTERVAL: Duration = Duration::from_secs(5);
/// A connection on which nothing has come for this long is dead. Anything that comes counts, since on
/// a slow link a ping may wait for long behind a parcel.
const MAX_SILENCE: Duration = Duration::from_secs(20);
/// This leaves room beside the parcels that a sender has in flight.
const MAX_REQUESTS: u32 = 8;
/// How much of one request may be sent ahead of our reading. The connection's window has room for
/// every request's, so one that has to wait holds up no other.
const REQUEST_WINDOW: u32 = 64 << 10;
/// Both ends know whom they are talking to, so a request names no real host.
const ORIGIN: &str = "https://neighbour.invalid";

/// A connection on which we make the requests.
#[derive(Clone)]
pub(super) struct Outgoing {
    requests: SendRequest<Body>,
    /// Cancelling it ends the connection, and it is cancelled when the connection ends.
    pub closed: CancellationToken,
}

impl Outgoing {
    /// Also gives the future that drives the connection, and that returns when it has ended.
    pub async fn start(
        stream: Box<dyn Stream>,
    ) -> Result<(Self, impl Future<Output = ()>), NetError> {
        let (idle_timer, stream) = IdleTimer::watch_reads(stream);
        let mut http = client::Builder::new(TokioExecutor::new());
        http.timer(TokioTimer::new()).keep_alive_interval(PING_INTERVAL).keep_alive_timeout(HOUR);
        http.keep_alive_while_idle(true).max_send_buf_size(REQUEST_WINDOW as usize);
        http.initial_stream_window_size(REQUEST_WINDOW)
            .initial_connection_window_size(REQUEST_WINDOW);
        let (requests, connection) =
            http.handshake(TokioIo::new(stream)).await.map_err(NetError::new)?;
        let driver = async move {
            tokio::select! {
                _ = connection => {}
                () = idle_timer.until_idle(MAX_SILENCE) => {}
            }
        };
        Ok((Self { requests, closed: CancellationToken::new() }, driver))
    }

    pub async fn post(mut self, path: &str, post: Post<'_>) -> Result<Answer, NetError> {
        let send = async |request| {
            self.requests.send_request(request).await.map_err(|error| NetError::caused_by(&error))
        };
        let exchange = post.exchange(hyper::Request::post(format!("{ORIGIN}{path}")), send);
        let answer = self.closed.run_until_cancelled(exchange).await;
        answer.unwrap_or_else(|| Err(NetError::new("the connection has ended")))
    }
}

/// Answers the requests on a connection, until it ends.
pub(super) async fn serve<F>(stream: Box<dyn Stream>, answer: impl Fn(Request) -> F)
where
    F: Future<Output = Response> + Send + 'static,
{
    let (idle_timer, stream) = IdleTimer::watch_reads(stream);
    let service = service_fn(move |request| {
        let response = answer(request);
        async { Ok::<_, Infallible>(response.await) }
    });
    let mut http = server::Builder::new(TokioExecutor::new());
    http.max_concurrent_streams(MAX_REQUESTS).max_header_list_size(4 << 10);
    http.initial_stream_window_size(REQUEST_WINDOW);
    http.initial_connection_window_size(REQUEST_WINDOW * MAX_REQUESTS);
    tokio::select! {
        _ = http.serve_connection(TokioIo::new(stream), service) => {}
        () = idle_timer.until_idle(MAX_SILENCE) => {}
    }
}
