//! Sends HTTP requests on one connection, and bounds the size of each response and the wait for it.
//!
//! It speaks HTTP/1.1, and also HTTP/2 to DNS resolvers.

use std::fmt;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::{http1, http2};
use hyper::{HeaderMap, StatusCode, header};
use hyper_util::rt::{TokioExecutor, TokioIo};
use jiff::fmt::rfc2822::DateTimeParser;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::clock::Timestamp;
use crate::config::Authority;
use crate::net::stream::MIN_RATE;
use crate::net::{NetError, Stream};
use crate::text_file::harmless;

const MAX_HEAD_SIZE: usize = 64 << 10;
const MAX_ANSWER_SIZE: usize = 64 << 10;
/// The initial flow-control window of HTTP/2.
const INITIAL_WINDOW: u32 = 65_535;
/// How long to wait for a response, in addition to the time that the request's body needs on a slow
/// link.
pub(super) const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

/// The body of a POST request. It can be read more than once, since a redirect or a second
/// connection needs it again.
pub trait Content: Sync {
    fn size(&self) -> usize;
    fn pieces(&self) -> BoxStream<'static, io::Result<Bytes>>;
}

impl Content for Bytes {
    fn size(&self) -> usize {
        self.len()
    }

    fn pieces(&self) -> BoxStream<'static, io::Result<Bytes>> {
        stream::iter([Ok(self.clone())]).boxed()
    }
}

/// The headers and the body of a POST request.
#[derive(Clone, Copy)]
pub struct Post<'a> {
    pub headers: &'a [(header::HeaderName, &'a str)],
    pub content: &'a dyn Content,
}

impl Post<'_> {
    /// Completes a request that has its method and target, has it sent, and reads the answer.
    pub async fn exchange<F>(
        self,
        request: hyper::http::request::Builder,
        send: impl FnOnce(hyper::Request<Body>) -> F,
    ) -> Result<Answer, NetError>
    where
        F: Future<Output = Result<hyper::Response<Incoming>, NetError>>,
    {
        let Self { headers, content } = self;
        let request = request.header(header::CONTENT_LENGTH, content.size());
        let request =
            headers.iter().fold(request, |request, (name, text)| request.header(name, *text));
        let body = StreamBody::new(content.pieces().map_ok(Frame::data)).boxed_unsync();
        let request = request.body(body).map_err(NetError::new)?;

        let time_limit = RESPONSE_TIMEOUT + Duration::from_secs(content.size() as u64) / MIN_RATE;
        let late = |_| NetError::new(format!("there was no answer in {} s", time_limit.as_secs()));
        Ok(Answer::read(timeout(time_limit, send(request)).await.map_err(late)??).await)
    }
}

/// An HTTP response, with as much of its body as arrived within the limits of size and time.
#[derive(Debug)]
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Answer {
    pub(super) async fn read(response: hyper::Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        Self { status: head.status, headers: head.headers, body: read_bounded(body).await }
    }

    /// What the server's clock said, if it has told.
    pub fn date(&self) -> Option<Timestamp> {
        let date = DateTimeParser::new().parse_timestamp(self.headers.get(header::DATE)?).ok()?;
        Some(Timestamp::from_unix(date.as_second()))
    }
}

impl fmt::Display for Answer {
    /// Shows the status, and the reason that the body gave as JSON or as plain text.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let json: serde_json::Value = serde_json::from_slice(&self.body).unwrap_or_default();
        let text = json["message"].as_str().map_or(String::from_utf8_lossy(&self.body), Into::into);
        match harmless(&text, 200) {
            reason if reason.is_empty() || reason.starts_with('<') => write!(f, "{}", self.status),
            reason => write!(f, "{} ({reason})", self.status),
        }
    }
}

/// One HTTP connection to a server. The connection closes when this is dropped.
pub(super) struct HttpConnection {
    sender: RequestSender,
    _driver: AbortOnDropHandle<hyper::Result<()>>,
}

