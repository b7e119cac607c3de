//! The HTTP API, which does for one account what the commands do. `openapi.json` describes it.
//!
//! A request is matched in `routes`, and its token is checked in `caller`. This file then performs
//! the simple operations itself. Those that read a body are in `uploads`, and the two that stream
//! messages are in `listing` and `events`.

mod caller;
mod events;
mod listing;
mod routes;
mod uploads;

use std::sync::Arc;

use hyper::body::{Body, Incoming};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use serde::Serialize;

use super::download;
use super::places::Places;
use super::query::{self, Query};
use super::response::{self, BINARY, JSON, Response, bad_request, header_value, json, no_content};
use crate::clock::{HOUR, MINUTE};
use crate::endpoint::{
    DEFAULT_INVITATION_LIFETIME, Endpoint, InvitationRequest, MAX_INVITATION_LIFETIME,
};
use crate::net::Problem;
use crate::net::http::{ConnectionInfo, Request};
use caller::Caller;
use routes::Operation;

const DESCRIPTION: &str = include_str!("openapi.json");
/// A page of messages is cut off once it has this much JSON, and the rest of it is read again
/// later. So a client that stops reading holds little memory.
const PIECE_SIZE: usize = 64 << 10;

pub(super) struct Api {
    endpoint: Arc<Endpoint>,
    places: Arc<Places>,
}

/// A request that has been routed and authenticated, and whose body has not been read.
struct Call {
    caller: Caller,
    /// The name or the id in the path, if the route has one.
    subject: String,
    query: Query,
    head: Parts,
    body: Incoming,
}

#[derive(Serialize)]
struct Pong {
    round_trip_ms: f64,
}

impl Api {
    pub fn new(endpoint: Arc<Endpoint>, places: Arc<Places>) -> Arc<Self> {
        Arc::new(Self { endpoint, places })
    }

    pub async fn answer(
        self: Arc<Self>,
        request: Request,
        info: Arc<ConnectionInfo>,
    ) -> Result<Response, Problem> {
        let (route, subject) = routes::find(request.method(), info.path(&request))?;
        let Some(operation) = route.operation else {
            return Ok(response::whole(StatusCode::OK, JSON, DESCRIPTION));
        };
        let caller = Caller::authenticate(self.endpoint.clone(), request.headers()).await?;
        let subject = query::decode(subject)?;
        let query = Query::parse(request.uri().query().unwrap_or_default(), route.parameters)?;
        let (head, body) = request.into_parts();
        if !operation.takes_body() && body.size_hint().lower() > 0 {
            return Err(bad_request("this request takes no body; its options go in the URL"));
        }

        let is_change = route.method != Method::GET && operation != Operation::Ping;
        let places = self.places.clone();
        let work = Box::pin(async move {
            // The connection counts against the limits until the work is done.
            let _connection = info;
            self.perform(operation, Call { caller, subject, query, head, body }).await
        });
        if is_change { places.to_the_end(work).await? } else { work.await }
    }

    async fn perform(&self, operation: Operation, call: Call) -> Result<Response, Problem> {
        const OK: StatusCode = StatusCode::OK;
        let (endpoint, access, subject) = (&self.endpoint, &call.caller.access, &call.subject);
        match operation {
            Operation::GetAccount => json(OK, &endpoint.account(access).await?),
            Operation::GetPublicKey => {
                let pem = endpoint.public_key_pem(access).await?;
                Ok(response::whole(OK, "application/x-pem-file", pem))
            }
            Operation::Seal => uploads::seal(call).await,
            Operation::ListTokens => json(OK, &endpoint.tokens(access).await?),
            Operation::RevokeToken => {
                endpoint.revoke_token(access, subject).await?;
                Ok(no_content())
            }
            Operation::ListContacts => json(OK, &endpoint.contacts(access).await?),
            Operation::AddContact => uploads::add_contact(self, call).await,
            Operation::RemoveContact => {
                endpoint.remove_contact(access, subject).await?;
                Ok(no_content())
            }
            Operation::Invite => self.invite(call).await,
            Operation::ExportAuthorization => self.export_authorization(call).await,
            Operation::Block => json(OK, &endpoint.block(access, subject).await?),
            Operation::Unblock => json(OK, &endpoint.unblock(access, subject).await?),
            Operation::Ping => self.ping(call).await,
            Operation::Send => uploads::send(self, call).await,
            Operation::ListMessages => listing::serve(self, call).await,
            Operation::GetMessage => json(OK, &endpoint.message(access, subject).await?),
            Operation::DeleteMessage => {
                endpoint.delete_messages(access, std::slice::from_ref(subject)).await?;
                Ok(no_content())
            }
            Operation::GetFile => {
                download::serve(endpoint.open_content(access, subject).await?, &call.head).await
            }
            Operation::FollowEvents => events::serve(self, call).await,
        }
    }

    async fn invite(&self, call: Call) -> Result<Response, Problem> {
        let lifetime = call.query.seconds("lifetime", MAX_INVITATION_LIFETIME)?;
        let request = InvitationRequest {
            name: call.subject,
            lifetime: lifetime.unwrap_or(DEFAULT_INVITATION_LIFETIME),
            again: call.query.flag("again")?,
        };
        json(StatusCode::CREATED, &self.endpoint.invite(&call.caller.access, request).await?)
    }

    async fn export_authorization(&self, call: Call) -> Result<Response, Problem> {
        let made = self.endpoint.export_authorization(&call.caller.access, &call.subject).await?;
        let mut response = response::whole(StatusCode::OK, BINARY, made.der);
        let headers = response.headers_mut();
        headers.insert("awalad-expires-at", header_value(made.expires_at.to_string())?);
        headers.insert("awalad-local-only", header_value(made.local_only.to_string())?);
        Ok(response)
    }

    async fn ping(&self, call: Call) -> Result<Response, Problem> {
        let timeout = call.query.seconds("timeout", HOUR)?.unwrap_or(MINUTE);
        let _place = self.places.to_wait(&call.caller.access)?;
        let ping = self.endpoint.ping(&call.caller.access, &call.subject, timeout);
        let round_trip = self.places.unless_stopping(ping).await??;
        json(
            StatusCode::OK,
            &Pong { round_trip_ms: (round_trip.as_secs_f64() * 1e4).round() / 10.0 },
        )
    }
}

#[cfg(test)]
mod tests;
