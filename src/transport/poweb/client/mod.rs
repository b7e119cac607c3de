//! A PoWeb client, which the uplink and the `ping` command use.
//!
//! [`PowebClient`] registers, delivers and opens collections, with one attempt at each. An open
//! collection is a [`CollectionStream`]. Both fail with a [`ClientError`].

mod collection;
mod error;

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use hyper::{StatusCode, header};
use tokio::time::timeout;

pub(super) use collection::PONG_INTERVAL;
pub use collection::{CollectionEvent, CollectionStream};
pub use error::ClientError;

use super::protocol::{DEPLOYED_SCHEME, STREAMING_MODE_HEADERS, StreamingMode, media_type};
use crate::memory::Budget;
use crate::message::{Registration, RegistrationRequest, Signer};
use crate::net::{Answer, Content, HttpClient, NetError, Post, PostError, Route, open_websocket};
use crate::pki::PrivateKey;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct PowebClient {
    pub http: HttpClient,
    /// The path that every endpoint is under. It ends in `/v1`.
    base_path: String,
}

impl PowebClient {
    pub fn new(route: Route, base_path: String) -> Self {
        Self { http: HttpClient::new(route), base_path }
    }

    /// Takes both steps of registration, and returns the certificates that the server gives.
    pub async fn register(&self, key: &PrivateKey) -> Result<Registration, ClientError> {
        let digest = Bytes::from(hex::encode(key.id().0));
        let headers = &[(header::CONTENT_TYPE, media_type::KEY_DIGEST)];
        let post = Post { headers, content: &digest };
        // Deployed software has this path in the plural, and RS-016 in the singular.
        let authorization = match self.post("pre-registrations", post).await {
            Err(error) if error.status() == Some(404) => self.post("pre-registration", post).await,
            answered => answered,
        };
        let request = Bytes::from(RegistrationRequest::sign(&authorization?.body, key));
        let headers = &[(header::CONTENT_TYPE, media_type::REQUEST)];
        Ok(Registration::decode(
            &self.post("nodes", Post { headers, content: &request }).await?.body,
        )?)
    }

    pub async fn deliver(
        &self,
        parcel: &dyn Content,
        countersignature: &[u8],
    ) -> Result<(), ClientError> {
        let token = format!("{DEPLOYED_SCHEME} {}", BASE64.encode(countersignature));
        let headers =
            &[(header::CONTENT_TYPE, media_type::PARCEL), (header::AUTHORIZATION, &token)];
        self.post_for_storing("parcels", Post { headers, content: parcel }).await
    }

    /// Sends a notice of withdrawn PDAs. Only awalad has this endpoint.
    pub async fn deauthorize(&self, notice: &Bytes) -> Result<(), ClientError> {
        let headers = &[(header::CONTENT_TYPE, media_type::DEAUTHORIZATIONS)];
        self.post_for_storing("deauthorizations", Post { headers, content: notice }).await
    }

    /// Only 202 says that what was posted is stored, since a captive portal would answer 200.
    async fn post_for_storing(&self, endpoint: &str, post: Post<'_>) -> Result<(), ClientError> {
        match self.post(endpoint, post).await? {
            answer if answer.status == StatusCode::ACCEPTED => Ok(()),
            answer => Err(ClientError::Refused(answer.into())),
        }
    }

    async fn post(&self, endpoint: &str, post: Post<'_>) -> Result<Answer, ClientError> {
        let (_, answer) = self.http.post(&format!("{}/{endpoint}", self.base_path), post).await?;
        if answer.status.is_success() {
            Ok(answer)
        } else {
            Err(ClientError::Refused(answer.into()))
        }
    }

    /// Opens a collection, and returns once our handshake has been sent. The server does not answer
    /// a good handshake, so the collection may yet be refused. Large parcels are held within
    /// `memory`.
    pub async fn collect(
        &self,
        signer: Signer<'_>,
        mode: StreamingMode,
        memory: Arc<Budget>,
    ) -> Result<CollectionStream, ClientError> {
        let (server, stream) = self.http.open().await.map_err(PostError::Unreachable)?;
        let (path, headers) = (
            format!("{}/parcel-collection", self.base_path),
            STREAMING_MODE_HEADERS.map(|name| (name, mode.header_value())),
        );
        let (answer, stream) =
            open_websocket(stream, (&server, &path), &headers).await.map_err(PostError::Broken)?;
        let Some(stream) = stream else { return Err(ClientError::Refused(answer.into())) };
        let opening = CollectionStream::open(answer, stream, signer, memory);
        let late = |_| PostError::Broken(NetError::new("there was no challenge in 30 s"));
        timeout(HANDSHAKE_TIMEOUT, opening).await.map_err(late)?
    }
}
