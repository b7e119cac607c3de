//! The server's side of TLS: the certificate and key that listeners serve.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SigningKey, SingleCertAndKey};
use rustls::{ServerConfig, ServerConnection};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use zeroize::Zeroizing;

use super::certificate::Parts;
#[cfg(feature = "acme")]
use super::challenge::{Challenges, accept_or_answer};
use super::files::{FileFault, read_certificates, read_keys};
use super::{Use, provider};
use crate::clock::{Clock, SystemClock};
use crate::net::Stream;
use crate::pki::Period;

/// Why a certificate and a key cannot be served, and which of the two files is at fault.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PairFault {
    #[error(transparent)]
    Certificate(FileFault),
    #[error(transparent)]
    Key(FileFault),
}

/// A certificate chain and its key, ready to be served for any [`Use`].
pub struct ServerTls {
    /// One acceptor for each purpose, in the order of [`Use::ALL`].
    acceptors: [TlsAcceptor; Use::ALL.len()],
    pub certificate: ServerCertificate,
}

/// The server's own certificate, which is the first in its chain.
#[derive(Clone, PartialEq)]
pub struct ServerCertificate {
    pub der: Vec<u8>,
    pub period: Period,
    /// Whether it is of X.509 version 1, which has no place for the names that clients look for.
    pub is_version_1: bool,
}

impl ServerCertificate {
    /// Whether the certificate is valid for `host`, by the rules that our own clients apply.
    pub fn names(&self, host: &str) -> bool {
        let (parts, name) = (Parts::of(&self.der).ok(), ServerName::try_from(host).ok());
        parts.zip(name).is_some_and(|(parts, name)| parts.names(&name))
    }

    /// Whether it is its own issuer, so that only a client which has been given it can trust it.
    pub fn is_self_signed(&self) -> bool {
        Parts::of(&self.der).is_ok_and(|parts| parts.subject.raw == parts.issuer)
    }
}

/// A certificate that can be replaced while listeners use it.
#[derive(Clone)]
pub struct SharedTls(Arc<RwLock<Served>>);

struct Served {
    tls: ServerTls,
    #[cfg(feature = "acme")]
    challenges: Option<Arc<dyn Challenges>>,
}

impl From<ServerTls> for SharedTls {
    fn from(tls: ServerTls) -> Self {
        Self(Arc::new(RwLock::new(Served {
            tls,
            #[cfg(feature = "acme")]
            challenges: None,
        })))
    }
}

impl SharedTls {
    pub fn replace(&self, tls: ServerTls) {
        self.0.write().tls = tls;
    }

    #[cfg(feature = "acme")]
    pub fn answer_challenges_from(&self, challenges: Arc<dyn Challenges>) {
        self.0.write().challenges = Some(challenges);
    }

    pub fn certificate(&self) -> ServerCertificate {
        self.0.read().tls.certificate.clone()
    }

    pub(in crate::net) fn handshake(&self, purpose: Use) -> ServerHandshake {
        let served = self.0.read();
        ServerHandshake {
            acceptor: served.tls.acceptors[purpose as usize].clone(),
            #[cfg(feature = "acme")]
            challenges: served.challenges.clone(),
        }
    }
}

/// All that one connection's handshake needs.
pub(in crate::net) struct ServerHandshake {
    acceptor: TlsAcceptor,
    #[cfg(feature = "acme")]
    challenges: Option<Arc<dyn Challenges>>,
}

impl ServerHandshake {
    /// It shows a new key, and a certificate that names nobody.
    pub fn anonymous(purpose: Use) -> io::Result<Self> {
        Ok(Self {
            acceptor: throwaway_config(&rcgen::CertificateParams::default(), purpose)?.into(),
            #[cfg(feature = "acme")]
            challenges: None,
        })
    }

    /// `prepare` is given the session before the handshake is answered.
    pub async fn accept<S: Stream>(
        self,
        stream: S,
        prepare: impl FnOnce(&mut ServerConnection),
    ) -> io::Result<TlsStream<S>> {
        #[cfg(feature = "acme")]
        if let Some(challenges) = self.challenges {
            return Box::pin(accept_or_answer(stream, &self.acceptor, challenges, prepare)).await;
        }
        self.acceptor.accept_with(stream, prepare).await
    }
}

