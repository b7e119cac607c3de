//! The PoHTTP server, which takes parcels from any host on the Internet.

use std::sync::Arc;

use hyper::{Method, StatusCode};

use crate::gateway::{Cause, Denial, Gateway};
use crate::message::{MAX_PARCEL_SIZE, PARCEL_MEDIA_TYPE};
use crate::net::http::{ConnectionInfo, Request, Response, accepted};
use crate::net::{Problem, Uploader, Uploads, check_size, host_of};

pub struct PohttpServer {
    pub gateway: Arc<Gateway>,
    pub uploads: Arc<Uploads>,
}

impl PohttpServer {
    /// Answers one request. A 202 means that the parcel is stored.
    pub async fn answer(
        &self,
        request: Request,
        info: &ConnectionInfo,
    ) -> Result<Response, Problem> {
        self.take_parcel(request, info).await.map_err(|mut problem| {
            // Deployed senders discard a parcel after any 4xx, even one that says to try again.
            if problem.retry_after.is_some() && problem.status.is_client_error() {
                problem.status = StatusCode::SERVICE_UNAVAILABLE;
            }
            problem
        })
    }

    async fn take_parcel(
        &self,
        request: Request,
        info: &ConnectionInfo,
    ) -> Result<Response, Problem> {
        if request.method() != Method::POST {
            return Err(Problem::wrong_method("POST"));
        }
        check_size(request.body(), MAX_PARCEL_SIZE)?;
        Problem::check_type(&request, PARCEL_MEDIA_TYPE, StatusCode::UNSUPPORTED_MEDIA_TYPE)?;
        self.gateway.time.check_ready().map_err(problem)?;
        let uploader = Uploader::Host(host_of(info.peer.ip()).unwrap_or(info.peer.ip()));
        let parcel = self.uploads.receive(request.into_body(), MAX_PARCEL_SIZE, uploader).await?;
        self.gateway.admission.receive(parcel).await.map_err(problem)?;
        Ok(accepted())
    }
}

/// Gives the gateway's refusal its usual HTTP status. `answer` then turns a 429 into a 503.
fn problem(denial: Denial) -> Problem {
    let status = match denial.cause {
        Cause::Malformed => StatusCode::BAD_REQUEST,
        Cause::Forbidden | Cause::Invalid | Cause::Deauthorized => StatusCode::FORBIDDEN,
        Cause::TooFast => StatusCode::TOO_MANY_REQUESTS,
        Cause::Full => StatusCode::INSUFFICIENT_STORAGE,
        Cause::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Cause::Failed => StatusCode::INTERNAL_SERVER_ERROR,
    };
    Problem::new(status, denial)
}
