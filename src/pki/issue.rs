//! Issuing the four kinds of certificate in RS-002.

use std::time::Duration;

use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::time::{Time, Validity};

use super::extensions::Extensions;
use super::{Certificate, Invalid, NodeId, Period, PrivateKey, Pss, PublicKey, RateLimit};
use crate::asn1::{self, Malformed, oid, tag};
use crate::clock::{DAY, HOUR, Timestamp};
use crate::secret::random_bytes;

pub const MAX_VALIDITY: Duration = DAY.saturating_mul(180);
/// How long before the present a new certificate starts, since the deployed libraries tolerate no
/// clock drift at all.
const BACKDATING: Duration = HOUR.saturating_mul(3);

#[derive(Clone, Copy, Debug)]
pub enum CertificateKind {
    SelfIssuedGateway,
    /// Issued by an Internet gateway to a private one.
    Gateway,
    Endpoint,
    /// A parcel delivery authorization (PDA) or a cargo delivery authorization (CDA).
    DeliveryAuthorization(Option<RateLimit>),
}

impl CertificateKind {
    fn extensions(self, subject: NodeId, issuer: NodeId) -> Extensions {
        let (ca, path_len, rate_limit) = match self {
            Self::SelfIssuedGateway => (true, 2, None),
            Self::Gateway => (true, 1, None),
            Self::Endpoint => (true, 0, None),
            Self::DeliveryAuthorization(rate_limit) => (false, 0, rate_limit),
        };
        let constraints = BasicConstraints { ca, path_len_constraint: Some(path_len) };
        Extensions { rate_limit, ..Extensions::new(constraints, subject, issuer) }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum IssueError {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("the certificate cannot be written: {0}")]
    Unwritable(#[from] Malformed),
}

/// A key, and the certificate under which it issues. Without a certificate, it makes self-issued
/// ones.
#[derive(Clone, Copy)]
pub struct Issuer<'a> {
    pub key: &'a PrivateKey,
    pub certificate: Option<&'a Certificate>,
}

impl Issuer<'_> {
    /// Issues for as long as RS-002 and the issuer's own certificate allow.
    pub fn issue(
        self,
        kind: CertificateKind,
        subject: &PublicKey,
        now: Timestamp,
    ) -> Result<Certificate, IssueError> {
        self.issue_until(kind, subject, now, Timestamp::from_unix(i64::MAX))
    }

    /// Like [`Self::issue`], but ending no later than `latest_end`.
    pub fn issue_until(
        self,
        kind: CertificateKind,
        subject: &PublicKey,
        now: Timestamp,
        mut latest_end: Timestamp,
    ) -> Result<Certificate, IssueError> {
        subject.supported()?;
        let mut not_before = now - BACKDATING;
        if let Some(issuer) = self.certificate {
            if !issuer.is_ca() {
                return Err(Invalid::IssuerNotCa.into());
            }
            if issuer.period().not_after < now {
                return Err(Invalid::Expired(issuer.period().not_after).into());
            }
            not_before = not_before.max(issuer.period().not_before);
            latest_end = latest_end.min(issuer.period().not_after);
        }
        let period = Period { not_before, not_after: latest_end.min(not_before + MAX_VALIDITY) };
        Ok(self.sign(subject, period, &kind.extensions(subject.id(), self.key.id()))?)
    }

    /// Writes exactly the certificate asked for, whether or not it is a valid one.
    pub(super) fn sign(
        self,
        subject: &PublicKey,
        period: Period,
        extensions: &Extensions,
    ) -> Result<Certificate, Malformed> {
        let own_name = name(self.key.id());
        // The issuer's name is copied as it is, since the Kotlin library compares names byte for
        // byte.
        let issuer_name = self.certificate.map_or(&*own_name, |issuer| &issuer.0.subject_name);
        let validity: Validity = Validity::new(time(period.not_before)?, time(period.not_after)?);
        let serial = u64::from_be_bytes(random_bytes()) >> 1 | 1 << 62;
        let algorithm = Pss::standard_identifier();
        let signed = asn1::element(
            tag::SEQUENCE,
            &[
                &asn1::element(tag::constructed(0), &[&asn1::encoded(&x509_cert::Version::V3)]),
                &asn1::encoded(&serial),
                &algorithm,
                issuer_name,
                &asn1::encoded(&validity),
                &name(subject.id()),
                subject.spki(),
                &asn1::element(tag::constructed(3), &[&extensions.encode()]),
            ],
        );
        let signature = asn1::element(tag::BIT_STRING, &[&[0], &self.key.sign(&signed)]);
        Certificate::decode(&asn1::element(tag::SEQUENCE, &[&signed, &algorithm, &signature]))
    }
}

/// Encodes a name whose only attribute is the node's id, in a BMPString as deployed software writes
/// it.
fn name(id: NodeId) -> Vec<u8> {
    let text: Vec<u8> = id.to_string().encode_utf16().flat_map(u16::to_be_bytes).collect();
    let value = asn1::element(tag::BMP_STRING, &[&text]);
    let attribute = asn1::element(tag::SEQUENCE, &[&asn1::encoded(&oid::COMMON_NAME), &value]);
    asn1::element(tag::SEQUENCE, &[&asn1::element(tag::SET, &[&attribute])])
}

fn time(timestamp: Timestamp) -> Result<Time, Malformed> {
    der::DateTime::from_unix_duration(timestamp.since(Timestamp::from_unix(0)))
        .map(Time::from)
        .map_err(|_| Malformed::Field("a validity period"))
}
