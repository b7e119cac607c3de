//! The one TLS set-up, on ring.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_name;
use rustls::crypto::{CryptoProvider, ring, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{
    AlertDescription, ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig,
    SignatureScheme, SupportedProtocolVersion,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use zeroize::Zeroizing;

use crate::pki::Period;

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("it holds no PEM certificate")]
    NoCertificate,
    #[error("it holds no unencrypted PEM private key")]
    NoKey,
    #[error("its key cannot sign, so it is damaged")]
    BrokenKey,
    #[error("the key and the certificate cannot be used together: {0}")]
    Unusable(#[from] Error),
    #[error("cannot make a TLS certificate: {0}")]
    Generation(#[from] rcgen::Error),
}

/// What a connection is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Http1,
    Http2,
    /// The only one that allows TLS 1.2, and a peer that takes nothing for minutes.
    Tunnel,
}

impl Use {
    const ALL: [Self; 3] = [Self::Http1, Self::Http2, Self::Tunnel];

    fn versions(self) -> &'static [&'static SupportedProtocolVersion] {
        static NEWEST: [&SupportedProtocolVersion; 1] = [&TLS13];
        if self == Self::Tunnel { rustls::ALL_VERSIONS } else { &NEWEST }
    }

    fn protocols(self) -> Vec<Vec<u8>> {
        vec![if self == Self::Http2 { "h2" } else { "http/1.1" }.into()]
    }
}

/// Whose certificate a client accepts.
pub enum Trust<'a> {
    /// From the authorities that browsers trust, and from these.
    Public(&'a [CertificateDer<'static>]),
    /// This one, whatever names it has and whoever issued it.
    Only(Vec<u8>),
    /// It defends only against eavesdroppers.
    Any,
}

pub struct ServerTls {
    /// In the order of [`Use::ALL`].
    acceptors: Vec<TlsAcceptor>,
    pub certificate: ServerCertificate,
}

/// The first of the chain.
#[derive(Clone, PartialEq)]
pub struct ServerCertificate {
    pub der: Vec<u8>,
    pub period: Period,
}

impl ServerCertificate {
    /// By the rules that our own clients apply.
    pub fn names(&self, host: &str) -> bool {
        let der = CertificateDer::from(&*self.der);
        let (parsed, name) = (ParsedCertificate::try_from(&der), ServerName::try_from(host));
        parsed
            .ok()
            .zip(name.ok())
            .is_some_and(|(parsed, name)| verify_server_name(&parsed, &name).is_ok())
    }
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

    pub fn certificate(&self) -> ServerCertificate {
        self.0.read().certificate.clone()
    }

    pub(super) fn acceptor(&self, purpose: Use) -> TlsAcceptor {
        self.0.read().acceptors[purpose as usize].clone()
    }
}

impl ServerTls {
    pub fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self, TlsError> {
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(chain).collect();
        let chain = chain.map_err(|_| TlsError::NoCertificate)?;
        let der = chain.first().ok_or(TlsError::NoCertificate)?.to_vec();
        let period = Period::of_certificate(&der).map_err(|_| TlsError::NoCertificate)?;
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| TlsError::NoKey)?;
        let key = CertifiedKey::from_der(chain, key, &provider())?;
        // One flipped bit can leave a key that parses, and then fails every handshake.
        let signer = key
            .key
            .choose_scheme(&provider().signature_verification_algorithms.supported_schemes());
        signer.and_then(|signer| signer.sign(b"").ok()).ok_or(TlsError::BrokenKey)?;
        let key = Arc::new(SingleCertAndKey::from(key));
        let acceptor = |purpose: Use| {
            let mut config = ServerConfig::builder_with_provider(provider())
                .with_protocol_versions(purpose.versions())?
                .with_no_client_auth()
                .with_cert_resolver(key.clone());
            config.alpn_protocols = purpose.protocols();
            Ok(Arc::new(config).into())
        };
        Ok(Self {
            acceptors: Use::ALL.into_iter().map(acceptor).collect::<Result<_, Error>>()?,
            certificate: ServerCertificate { der, period },
        })
    }
}

/// A certificate and its key, in PEM. It is valid for centuries, so a wrong clock cannot spoil it.
pub fn self_signed(
    addresses: impl Iterator<Item = IpAddr>,
    domains: impl Iterator<Item = String>,
) -> Result<(String, Zeroizing<String>), TlsError> {
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let mut names = ["localhost", "127.0.0.1", "::1"].map(String::from).to_vec();
    names.extend(Some(host).filter(|host| ServerName::try_from(host.as_str()).is_ok()));
    names.extend(
        addresses.filter(|address| !address.is_unspecified()).map(|address| address.to_string()),
    );
    names.extend(domains);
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

pub fn client(trust: Trust<'_>, purpose: Use) -> Result<TlsConnector, TlsError> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(purpose.versions())?;
    let pinned = |certificate| {
        builder.clone().dangerous().with_custom_certificate_verifier(Arc::new(Pinned(certificate)))
    };
    let builder = match trust {
        Trust::Public(extra_roots) => {
            let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
            roots.add_parsable_certificates(extra_roots.iter().cloned());
            builder.with_root_certificates(roots)
        }
        Trust::Only(certificate) => pinned(Some(certificate)),
        Trust::Any => pinned(None),
    };
    let mut config = builder.with_no_client_auth();
    config.alpn_protocols = purpose.protocols();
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
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(
            message,
            certificate,
            signature,
            &provider().signature_verification_algorithms,
        )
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
