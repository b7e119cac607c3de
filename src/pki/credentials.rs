//! A gateway's own two kinds of certificate. They are for the same key, but only what is issued
//! under a [`Pairing`] is accepted on the Internet, so they must not be mistaken for each other.

use super::{
    Certificate, CertificateKind, Invalid, IssueError, Issuer, NodeId, PathSearch, PrivateKey,
    SignatureCache,
};
use crate::clock::Timestamp;

/// The certificate that a gateway issues to itself.
#[derive(Clone, Debug, PartialEq)]
pub struct SelfIssued(pub Certificate);

impl SelfIssued {
    pub fn issue(key: &PrivateKey, now: Timestamp) -> Result<Self, IssueError> {
        let issuer = Issuer { key, certificate: None };
        issuer.issue(CertificateKind::SelfIssuedGateway, key.public(), now).map(Self)
    }
}

/// A private gateway's certificate from an Internet gateway.
#[derive(Clone, Debug, PartialEq)]
pub struct Pairing {
    /// The Internet gateway's address.
    pub address: String,
    pub certificate: Certificate,
    /// The Internet gateway's own certificate.
    pub authority: Certificate,
}

impl Pairing {
    /// Checks that the gateway `node` can register endpoints under this certificate now.
    pub fn check(
        &self,
        node: NodeId,
        now: Timestamp,
        signatures: &SignatureCache,
    ) -> Result<(), Invalid> {
        let Self { certificate, authority, .. } = self;
        if certificate.subject() != node || authority.subject() == node {
            return Err(Invalid::Profile("is for the wrong key"));
        }
        if !certificate.is_ca() || certificate.path_len() == Some(0) {
            return Err(Invalid::Profile("is not that of a gateway"));
        }
        let trusted = std::slice::from_ref(authority);
        PathSearch { trusted, intermediates: &[], signatures, now }.find(certificate)?;
        self.is_valid(now).then_some(()).ok_or(Invalid::Expired(self.end()))
    }

    /// Whether the certificate can be used now. Its start allows for the issuer's clock being ahead
    /// of ours. Its end has no such allowance, since nothing can be issued under it after that.
    pub fn is_valid(&self, now: Timestamp) -> bool {
        !self.certificate.period().not_before.is_to_come(now) && now <= self.end()
    }

    pub fn node(&self) -> NodeId {
        self.certificate.subject()
    }

    pub fn end(&self) -> Timestamp {
        self.certificate.period().not_after
    }
}
