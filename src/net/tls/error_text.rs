//! Explains TLS failures in words for the operator, since rustls's own messages name its Rust
//! types.

use std::io;

use rustls::{AlertDescription as Alert, CertificateError as Fault, Error, PeerIncompatible};

/// Describes what the peer did wrong, or returns `None` for an error that is not about TLS.
pub(in crate::net) fn describe_error(error: &io::Error) -> Option<String> {
    if error.kind() == io::ErrorKind::UnexpectedEof {
        return Some("it closed the connection without warning".into());
    }
    let words = match error.get_ref()?.downcast_ref()? {
        Error::InvalidCertificate(fault) => {
            return Some(format!("its TLS certificate {}", certificate_fault(fault)));
        }
        Error::AlertReceived(Alert::ProtocolVersion)
        | Error::PeerIncompatible(
            PeerIncompatible::ServerDoesNotSupportTls12Or13
            | PeerIncompatible::ServerTlsVersionIsDisabledByOurConfig
            | PeerIncompatible::Tls12NotOfferedOrEnabled
            | PeerIncompatible::SupportedVersionsExtensionRequired,
        ) => "its version of TLS is too old",
        Error::AlertReceived(Alert::HandshakeFailure | Alert::InsufficientSecurity)
        | Error::PeerIncompatible(_) => "it has no version or cipher of TLS in common with us",
        Error::AlertReceived(Alert::NoApplicationProtocol) | Error::NoApplicationProtocol => {
            "it does not speak the version of HTTP that is needed"
        }
        Error::AlertReceived(Alert::UnrecognisedName) => "it does not serve that name",
        Error::AlertReceived(Alert::CertificateRequired) => "it asks for a client certificate",
        Error::AlertReceived(alert) => {
            return Some(format!("it ended the connection with TLS alert {}", u8::from(*alert)));
        }
        Error::InvalidMessage(_) => "what it sends is not TLS",
        Error::DecryptError => "what it sent was altered on the way",
        _ => "it does not follow the rules of TLS",
    };
    Some(words.into())
}

fn certificate_fault(fault: &Fault) -> &'static str {
    const UNKNOWN_ISSUER: &str = "is from an unknown issuer";
    match fault {
        Fault::UnknownIssuer | Fault::BadSignature => UNKNOWN_ISSUER,
        Fault::NotValidForName | Fault::NotValidForNameContext { .. } => {
            "is for another name, or has no subjectAltName"
        }
        Fault::Expired | Fault::ExpiredContext { .. } => "has expired, or our clock is ahead",
        Fault::NotValidYet | Fault::NotValidYetContext { .. } => {
            "is not valid yet, or our clock is behind"
        }
        Fault::InvalidPurpose | Fault::InvalidPurposeContext { .. } => "is not for a server",
        Fault::UnsupportedSignatureAlgorithmContext { .. }
        | Fault::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "has a kind of key or signature that is not supported, such as SHA-1, or ECDSA with SHA-512"
        }
        Fault::BadEncoding => "cannot be read",
        Fault::Other(other) => match other.0.downcast_ref() {
            Some(webpki::Error::CaUsedAsEndEntity) => {
                "calls itself an authority, and is not one of those that we were given to trust"
            }
            Some(webpki::Error::UnsupportedCertVersion) => {
                "is of version 1, which cannot name a host; it needs a new one, with a subjectAltName"
            }
            Some(webpki::Error::EndEntityUsedAsCa) => "is from an issuer that is no authority",
            _ => "breaks the rules for a server's certificate",
        },
        _ => "breaks the rules for a server's certificate",
    }
}
