//! Builds responses, whose bodies are either whole or made piece by piece, and gives each of the
//! endpoint's errors its status.

use std::io;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{self, HeaderValue};
use serde::Serialize;

use crate::endpoint::{EndpointError, ErrorKind};
use crate::net::Problem;
use crate::net::http::{self, WholeBody};

pub(super) const JSON: &str = "application/json";
/// The type of whatever a contact has sent. No browser shows or runs it.
pub(super) const BINARY: &str = "application/octet-stream";

pub(super) type Body = UnsyncBoxBody<Bytes, io::Error>;
pub(super) type Response = hyper::Response<Body>;

/// Makes a body piece by piece. It is asked for a piece only when the client has taken most of the
/// last one, and is dropped when the client goes.
pub(super) trait Source: Send + 'static {
    /// Returns `None` at the end of the body.
    fn next_piece(&mut self) -> impl Future<Output = Result<Option<Bytes>, Problem>> + Send;
}

fn boxed(body: WholeBody) -> Body {
    body.map_err(|never| match never {}).boxed_unsync()
}

pub(super) fn whole(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Bytes>,
) -> Response {
    http::response(status, content_type, body).map(boxed)
}

pub(super) fn json(status: StatusCode, value: &impl Serialize) -> Result<Response, Problem> {
    let mut body = Vec::new();
    write_json(&mut body, value)?;
    body.push(b'\n');
    Ok(whole(status, JSON, body))
}

/// Appends `value` as one line of JSON, with no line break at its end.
pub(super) fn write_json(output: &mut Vec<u8>, value: &impl Serialize) -> Result<(), Problem> {
    Ok(serde_json::to_writer(output, value).map_err(|error| ErrorKind::Failed.because(error))?)
}

pub(super) fn no_content() -> Response {
    let mut response = Response::new(Body::default());
    *response.status_mut() = StatusCode::NO_CONTENT;
    response
}

/// Takes the first piece before it answers, so that a failure there still gets its own status. A
/// later failure cuts the connection, so that the client cannot take a part for the whole.
pub(super) async fn streamed(
    content_type: &'static str,
    mut source: impl Source,
) -> Result<Response, Problem> {
    let Some(first) = source.next_piece().await? else {
        return Ok(whole(StatusCode::OK, content_type, ""));
    };
    let rest = stream::try_unfold(source, |mut source| async {
        let piece = source.next_piece().await.or(Err(io::ErrorKind::Interrupted))?;
        Ok(piece.map(|piece| (piece, source)))
    });
    let frames = stream::iter([Ok(first)]).chain(rest).map_ok(Frame::data);
    Ok(whole(StatusCode::OK, content_type, "").map(|_| Body::new(StreamBody::new(frames))))
}

pub(super) fn refusal(problem: Problem) -> Response {
    problem.into_response().map(boxed)
}

pub(super) fn bad_request(reason: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, reason)
}

/// Makes a header's value from text that is known to be printable ASCII.
pub(super) fn header_value(text: String) -> Result<HeaderValue, Problem> {
    Ok(HeaderValue::try_from(text).map_err(|error| ErrorKind::Failed.because(error))?)
}

impl From<EndpointError> for Problem {
    /// A failure of our own is also logged. Only such an error's message is free of names.
    fn from(error: EndpointError) -> Self {
        let status = match error.kind {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Conflict => StatusCode::CONFLICT,
            ErrorKind::Unauthorized => {
                let problem = Self::new(StatusCode::UNAUTHORIZED, error);
                return problem.with(header::WWW_AUTHENTICATE, "Bearer");
            }
            ErrorKind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            ErrorKind::TimedOut => StatusCode::GATEWAY_TIMEOUT,
            ErrorKind::Full => StatusCode::INSUFFICIENT_STORAGE,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Failed => {
                tracing::warn!("a request for messages failed: {error}");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        Self::new(status, error)
    }
}
