//! As much of gRPC as CogRPC needs: streams of messages over HTTP/2, and a status at the end.
//!
//! tonic copies each message that it sends, and keeps the buffer of each that it receives. With
//! cargo of 8 MiB, that is more than a router can spare.

use std::fmt::Display;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::{HeaderMap, Response, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

pub use crate::net::Body;
use crate::net::NetError;

pub const MEDIA_TYPE: &str = "application/grpc";
/// The size of the prefix of each message: a flag for compression, and the length.
const PREFIX_LEN: usize = 5;

/// The gRPC status codes that we give or act on.
pub mod code {
    pub const OK: u16 = 0;
    pub const UNKNOWN: u16 = 2;
    pub const INVALID_ARGUMENT: u16 = 3;
    pub const DEADLINE_EXCEEDED: u16 = 4;
    pub const PERMISSION_DENIED: u16 = 7;
    pub const OUT_OF_RANGE: u16 = 11;
    pub const UNIMPLEMENTED: u16 = 12;
    pub const INTERNAL: u16 = 13;
    pub const UNAVAILABLE: u16 = 14;
    pub const UNAUTHENTICATED: u16 = 16;
}

/// How a call ended. The message may be the other end's text, so it is not safe to log as it is.
#[derive(Clone, Debug, PartialEq)]
pub struct GrpcStatus {
    pub code: u16,
    pub message: String,
}

impl GrpcStatus {
    pub fn new(code: u16, message: impl Display) -> Self {
        Self { code, message: message.to_string() }
    }

    /// The code in plain words.
    pub fn name(&self) -> &'static str {
        let names = "done,cancelled,unknown fault,invalid argument,out of time,not found,already there,\
            not permitted,too large or no room,not ready,aborted,out of range,not implemented,\
            internal fault,unavailable,data lost,not authenticated";
        names.split(',').nth(self.code.into()).unwrap_or("unknown fault")
    }

    /// Fails if the headers end the call with anything but success.
    fn check(headers: &HeaderMap) -> Result<(), Self> {
        let Some(code) = headers.get("grpc-status") else { return Ok(()) };
        let code = code.to_str().ok().and_then(|code| code.parse().ok()).unwrap_or(code::UNKNOWN);
        let message = headers.get("grpc-message").map_or(&[][..], HeaderValue::as_bytes);
        let status = Self::new(code, percent_decode(message).decode_utf8_lossy());
        if code == code::OK { Ok(()) } else { Err(status) }
    }

    fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.insert("grpc-status", self.code.into());
        if !self.message.is_empty()
            && let Ok(message) =
                utf8_percent_encode(&self.message, NON_ALPHANUMERIC).to_string().parse()
        {
            headers.insert("grpc-message", message);
        }
        headers
    }

    /// Makes the response to a call that is refused before any message has been sent.
    pub fn into_response(self) -> Response<Body> {
        let mut response = response(Body::default());
        response.headers_mut().extend(self.headers());
        response
    }
}

/// A message that can be sent without copying what is large in it.
pub trait OutgoingMessage: Send + 'static {
    /// Returns the message's encoding in two parts: a short start, and the large rest.
    fn into_parts(self) -> (Vec<u8>, Bytes);
}

fn frames(message: impl OutgoingMessage) -> Vec<Frame<Bytes>> {
    let (start, rest) = message.into_parts();
    let length = u32::try_from(start.len() + rest.len()).unwrap_or(u32::MAX);
    let start = Bytes::from([&[0][..], &length.to_be_bytes(), &start].concat());
    [start, rest].into_iter().filter(|part| !part.is_empty()).map(Frame::data).collect()
}

fn body(frames: impl Stream<Item = Vec<Frame<Bytes>>> + Send + 'static) -> Body {
    StreamBody::new(frames.flat_map(stream::iter).map(Ok)).boxed_unsync()
}

fn response(body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    response
}

pub fn request_body(messages: impl Stream<Item = impl OutgoingMessage> + Send + 'static) -> Body {
    body(messages.map(frames))
}

