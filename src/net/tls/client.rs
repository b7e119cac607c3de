//! The client's side of TLS: deciding which server certificates to accept.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::verify_tls13_signature_with_raw_key;
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use tokio_rustls::TlsConnector;
use webpki::RawPublicKeyEntity;

use super::certificate::Parts;
use super::{Use, provider};
use crate::clock::Timestamp;

/// Which server certificates a client accepts.
pub enum Trust<'a> {
    /// Those issued by an authority that browsers trust, or by one of the given certificates. A
    /// server may also present one of the given certificates as its own.
    Public(&'a [CertificateDer<'static>]),
    /// Only this certificate, whatever names it has and whoever issued it.
    Only(Vec<u8>),
    /// Any certificate. This defends only against passive eavesdroppers.
    Any,
}

pub(in crate::net) fn connector(trust: &Trust<'_>, purpose: Use) -> Result<TlsConnector, Error> {
    let verifier = match trust {
        Trust::Public(given) => {
            let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
            roots.add_parsable_certificates(given.iter().cloned());
            let builder = WebPkiServerVerifier::builder_with_provider(roots.into(), provider());
            let authorities = builder.build().map_err(|error| Error::General(error.to_string()))?;
            Verifier::Public { authorities, given: given.to_vec() }
        }
        Trust::Only(certificate) => Verifier::Only(certificate.clone()),
        Trust::Any => Verifier::Any,
    };
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(purpose.versions())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.alpn_protocols = purpose.protocols();
    Ok(Arc::new(config).into())
}

/// Returns a connector with the same trust, which offers the application protocols of `purpose`.
/// Both purposes must have the same TLS versions.
pub(in crate::net) fn with_protocols_of(connector: &TlsConnector, purpose: Use) -> TlsConnector {
    let mut config = ClientConfig::clone(connector.config());
    config.alpn_protocols = purpose.protocols();
    Arc::new(config).into()
}

#[derive(Debug)]
enum Verifier {
    Public { authorities: Arc<WebPkiServerVerifier>, given: Vec<CertificateDer<'static>> },
    Only(Vec<u8>),
    Any,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self {
            Self::Public { given, .. } if given.contains(shown) => check_given(shown, name, now)?,
            Self::Public { authorities, .. } => {
                return authorities.verify_server_cert(shown, chain, name, ocsp, now);
            }
            Self::Only(pinned) if **shown != **pinned => Err(CertificateError::UnknownIssuer)?,
            Self::Only(_) | Self::Any => {}
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = key_of(certificate)?;
        let key = RawPublicKeyEntity::try_from(&key).or(Err(CertificateError::BadEncoding))?;
        // In TLS 1.2, one scheme may stand for several curves.
        let schemes = provider().signature_verification_algorithms.mapping.iter();
        let is_valid = (schemes.filter(|(scheme, _)| *scheme == signed.scheme))
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok());
        is_valid
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = provider().signature_verification_algorithms;
        verify_tls13_signature_with_raw_key(message, &key_of(certificate)?, signed, &algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}

/// Checks a server's certificate that the operator has told us to trust. It needs no issuer, and it
/// may call itself an authority, as those from `openssl req -x509` do. Its dates and its name are
/// still checked.
fn check_given(der: &[u8], name: &ServerName<'_>, now: UnixTime) -> Result<(), CertificateError> {
    let parts = Parts::of(der).or(Err(CertificateError::BadEncoding))?;
    let now = Timestamp::from_unix(now.as_secs().try_into().unwrap_or(i64::MAX));
    if now < parts.period.not_before {
        Err(CertificateError::NotValidYet)
    } else if now > parts.period.not_after {
        Err(CertificateError::Expired)
    } else if !parts.names(name) && !parts.has_common_name(name) {
        Err(CertificateError::NotValidForName)
    } else {
        Ok(())
    }
}

fn key_of(certificate: &[u8]) -> Result<SubjectPublicKeyInfoDer<'_>, CertificateError> {
    Ok(Parts::of(certificate).or(Err(CertificateError::BadEncoding))?.key.into())
}