impl ServerTls {
    /// Reads the contents of a certificate file and a key file. They may be the same file, if it
    /// holds both.
    pub fn read(chain: &[u8], key: &[u8]) -> Result<Self, PairFault> {
        let certificates = read_certificates(chain).map_err(PairFault::Certificate)?;
        let pairs = read_keys(key).map_err(PairFault::Key)?.into_iter().map(|key| {
            let key = signing_key(key).map_err(PairFault::Key)?;
            put_in_order(&certificates, &*key).map(|(own, chain)| (own, chain, key))
        });
        let first_that_fits = pairs.reduce(Result::or);
        let (certificate, chain, key) =
            first_that_fits.ok_or(PairFault::Key(FileFault::NoKey))??;
        let key = Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key)));
        let acceptors = Use::ALL.map(|purpose| Arc::new(server_config(purpose, &key)).into());
        Ok(Self { acceptors, certificate })
    }
}

fn server_config(purpose: Use, key: &Arc<SingleCertAndKey>) -> ServerConfig {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(purpose.versions())
        .expect("ring has both versions of TLS")
        .with_no_client_auth()
        .with_cert_resolver(key.clone());
    config.alpn_protocols = purpose.protocols();
    config
}

/// Makes the settings for one connection, with a new key and a self-signed certificate.
pub(super) fn throwaway_config(
    certificate: &rcgen::CertificateParams,
    purpose: Use,
) -> io::Result<Arc<ServerConfig>> {
    let key = rcgen::KeyPair::generate().map_err(io::Error::other)?;
    let certificate = certificate.self_signed(&key);
    let chain = vec![certificate.map_err(io::Error::other)?.der().clone()];
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let key = provider().key_provider.load_private_key(key).map_err(io::Error::other)?;
    let mut config = server_config(purpose, &Arc::new(CertifiedKey::new(chain, key).into()));
    config.send_tls13_tickets = 0;
    Ok(config.into())
}

fn signing_key(der: PrivateKeyDer<'static>) -> Result<Arc<dyn SigningKey>, FileFault> {
    let key = provider().key_provider.load_private_key(der);
    let key = key.or(Err(FileFault::UnusableKey))?;
    // One flipped bit can leave a key that parses, and then fails every handshake.
    let schemes = provider().signature_verification_algorithms.supported_schemes();
    let signature = key.choose_scheme(&schemes).and_then(|signer| signer.sign(b"").ok());
    signature.map(|_| key).ok_or(FileFault::UnusableKey)
}

/// Orders a chain: the key's own certificate comes first, then each issuer in turn, and then any
/// that are left. Returns the key's own certificate as well.
fn put_in_order(
    certificates: &[CertificateDer<'static>],
    key: &dyn SigningKey,
) -> Result<(ServerCertificate, Vec<CertificateDer<'static>>), PairFault> {
    let parsed = certificates.iter().map(|der| Parts::of(der).map(|parts| (der, parts)));
    let mut left: Vec<_> =
        parsed.collect::<Result<_, _>>().or(Err(PairFault::Certificate(FileFault::Damaged)))?;
    let public_key = key.public_key().ok_or(PairFault::Key(FileFault::UnusableKey))?;
    // A renewal may have been added to the file beside the certificate that it replaces.
    let (own, now) =
        (left.extract_if(.., |(_, parts)| *parts.key == *public_key), SystemClock.now());
    let best = own.min_by_key(|(_, parts)| !parts.period.contains(now));
    let (der, Parts { mut issuer, period, is_version_1, .. }) =
        best.ok_or(PairFault::Key(FileFault::OtherKey))?;
    let mut chain = vec![der.clone()];
    while let Some(next) = left.iter().position(|(_, parts)| parts.subject.raw == issuer) {
        let (der, parts) = left.remove(next);
        chain.push(der.clone());
        issuer = parts.issuer;
    }
    chain.extend(left.into_iter().map(|(der, _)| der.clone()));
    // Drop repeated certificates, such as `cat cert.pem fullchain.pem` makes.
    let first_places = chain.iter().enumerate().filter(|(at, der)| !chain[..*at].contains(der));
    let chain = first_places.map(|(_, der)| der.clone()).collect();
    Ok((ServerCertificate { der: der.to_vec(), period, is_version_1 }, chain))
}

/// Makes a self-signed certificate and its key, and returns them in that order, in PEM. The
/// certificate is valid for centuries, so a wrong clock cannot spoil it.
pub fn self_signed(
    addresses: impl Iterator<Item = IpAddr>,
    domains: impl Iterator<Item = String>,
) -> Result<(String, Zeroizing<String>), rcgen::Error> {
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