/// Makes a response of a stream of messages. Each is asked for only when the connection has room
/// for it. The first error ends the call, with that status.
pub fn respond<M: OutgoingMessage>(
    messages: impl Stream<Item = Result<M, GrpcStatus>> + Send + 'static,
) -> Response<Body> {
    let messages = messages.chain(stream::iter([Err(GrpcStatus::new(code::OK, ""))])).boxed();
    response(body(stream::unfold(Some(messages), |messages| async {
        let mut messages = messages?;
        Some(match messages.next().await? {
            Ok(message) => (frames(message), Some(messages)),
            Err(status) => (vec![Frame::trailers(status.headers())], None),
        })
    })))
}

/// The messages that the other end sends.
pub struct IncomingMessages {
    body: Incoming,
    max_size: usize,
    /// What is left of the last HTTP/2 frame.
    unread: Bytes,
    /// The part of the prefix that has come, and once that is whole, the part of the message.
    partial: Vec<u8>,
    /// The message's size, which is known once its prefix is whole.
    size: Option<usize>,
}

impl IncomingMessages {
    pub fn new(body: Incoming, max_size: usize) -> Self {
        Self { body, max_size, unread: Bytes::new(), partial: Vec::new(), size: None }
    }

    /// Starts to read a response's messages, unless its head says that the call has failed.
    pub fn of_response(response: Response<Incoming>, max_size: usize) -> Result<Self, GrpcStatus> {
        GrpcStatus::check(response.headers())?;
        match response.status() {
            StatusCode::OK => Ok(Self::new(response.into_body(), max_size)),
            StatusCode::NOT_FOUND => {
                Err(GrpcStatus::new(code::UNIMPLEMENTED, "it has no such method"))
            }
            other => Err(GrpcStatus::new(code::UNKNOWN, format!("it answered {other}"))),
        }
    }

    /// Returns the next message, or `None` once the stream has ended without an error. The future
    /// may be dropped without losing anything.
    pub async fn next<M: prost::Message + Default>(&mut self) -> Result<Option<M>, GrpcStatus> {
        if self.next_size().await?.is_none() {
            return Ok(None);
        }
        self.fill().await?;
        self.size = None;
        let message = M::decode(Bytes::from(std::mem::take(&mut self.partial)));
        message.map(Some).map_err(|fault| GrpcStatus::new(code::INTERNAL, fault))
    }

    /// Like [`Self::next`], but it reads only as far as the message's size.
    pub async fn next_size(&mut self) -> Result<Option<usize>, GrpcStatus> {
        if self.size.is_none() && self.fill().await? {
            self.begin_message()?;
        }
        Ok(self.size)
    }

    /// Reads until the prefix is whole, or once that is, the message. Returns false if the stream has
    /// ended between two messages.
    async fn fill(&mut self) -> Result<bool, GrpcStatus> {
        let wanted = self.size.unwrap_or(PREFIX_LEN);
        loop {
            let missing = wanted - self.partial.len();
            self.partial.extend_from_slice(&self.unread.split_to(missing.min(self.unread.len())));
            if self.partial.len() == wanted {
                return Ok(true);
            }
            if !self.read().await? {
                let is_between = self.size.is_none() && self.partial.is_empty();
                let cut_short = || GrpcStatus::new(code::INTERNAL, "a message is cut short");
                return is_between.then_some(false).ok_or_else(cut_short);
            }
        }
    }

    fn begin_message(&mut self) -> Result<(), GrpcStatus> {
        let [0, a, b, c, d] = self.partial[..] else {
            return Err(GrpcStatus::new(code::INTERNAL, "a message is compressed"));
        };
        let (size, limit) = (u32::from_be_bytes([a, b, c, d]) as usize, self.max_size);
        if size > limit {
            return Err(GrpcStatus::new(
                code::OUT_OF_RANGE,
                format!("a message is over {limit} bytes"),
            ));
        }
        (self.size, self.partial) = (Some(size), Vec::with_capacity(size));
        Ok(())
    }

    /// Reads one more HTTP/2 frame. Returns false at the end of the stream.
    async fn read(&mut self) -> Result<bool, GrpcStatus> {
        let broken =
            |error: hyper::Error| GrpcStatus::new(code::UNAVAILABLE, NetError::caused_by(&error));
        let Some(frame) = self.body.frame().await.transpose().map_err(broken)? else {
            return Ok(false);
        };
        frame.trailers_ref().map(GrpcStatus::check).transpose()?;
        self.unread = frame.into_data().unwrap_or_default();
        Ok(true)
    }
}
