//! HTTP error responses.

use std::fmt::Display;
use std::io::ErrorKind;

use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};

use super::UploadError;
use super::http::{Request, Response, response};

/// A refusal of an HTTP request, which [`Self::into_response`] turns into a response.
#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    pub reason: String,
    /// Whether an upload could not be written to the data folder, although there is room.
    pub is_disk_fault: bool,
    /// How many seconds the client should wait, if the same request may succeed later.
    pub retry_after: Option<u16>,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Problem {
    pub fn new(status: StatusCode, reason: impl Display) -> Self {
        let retry_after = match status {
            StatusCode::INSUFFICIENT_STORAGE | StatusCode::TOO_MANY_REQUESTS => Some(60),
            _ if status.is_server_error() || status == StatusCode::REQUEST_TIMEOUT => Some(5),
            _ => None,
        };
        let reason = reason.to_string();
        Self { status, reason, is_disk_fault: false, retry_after, headers: Vec::new() }
    }

    /// Fails with `status` unless the request's content type is `wanted`.
    pub fn check_type(request: &Request, wanted: &str, status: StatusCode) -> Result<(), Self> {
        let given =
            request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let essence = given.and_then(|given| given.split(';').next()).unwrap_or_default();
        let is_wanted = essence.trim().eq_ignore_ascii_case(wanted);
        is_wanted
            .then_some(())
            .ok_or_else(|| Self::new(status, format!("the content type must be {wanted}")))
    }

    pub fn wrong_method(allowed: &'static str) -> Self {
        let reason = format!("this endpoint takes only {allowed}");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, reason).with(header::ALLOW, allowed)
    }

    pub fn with(self, name: HeaderName, value: &'static str) -> Self {
        self.with_value(name, HeaderValue::from_static(value))
    }

    pub fn with_value(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.push((name, value));
        self
    }

    /// Builds the response. Its body is JSON with a `message`, which the published Awala clients
    /// show to their users.
    pub fn into_response(self) -> Response {
        let body = serde_json::json!({ "message": self.reason }).to_string();
        let mut response = response(self.status, "application/json", body);
        if let Some(seconds) = self.retry_after {
            response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
        }
        // Some of the request's body may be unread, so the connection cannot carry another.
        for (name, value) in self.with(header::CONNECTION, "close").headers {
            response.headers_mut().append(name, value);
        }
        response
    }
}

impl From<UploadError> for Problem {
    fn from(error: UploadError) -> Self {
        let status = match &error {
            UploadError::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            UploadError::TooSlow | UploadError::CutShort => StatusCode::REQUEST_TIMEOUT,
            UploadError::Broken => StatusCode::BAD_REQUEST,
            UploadError::Busy => StatusCode::SERVICE_UNAVAILABLE,
            UploadError::Spool(fault) => match fault.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                    StatusCode::INSUFFICIENT_STORAGE
                }
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            },
        };
        Self {
            is_disk_fault: status == StatusCode::INTERNAL_SERVER_ERROR,
            ..Self::new(status, error)
        }
    }
}
