//! The one TLS set-up: version 1.3 only, on ring.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::version::TLS13;
use rustls::{
    AlertDescription, ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use zeroize::Zeroizing;

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("it holds no PEM certificate")]
    NoCertificate,
    #[error("it holds no unencrypted PEM private key")]
    NoKey,
    #[error("the key and the certificate cannot be used together: {0}")]
    Unusable(#[from] Error),
    #[error("cannot make a TLS certificate: {0}")]
    Generation(#[from] rcgen::Error),
}

pub struct ServerTls {
    http1: TlsAcceptor,
    http2: TlsAcceptor,
    certificate: Vec<u8>,
}

/// A certificate that can be replaced while listeners use it.
#[derive(Clone)]
pub struct SharedTls(Arc<RwLock<ServerTls>>);

impl From<ServerTls> for SharedTls {
    fn from(tls: ServerTls) -> Self {
        Self(Arc::new(RwLock::new(tls)))
    }
}

impl SharedTls {
    pub fn replace(&self, tls: ServerTls) {
        *self.0.write() = tls;
    }

    /// The first of the chain, in DER.
    pub fn certificate(&self) -> Vec<u8> {
        self.0.read().certificate.clone()
    }

    pub(super) fn acceptor(&self, is_http2: bool) -> TlsAcceptor {
        let tls = self.0.read();
        if is_http2 { tls.http2.clone() } else { tls.http1.clone() }
    }
}

impl ServerTls {
    pub fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self, TlsError> {
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(chain).collect();
        let chain = chain.map_err(|_| TlsError::NoCertificate)?;
        let certificate = chain.first().ok_or(TlsError::NoCertificate)?.to_vec();
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| TlsError::NoKey)?;
        let config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_no_client_auth()
            .with_single_cert(chain, key)?;
        let [http1, http2] = ["http/1.1", "h2"].map(|protocol| {
            let mut config = config.clone();
            config.alpn_protocols = vec![protocol.into()];
            Arc::new(config).into()
        });
        Ok(Self { http1, http2, certificate })
    }
}

/// A certificate and its key, in PEM. It is valid for centuries, so a wrong clock cannot spoil it.
pub fn self_signed(
    addresses: impl Iterator<Item = IpAddr>,
    domain: Option<&str>,
) -> Result<(String, Zeroizing<String>), TlsError> {
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let mut names = ["localhost", "127.0.0.1", "::1"].map(String::from).to_vec();
    names.extend(Some(host).filter(|host| ServerName::try_from(host.as_str()).is_ok()));
    names.extend(
        addresses.filter(|address| !address.is_unspecified()).map(|address| address.to_string()),
    );
    names.extend(domain.map(Into::into));
    names.sort();
    names.dedup();
    let mut parameters = rcgen::CertificateParams::new(names)?;
    parameters.distinguished_name.push(rcgen::DnType::CommonName, "awalad");
    let key = rcgen::KeyPair::generate()?;
    Ok((parameters.self_signed(&key)?.pem(), Zeroizing::new(key.serialize_pem())))
}

/// The authorities in a PEM file.
pub fn read_roots(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let roots = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    let is_usable = |roots: &Vec<_>| {
        RootCertStore::empty().add_parsable_certificates(roots.iter().cloned()).0 > 0
    };
    roots.ok().filter(is_usable).ok_or(TlsError::NoCertificate)
}

/// A client that trusts the authorities that browsers do, and these.
pub fn verifying_client(extra_roots: &[CertificateDer<'static>]) -> Result<TlsConnector, TlsError> {
    let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
    roots.add_parsable_certificates(extra_roots.iter().cloned());
    let config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// Why a handshake failed, with what to do about the common reasons.
pub(super) fn explain(error: &io::Error) -> String {
    use rustls::CertificateError as Fault;
    let fault = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(fault)) => fault,
        Some(
            Error::AlertReceived(AlertDescription::ProtocolVersion) | Error::PeerIncompatible(_),
        ) => {
            return "its version of TLS is too old".into();
        }
        _ => return format!("the TLS handshake failed: {error}"),
    };
    let fault = match fault {
        Fault::UnknownIssuer | Fault::BadSignature => "is from an unknown issuer",
        Fault::NotValidForName | Fault::NotValidForNameContext { .. } => "is for another name",
        Fault::Expired | Fault::ExpiredContext { .. } => "has expired, or our clock is ahead",
        Fault::NotValidYet | Fault::NotValidYetContext { .. } => {
            "is not valid yet, or our clock is behind"
        }
        other => &format!("is refused: {other}"),
    };
    format!("its TLS certificate {fault}")
}

/// A client that accepts this one certificate, whatever names it has and whoever issued it.
/// Without one, it accepts any, and so defends only against eavesdroppers.
pub fn pinned_client(certificate: Option<Vec<u8>>) -> Result<TlsConnector, TlsError> {
    let config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pinned(certificate)))
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// The same client, asking for HTTP/2.
pub fn for_http2(client: &TlsConnector) -> TlsConnector {
    let mut config = ClientConfig::clone(client.config());
    config.alpn_protocols = vec![b"h2".into()];
    Arc::new(config).into()
}

#[expect(deprecated, reason = "the provider with post-quantum key exchange costs a router 2.5 MB")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

#[derive(Debug)]
struct Pinned(Option<Vec<u8>>);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let is_pinned = self.0.as_ref().is_none_or(|pinned| **presented == **pinned);
        is_pinned
            .then(ServerCertVerified::assertion)
            .ok_or(rustls::CertificateError::UnknownIssuer.into())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &provider().signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
