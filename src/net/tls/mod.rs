//! TLS for both listeners and clients, with rustls on ring.
//!
//! `files` reads certificates and keys in the forms that people have them in, and `certificate`
//! picks out the fields that are needed. `server` serves a certificate with its key, `client`
//! decides whose certificate to accept, and `error_text` explains why a handshake failed.
//! `challenge` answers an ACME authority.

mod certificate;
#[cfg(feature = "acme")]
mod challenge;
mod client;
mod error_text;
mod files;
mod server;

use std::io;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::version::TLS13;
use rustls::{ConnectionCommon, SupportedProtocolVersion};

#[cfg(feature = "acme")]
pub use challenge::Challenges;
pub use client::Trust;
pub(super) use client::{connector, with_protocols_of};
pub(super) use error_text::describe_error;
pub use files::read_roots;
pub(super) use server::ServerHandshake;
pub use server::{PairFault, ServerCertificate, ServerTls, SharedTls, self_signed};

/// What a connection is for, which decides its TLS versions and its application protocols (ALPN).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// HTTP/1.1, over TLS 1.3 only.
    Http1,
    /// CogRPC, the couriers' protocol, over HTTP/2. TLS 1.2 is allowed, since the courier app
    /// speaks nothing later.
    Cogrpc,
    /// A tunnel's WebSocket. TLS 1.2 is allowed, and so is a peer that reads nothing for minutes.
    Tunnel,
    /// DNS over HTTPS, with either version of HTTP, since some resolvers support only one.
    Dns,
    /// A link between neighbours, over TLS 1.3 only. It names no protocol, since anyone on the
    /// network could read the name.
    Neighbour,
    /// HTTP/1.1 to an ACME authority, which may speak only TLS 1.2.
    #[cfg(feature = "acme")]
    Acme,
    /// The handshake by which such an authority checks that a name is ours.
    #[cfg(feature = "acme")]
    AcmeChallenge,
}

impl Use {
    /// The purposes that the gateway's certificate can be served for.
    const ALL: [Self; 4] = [Self::Http1, Self::Cogrpc, Self::Tunnel, Self::Dns];

    fn versions(self) -> &'static [&'static SupportedProtocolVersion] {
        static NEWEST: [&SupportedProtocolVersion; 1] = [&TLS13];
        match self {
            Self::Cogrpc | Self::Tunnel => rustls::ALL_VERSIONS,
            Self::Http1 | Self::Dns | Self::Neighbour => &NEWEST,
            #[cfg(feature = "acme")]
            Self::Acme | Self::AcmeChallenge => rustls::ALL_VERSIONS,
        }
    }

    fn protocols(self) -> Vec<Vec<u8>> {
        match self {
            Self::Http1 | Self::Tunnel => vec![HTTP_1.into()],
            Self::Cogrpc => vec![HTTP_2.into()],
            Self::Dns => vec![HTTP_2.into(), HTTP_1.into()],
            Self::Neighbour => Vec::new(),
            #[cfg(feature = "acme")]
            Self::Acme => vec![HTTP_1.into()],
            #[cfg(feature = "acme")]
            Self::AcmeChallenge => vec![ACME_TLS.into()],
        }
    }
}

/// A secret that the two ends of one TLS session share, and no other session has (RFC 9266).
pub type ChannelBinding = [u8; 32];

pub(super) fn channel_binding<T>(session: &ConnectionCommon<T>) -> io::Result<ChannelBinding> {
    let exported = session.export_keying_material([0; 32], b"EXPORTER-Channel-Binding", None);
    exported.map_err(io::Error::other)
}

const HTTP_1: &[u8] = b"http/1.1";
#[cfg(feature = "acme")]
const ACME_TLS: &[u8] = b"acme-tls/1";
pub(super) const HTTP_2: &[u8] = b"h2";

#[expect(deprecated, reason = "the provider with post-quantum key exchange costs a router 2.5 MB")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

#[cfg(test)]
mod tests;
