//! RS-002's CertificationPath: a certificate and its authorities, as sent to another node.

use super::Certificate;
use crate::asn1::{self, Fields, Malformed, tag};

const MAX_AUTHORITIES: usize = 16;

/// The encoding of a path. The two deployed libraries disagree on it, and each refuses the other's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathForm {
    /// Certificates inside OCTET STRINGs, as in the spec and the JavaScript library.
    Wrapped,
    /// Certificates embedded directly, as in the Kotlin library.
    Embedded,
}

/// A path as another node sent it. It proves nothing until [`super::PathSearch`] has checked it.
#[derive(Clone, Debug, PartialEq)]
pub struct CertificationPath {
    pub leaf: Certificate,
    /// The certificates of the authorities, starting with the leaf's issuer.
    pub authorities: Vec<Certificate>,
}

impl CertificationPath {
    /// Reads either form.
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut fields = Fields::of_sequence(bytes, "the certification path")?;
        let embedded_leaf = fields.optional(tag::constructed(0), "the leaf certificate")?;
        let (leaf, member_tag) = match embedded_leaf {
            Some(leaf) => ([&[tag::SEQUENCE], &leaf.raw[1..]].concat(), tag::SEQUENCE),
            None => (fields.implicit(0, "the leaf certificate")?.content.into(), tag::OCTET_STRING),
        };
        let list = fields.required(tag::constructed(1), "the list of authorities")?;
        fields.end()?;
        let authorities = (list.members(member_tag, MAX_AUTHORITIES)?.iter())
            .map(|m| Certificate::decode(if m.tag == tag::SEQUENCE { m.raw } else { m.content }))
            .collect::<Result<_, _>>()?;
        Ok(Self { leaf: Certificate::decode(&leaf)?, authorities })
    }

    pub fn encode(&self, form: PathForm) -> Vec<u8> {
        let leaf = match form {
            PathForm::Wrapped => asn1::element(tag::primitive(0), &[self.leaf.der()]),
            PathForm::Embedded => [&[tag::constructed(0)], &self.leaf.der()[1..]].concat(),
        };
        let authorities = self.authorities.iter().map(|authority| match form {
            PathForm::Wrapped => asn1::element(tag::OCTET_STRING, &[authority.der()]),
            PathForm::Embedded => authority.der().to_vec(),
        });
        let list = asn1::element(tag::constructed(1), &[&authorities.collect::<Vec<_>>().concat()]);
        asn1::element(tag::SEQUENCE, &[&leaf, &list])
    }
}
