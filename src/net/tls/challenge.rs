//! Answering an ACME authority's TLS-ALPN-01 challenge (RFC 8737) on a listener that serves others too.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use rcgen::{CertificateParams, CustomExtension};
use rustls::server::Acceptor;
use tokio::io::AsyncWriteExt;
use tokio_rustls::server::TlsStream;
use tokio_rustls::{LazyConfigAcceptor, TlsAcceptor};

use super::server::throwaway_config;
use super::{ACME_TLS, Use};
use crate::net::Stream;

#[async_trait]
pub trait Challenges: Send + Sync {
    /// The SHA-256 of the key authorization for `host`, if an authority is expected to ask for it.
    async fn digest_for(&self, host: &str) -> Option<Vec<u8>>;
}

/// Makes the handshake as `acceptor` would, unless the client is an authority. That is answered, and
/// since it wants nothing but the handshake, the connection then ends with an error.
pub(in crate::net) async fn accept_or_answer<S: Stream>(
    stream: S,
    acceptor: &TlsAcceptor,
    challenges: Arc<dyn Challenges>,
    prepare: impl FnOnce(&mut rustls::ServerConnection),
) -> io::Result<TlsStream<S>> {
    let handshake = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
    let hello = handshake.client_hello();
    if hello.alpn().is_none_or(|mut offered| !offered.any(|protocol| protocol == ACME_TLS)) {
        return handshake.into_stream_with(acceptor.config().clone(), prepare).await;
    }
    let host = hello.server_name().unwrap_or_default().to_owned();
    let digest = challenges.digest_for(&host).await.filter(|digest| digest.len() == 32);
    let digest =
        digest.ok_or_else(|| io::Error::other("no ACME challenge is open for its name"))?;
    let mut certificate = CertificateParams::new([host]).map_err(io::Error::other)?;
    certificate.custom_extensions.push(CustomExtension::new_acme_identifier(&digest));
    let config = throwaway_config(&certificate, Use::AcmeChallenge)?;
    handshake.into_stream(config).await?.shutdown().await?;
    Err(io::Error::other("it was an ACME challenge, which has been answered"))
}