enum RequestSender {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

impl HttpConnection {
    pub async fn start(stream: Box<dyn Stream>) -> Result<Self, NetError> {
        let mut http = http1::Builder::new();
        let handshake = http.max_buf_size(MAX_HEAD_SIZE).handshake(TokioIo::new(stream));
        let (sender, driver) = handshake.await.map_err(NetError::new)?;
        let driver = tokio::spawn(driver.with_upgrades());
        Ok(Self { sender: RequestSender::Http1(sender), _driver: AbortOnDropHandle::new(driver) })
    }

    pub async fn start_http2(stream: Box<dyn Stream>) -> Result<Self, NetError> {
        let (sender, driver) = handshake_http2(stream, INITIAL_WINDOW).await?;
        Ok(Self { sender: RequestSender::Http2(sender), _driver: driver })
    }

    pub fn is_closed(&self) -> bool {
        match &self.sender {
            RequestSender::Http1(sender) => sender.is_closed(),
            RequestSender::Http2(sender) => sender.is_closed(),
        }
    }

    pub async fn send(
        &mut self,
        request: hyper::Request<Body>,
    ) -> Result<hyper::Response<Incoming>, NetError> {
        let response = match &mut self.sender {
            RequestSender::Http1(sender) => {
                sender.ready().await.map_err(|error| NetError::caused_by(&error))?;
                sender.send_request(request).await
            }
            RequestSender::Http2(sender) => sender.send_request(request).await,
        };
        response.map_err(|error| NetError::caused_by(&error))
    }

    pub async fn post(
        &mut self,
        to: &Authority,
        path: &str,
        post: Post<'_>,
    ) -> Result<Answer, NetError> {
        let request = match self.sender {
            RequestSender::Http1(_) => {
                hyper::Request::post(path).header(header::HOST, to.as_host_header())
            }
            RequestSender::Http2(_) => {
                hyper::Request::post(format!("https://{}{path}", to.as_host_header()))
            }
        };
        post.exchange(request, |request| self.send(request)).await
    }
}

/// Makes one request of any method, on a connection of its own.
#[cfg(feature = "acme")]
pub async fn request_once(
    dialer: &super::Dialer,
    method: hyper::Method,
    url: &crate::config::HttpsUrl,
    headers: &[(header::HeaderName, &str)],
    body: Bytes,
) -> Result<Answer, NetError> {
    let mut connection = HttpConnection::start(dialer.open(&url.authority).await?).await?;
    let request = hyper::Request::builder().method(method).uri(&url.path);
    let request = request.header(header::HOST, url.authority.as_host_header());
    let answer = Post { headers, content: &body }.exchange(request, |it| connection.send(it)).await;
    answer.map_err(|error| error.about(&url.authority))
}

/// Starts HTTP/2 on `stream`. The connection lasts as long as the returned task handle does.
/// `window` is how many bytes the server may send ahead of our reading.
pub async fn handshake_http2(
    stream: Box<dyn Stream>,
    window: u32,
) -> Result<(http2::SendRequest<Body>, AbortOnDropHandle<hyper::Result<()>>), NetError> {
    let mut http = http2::Builder::new(TokioExecutor::new());
    http.initial_stream_window_size(window).initial_connection_window_size(window);
    let handshake = http.handshake(TokioIo::new(stream));
    let (sender, driver) = handshake.await.map_err(|error| NetError::caused_by(&error))?;
    Ok((sender, AbortOnDropHandle::new(tokio::spawn(driver))))
}

/// Reads as much of `body` as arrives within the limits. The response's status counts whatever
/// happens to its body, so a failure here only cuts the body short.
async fn read_bounded(mut body: Incoming) -> Bytes {
    let mut bytes = Vec::new();
    let read = async {
        while bytes.len() < MAX_ANSWER_SIZE
            && let Some(Ok(frame)) = body.frame().await
        {
            bytes.extend(frame.into_data().unwrap_or_default());
        }
    };
    timeout(RESPONSE_TIMEOUT, read).await.ok();
    bytes.into()
}
