//! Why a request was not carried out, said in the reader's language.
//!
//! A refusal is a page of its own. When a script has sent the form, it takes the sentence from that
//! page and shows it in the form, so that nothing that was typed is lost.

use hyper::StatusCode;
use hyper::header::{self, HeaderValue};
use maud::html;

use super::layout;
use super::visit::Visit;
use crate::endpoint::EndpointError;
use crate::messenger::response::Response;
use crate::net::Problem;

pub(super) struct Refusal {
    status: StatusCode,
    /// Its message in the translations is `error-` and this.
    code: &'static str,
    /// How many minutes to wait, for a message that says so.
    minutes: u64,
}

impl Refusal {
    pub fn new(status: StatusCode, code: &'static str) -> Self {
        Self { status, code, minutes: 0 }
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "not-found")
    }

    pub fn too_many_guesses(minutes: u64) -> Self {
        Self { minutes, ..Self::new(StatusCode::TOO_MANY_REQUESTS, "guesses") }
    }

    /// Uses other words for one of the codes.
    pub fn instead_of(self, general: &str, exact: &'static str) -> Self {
        if self.code == general { Self { code: exact, ..self } } else { self }
    }

    pub fn page(self, visit: &Visit) -> Response {
        let words = visit.words;
        let body = html! {
            h1 { (words.get("error-title")) }
            p #refusal { (words.counting(&format!("error-{}", self.code), self.minutes)) }
            p { a.button href=(visit.url("/")) { (words.get("error-home")) } }
        };
        let mut response = layout::outside(visit, &words.get("error-title"), &body);
        *response.status_mut() = self.status;
        // Some of the request's body may be unread, so the connection cannot carry another.
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        response
    }
}

impl From<Problem> for Refusal {
    fn from(Problem { status, .. }: Problem) -> Self {
        let code = match status {
            StatusCode::UNAUTHORIZED => "signed-out",
            StatusCode::NOT_FOUND => "not-found",
            StatusCode::PAYLOAD_TOO_LARGE => "too-large",
            StatusCode::INSUFFICIENT_STORAGE => "full",
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => "busy",
            StatusCode::REQUEST_TIMEOUT => "cut",
            _ if status.is_server_error() => "failed",
            _ => "refused",
        };
        // A 401 would have to offer one of HTTP's own ways to sign in.
        Self::new(
            if status == StatusCode::UNAUTHORIZED { StatusCode::FORBIDDEN } else { status },
            code,
        )
    }
}

impl From<EndpointError> for Refusal {
    fn from(error: EndpointError) -> Self {
        let (code, general) = (error.code, Self::from(Problem::from(error)));
        Self { code: code.unwrap_or(general.code), ..general }
    }
}
