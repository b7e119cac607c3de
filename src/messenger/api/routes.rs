//! The table of the API's routes. A test holds `openapi.json` to it.

use hyper::{Method, StatusCode, header};

use crate::messenger::response::header_value;
use crate::net::Problem;

/// What a request asks for. `openapi.json` has these names too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    GetAccount,
    GetPublicKey,
    Seal,
    ListTokens,
    RevokeToken,
    ListContacts,
    AddContact,
    RemoveContact,
    Invite,
    ExportAuthorization,
    Block,
    Unblock,
    Ping,
    Send,
    ListMessages,
    GetMessage,
    DeleteMessage,
    GetFile,
    FollowEvents,
}

impl Operation {
    pub fn takes_body(self) -> bool {
        matches!(self, Self::Seal | Self::AddContact | Self::Send)
    }
}

pub(super) struct Route {
    pub method: &'static str,
    /// It has at most one variable segment, which is in braces.
    pub path: &'static str,
    /// The names that its query may have.
    pub parameters: &'static [&'static str],
    /// It is absent for the API's description, which concerns no account.
    pub operation: Option<Operation>,
}

const fn route(
    method: &'static str,
    path: &'static str,
    parameters: &'static [&'static str],
    operation: Operation,
) -> Route {
    Route { method, path, parameters, operation: Some(operation) }
}

pub(super) static ROUTES: [Route; 20] = [
    Route { method: "GET", path: "/openapi.json", parameters: &[], operation: None },
    route("GET", "/account", &[], Operation::GetAccount),
    route("GET", "/account/key", &[], Operation::GetPublicKey),
    route("POST", "/account/seal", &[], Operation::Seal),
    route("GET", "/tokens", &[], Operation::ListTokens),
    route("DELETE", "/tokens/{id}", &[], Operation::RevokeToken),
    route("GET", "/contacts", &[], Operation::ListContacts),
    route("POST", "/contacts/{name}", &[], Operation::AddContact),
    route("DELETE", "/contacts/{name}", &[], Operation::RemoveContact),
    route("POST", "/contacts/{name}/invitation", &["lifetime", "again"], Operation::Invite),
    route("POST", "/contacts/{name}/authorization", &[], Operation::ExportAuthorization),
    route("POST", "/contacts/{name}/block", &[], Operation::Block),
    route("POST", "/contacts/{name}/unblock", &[], Operation::Unblock),
    route("POST", "/contacts/{name}/ping", &["timeout"], Operation::Ping),
    route(
        "POST",
        "/contacts/{name}/messages",
        &["filename", "text", "type", "ttl"],
        Operation::Send,
    ),
    route("GET", "/messages", &["with", "after", "wait", "limit"], Operation::ListMessages),
    route("GET", "/messages/{id}", &[], Operation::GetMessage),
    route("DELETE", "/messages/{id}", &[], Operation::DeleteMessage),
    route("GET", "/messages/{id}/file", &[], Operation::GetFile),
    route("GET", "/events", &[], Operation::FollowEvents),
];

/// Returns the route for a request, and the variable segment of its path, still encoded. `path` is
/// what follows the listener's prefix.
pub(super) fn find<'a>(
    method: &Method,
    path: Option<&'a str>,
) -> Result<(&'static Route, &'a str), Problem> {
    let path = path.and_then(|path| path.strip_prefix("/api/v1")).unwrap_or_default();
    let method = if method == Method::HEAD { "GET" } else { method.as_str() };
    let mut allowed = Vec::new();
    for route in &ROUTES {
        match route.variable_in(path) {
            Some(variable) if route.method == method => return Ok((route, variable)),
            Some(_) if route.method == "GET" => allowed.push("GET, HEAD"),
            Some(_) => allowed.push(route.method),
            None => {}
        }
    }
    if allowed.is_empty() {
        let reason = "there is no such path; /api/v1/openapi.json lists them all";
        return Err(Problem::new(StatusCode::NOT_FOUND, reason));
    }
    let allowed = allowed.join(", ");
    let reason = format!("this path takes only {allowed}");
    Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, reason)
        .with_value(header::ALLOW, header_value(allowed)?))
}

impl Route {
    /// Returns `None` if `path` is not this route's, and an empty text if it has no variable.
    fn variable_in<'a>(&self, path: &'a str) -> Option<&'a str> {
        let Some((before, rest)) = self.path.split_once('{') else {
            return (path == self.path).then_some("");
        };
        let variable = path.strip_prefix(before)?.strip_suffix(rest.split_once('}')?.1)?;
        (!variable.is_empty() && !variable.contains('/')).then_some(variable)
    }
}
