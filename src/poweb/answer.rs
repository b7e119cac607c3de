//! The HTTP status, and the response, for each way of saying no.

use std::fmt::Display;
use std::io::ErrorKind;

use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};

use crate::gateway::{Cause, Denial};
use crate::net::UploadError;
use crate::net::http::{Response, response};

/// An error response.
#[derive(Debug)]
pub(super) struct Problem {
    pub status: StatusCode,
    pub reason: String,
    headers: Vec<(HeaderName, &'static str)>,
}

impl Problem {
    pub fn new(status: StatusCode, reason: impl Display) -> Self {
        let problem = Self { status, reason: reason.to_string(), headers: Vec::new() };
        match status {
            StatusCode::INSUFFICIENT_STORAGE => problem.with(header::RETRY_AFTER, "60"),
            _ if status.is_server_error() => problem.with(header::RETRY_AFTER, "5"),
            _ => problem,
        }
    }

    pub fn with(mut self, name: HeaderName, value: &'static str) -> Self {
        self.headers.push((name, value));
        self
    }

    /// The published clients show the `message` of a JSON body to their users.
    pub fn into_response(self) -> Response {
        let body = serde_json::json!({ "message": self.reason }).to_string();
        let mut response = response(self.status, "application/json", body);
        // Some of the request's body may be unread, so the connection cannot carry another.
        for (name, value) in self.headers.into_iter().chain([(header::CONNECTION, "close")]) {
            response.headers_mut().append(name, HeaderValue::from_static(value));
        }
        response
    }
}

impl From<Denial> for Problem {
    fn from(denial: Denial) -> Self {
        let status = match denial.cause {
            Cause::Malformed => StatusCode::BAD_REQUEST,
            Cause::Forbidden => StatusCode::FORBIDDEN,
            Cause::Invalid => StatusCode::UNPROCESSABLE_ENTITY,
            Cause::Full => StatusCode::INSUFFICIENT_STORAGE,
            Cause::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Cause::Failed => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, denial.reason)
    }
}

impl From<UploadError> for Problem {
    fn from(error: UploadError) -> Self {
        let status = match &error {
            UploadError::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            UploadError::TooSlow => StatusCode::REQUEST_TIMEOUT,
            UploadError::Broken => StatusCode::BAD_REQUEST,
            UploadError::Busy => StatusCode::SERVICE_UNAVAILABLE,
            UploadError::Spool(fault) => match fault.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                    StatusCode::INSUFFICIENT_STORAGE
                }
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            },
        };
        Self::new(status, error)
    }
}
