//! Answering a neighbour's requests.

use std::sync::Arc;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::{Method, StatusCode};

use super::link::Link;
use super::path;
use crate::message::MAX_PARCEL_SIZE;
use crate::net::http::{self, Request, Response};
use crate::net::{Problem, Uploader};

pub(super) async fn answer(link: Arc<Link>, request: Request) -> Response {
    let is_carrier = link.gateway.carrier.is_on();
    let answered = match request.uri().path() {
        _ if request.method() != Method::POST => Err(Problem::wrong_method("POST")),
        path::PARCELS => link.take_parcel(request).await,
        path::OFFERS if is_carrier => link.answer_offer(request).await,
        path::CARRIED if is_carrier => link.take_carried(request).await,
        _ => Err(Problem::new(StatusCode::NOT_FOUND, "this home takes no such request")),
    };
    answered.unwrap_or_else(|problem| {
        if problem.is_disk_fault {
            link.gateway.health.note_write_fault(&problem.reason);
        }
        tracing::debug!(neighbour = %link.anchor, "refused a request: {}", problem.reason);
        let mut response = problem.into_response();
        // HTTP/2 has no such header, and needs none to leave a body unread.
        response.headers_mut().remove(hyper::header::CONNECTION);
        response
    })
}

impl Link {
    async fn take_parcel(&self, request: Request) -> Result<Response, Problem> {
        self.gateway.time.check_ready()?;
        let (body, uploader) = (request.into_body(), Uploader::Node(self.anchor));
        let parcel = self.uploads.receive(body, MAX_PARCEL_SIZE, uploader).await?;
        self.gateway.admission.receive_from_neighbour(self.anchor, parcel).await?;
        Ok(http::accepted())
    }

    pub(super) async fn read_body(&self, body: Incoming, limit: usize) -> Result<Bytes, Problem> {
        Ok(self.uploads.receive_in_memory(body, limit, Uploader::Node(self.anchor)).await?)
    }
}
