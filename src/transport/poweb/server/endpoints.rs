//! The endpoints that take a `POST`: pre-registration, registration and delivery, and awalad's own
//! for deauthorizations.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use hyper::body::Body;
use hyper::{StatusCode, header};

use super::PowebServer;
use crate::message::{DetachedSignature, MAX_NOTICE_SIZE, MAX_PARCEL_SIZE};
use crate::net::http::{ConnectionInfo, Request, Response, accepted, response};
use crate::net::{Problem, UploadError, Uploader, check_size, host_of, read_small};
use crate::pki::NodeId;
use crate::transport::poweb::protocol::{DEPLOYED_SCHEME, SPECIFIED_SCHEME, media_type};

/// The length of a pre-registration's body, which is a SHA-256 digest in hex.
const KEY_DIGEST_LEN: usize = 64;
/// The largest registration request that RS-016 allows.
const MAX_REQUEST_SIZE: usize = 1 << 20;
/// A real registration request takes under 2 KiB, so one above this size is not read into memory.
const MAX_PLAUSIBLE_REQUEST_SIZE: usize = 16 << 10;

impl PowebServer {
    pub(super) async fn pre_register(
        &self,
        request: Request,
        info: &ConnectionInfo,
    ) -> Result<Response, Problem> {
        check_size(request.body(), KEY_DIGEST_LEN)?;
        Problem::check_type(&request, media_type::KEY_DIGEST, StatusCode::BAD_REQUEST)?;
        let digest = read_small(request.into_body(), KEY_DIGEST_LEN).await?;
        let node = NodeId::from_hex_digest(&digest).ok_or_else(|| {
            Problem::new(
                StatusCode::BAD_REQUEST,
                "the body must be the key's SHA-256, in 64 hex digits",
            )
        })?;
        Ok(response(
            StatusCode::OK,
            media_type::AUTHORIZATION,
            self.gateway.registrar.pre_register(node, host_of(info.peer.ip())).await?,
        ))
    }

    pub(super) async fn register(&self, request: Request) -> Result<Response, Problem> {
        check_size(request.body(), MAX_REQUEST_SIZE)?;
        Problem::check_type(&request, media_type::REQUEST, StatusCode::UNSUPPORTED_MEDIA_TYPE)?;
        let is_declared = request.body().size_hint().exact().is_some();
        let body = match read_small(request.into_body(), MAX_PLAUSIBLE_REQUEST_SIZE).await {
            Err(UploadError::TooLarge(_)) if is_declared => {
                return Err(Problem::new(
                    StatusCode::BAD_REQUEST,
                    "the request is malformed: it is too long",
                ));
            }
            body => body?,
        };
        Ok(response(
            StatusCode::OK,
            media_type::REGISTRATION,
            self.gateway.registrar.register(&body).await?.encode(),
        ))
    }

    pub(super) async fn deliver(&self, request: Request) -> Result<Response, Problem> {
        check_size(request.body(), MAX_PARCEL_SIZE)?;
        Problem::check_type(&request, media_type::PARCEL, StatusCode::UNSUPPORTED_MEDIA_TYPE)?;
        self.gateway.time.check_ready()?;
        let countersignature = countersignature(&request).map_err(|reason| {
            let problem = Problem::new(StatusCode::UNAUTHORIZED, reason);
            problem.with(header::WWW_AUTHENTICATE, SPECIFIED_SCHEME)
        })?;
        let deliverer = self.gateway.nodes.authenticate(countersignature).await?;
        let uploader = Uploader::Node(deliverer.id());
        let parcel = self.uploads.receive(request.into_body(), MAX_PARCEL_SIZE, uploader).await?;
        self.gateway.admission.deliver(deliverer, parcel).await?;
        Ok(accepted())
    }

    pub(super) async fn deauthorize(&self, request: Request) -> Result<Response, Problem> {
        check_size(request.body(), MAX_NOTICE_SIZE)?;
        let media_type = media_type::DEAUTHORIZATIONS;
        Problem::check_type(&request, media_type, StatusCode::UNSUPPORTED_MEDIA_TYPE)?;
        let notice = read_small(request.into_body(), MAX_NOTICE_SIZE).await?;
        self.gateway.deauthorizations.take_notice(notice.into(), None).await?;
        Ok(accepted())
    }
}

/// Reads the countersignature from the `Authorization` header, or says what is wrong with it.
fn countersignature(request: &Request) -> Result<DetachedSignature, String> {
    let value = request.headers().get(header::AUTHORIZATION).map_or(&[][..], |it| it.as_bytes());
    let token = [DEPLOYED_SCHEME, SPECIFIED_SCHEME].into_iter().find_map(|known| {
        let (scheme, rest) = value.split_at_checked(known.len())?;
        rest.strip_prefix(b" ").filter(|_| scheme.eq_ignore_ascii_case(known.as_bytes()))
    });
    let token = token.ok_or("the Authorization header holds no countersignature")?;
    let bytes = BASE64.decode(token.trim_ascii()).or(Err("the countersignature is not base64"))?;
    DetachedSignature::decode(&bytes)
        .map_err(|fault| format!("the countersignature is malformed: {fault}"))
}
