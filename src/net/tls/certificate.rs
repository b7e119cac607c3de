//! The parts of a TLS certificate that are needed to put a chain in order and to pin one.
//!
//! rustls refuses to look into some certificates that people have, such as those of version 1.

use rustls::client::verify_server_name;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;

use crate::asn1::{Element, Fields, Malformed, oid, tag};
use crate::pki::Period;

pub(super) struct Parts<'a> {
    der: &'a [u8],
    pub is_version_1: bool,
    pub issuer: &'a [u8],
    pub period: Period,
    pub subject: Element<'a>,
    pub key: &'a [u8],
}

impl<'a> Parts<'a> {
    pub fn of(der: &'a [u8]) -> Result<Self, Malformed> {
        let mut outer = Fields::of_sequence(der, "a certificate")?;
        let mut fields = outer.required(tag::SEQUENCE, "a certificate's body")?.fields();
        let version = fields.optional(tag::constructed(0), "a version")?;
        fields.required(tag::INTEGER, "a serial number")?;
        fields.required(tag::SEQUENCE, "an algorithm")?;
        Ok(Self {
            der,
            is_version_1: version.is_none(),
            issuer: fields.required(tag::SEQUENCE, "an issuer")?.raw,
            period: Period::of(&fields.required(tag::SEQUENCE, "a validity period")?.decode()?),
            subject: fields.required(tag::SEQUENCE, "a subject")?,
            key: fields.required(tag::SEQUENCE, "a key")?.raw,
        })
    }

    /// Whether the certificate is valid for `name` according to its subject alternative names,
    /// which are all that browsers look at.
    pub fn names(&self, name: &ServerName<'_>) -> bool {
        ParsedCertificate::try_from(&CertificateDer::from(self.der))
            .is_ok_and(|parsed| verify_server_name(&parsed, name).is_ok())
    }

    /// Whether the subject's common name is `name`. A plain `openssl req -x509` puts the host's
    /// name nowhere else.
    pub fn has_common_name(&self, name: &ServerName<'_>) -> bool {
        let is_match = |set: &Element<'_>| {
            let mut attribute = set.only(tag::SEQUENCE).ok()?.fields();
            let (kind, value) = (attribute.any("a type").ok()?, attribute.any("a value").ok()?);
            let is_same = value.content.eq_ignore_ascii_case(name.to_str().as_bytes());
            Some(kind.is_oid(oid::COMMON_NAME) && is_same)
        };
        let attributes = self.subject.members(tag::SET, 32).unwrap_or_default();
        attributes.iter().any(|set| is_match(set) == Some(true))
    }
}
