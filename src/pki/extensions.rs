//! The X.509 extensions of RS-002.

use der::asn1::OctetString;
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::{AuthorityKeyIdentifier, BasicConstraints};

use super::NodeId;
use crate::asn1::oid::{self, Oid};
use crate::asn1::{self, Element, Fields, Malformed, tag};

const MAX_EXTENSIONS: usize = 16;

/// A parcel delivery authorization's limit: at most `limit` parcels in any `period` seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateLimit {
    pub limit: u64,
    pub period: u64,
}

impl RateLimit {
    /// No deployed software emits this extension yet, so both universal and implicit tags are
    /// accepted.
    fn decode(value: &[u8]) -> Result<Self, Malformed> {
        const NAME: &str = "the rate limit";
        let mut fields = Fields::of_sequence(value, NAME)?;
        let mut integer = |number| {
            let field = fields.any(NAME)?;
            Malformed::unless([tag::INTEGER, tag::primitive(number)].contains(&field.tag), NAME)?;
            field.unsigned()
        };
        let rate_limit = Self { limit: integer(0)?, period: integer(1)? };
        fields.end().map(|()| rate_limit)
    }

    fn encode(self) -> Vec<u8> {
        asn1::element(tag::SEQUENCE, &[&asn1::encoded(&self.limit), &asn1::encoded(&self.period)])
    }
}

#[derive(Debug, Default)]
pub(super) struct Extensions {
    /// Set only if the extension is there and critical, as RS-002 demands.
    pub constraints: Option<BasicConstraints>,
    pub subject_key_id: Option<OctetString>,
    pub authority_key_id: Option<OctetString>,
    pub rate_limit: Option<RateLimit>,
    pub has_unknown_critical: bool,
}

impl Extensions {
    pub fn new(constraints: BasicConstraints, subject: NodeId, issuer: NodeId) -> Self {
        Self {
            constraints: Some(constraints),
            subject_key_id: OctetString::new(subject.0).ok(),
            authority_key_id: OctetString::new(issuer.0).ok(),
            ..Self::default()
        }
    }

    pub fn decode(list: Element<'_>) -> Result<Self, Malformed> {
        const NAME: &str = "an extension";
        let mut extensions = Self::default();
        let mut seen = Vec::new();
        for member in list.members(tag::SEQUENCE, MAX_EXTENSIONS)? {
            // `x509-cert`'s type refuses OIDs with large arcs, which an unknown extension may have.
            let mut fields = member.fields();
            let id = fields.required(tag::OID, NAME)?;
            let critical =
                fields.optional(tag::BOOLEAN, NAME)?.map_or(Ok(false), Element::decode)?;
            let value = fields.required(tag::OCTET_STRING, NAME)?.content;
            fields.end()?;
            Malformed::unless(!seen.contains(&id.content), "a repeated extension")?;
            seen.push(id.content);

            let whole = |tag| Element::whole(value, tag, NAME);
            if id.is_oid(oid::BASIC_CONSTRAINTS) && critical {
                extensions.constraints = Some(whole(tag::SEQUENCE)?.decode()?);
            } else if id.is_oid(oid::SUBJECT_KEY_ID) {
                extensions.subject_key_id = Some(whole(tag::OCTET_STRING)?.decode()?);
            } else if id.is_oid(oid::AUTHORITY_KEY_ID) {
                let authority: AuthorityKeyIdentifier = whole(tag::SEQUENCE)?.decode()?;
                extensions.authority_key_id = authority.key_identifier;
            } else if id.is_oid(oid::PDA_RATE_LIMIT) {
                extensions.rate_limit = Some(RateLimit::decode(value)?);
            } else {
                extensions.has_unknown_critical |= critical;
            }
        }
        Ok(extensions)
    }

    pub fn encode(&self) -> Vec<u8> {
        let authority = self.authority_key_id.clone().map(|id| AuthorityKeyIdentifier {
            key_identifier: Some(id),
            ..AuthorityKeyIdentifier::default()
        });
        let values = [
            (oid::BASIC_CONSTRAINTS, self.constraints.as_ref().map(asn1::encoded)),
            (oid::AUTHORITY_KEY_ID, authority.as_ref().map(asn1::encoded)),
            (oid::SUBJECT_KEY_ID, self.subject_key_id.as_ref().map(asn1::encoded)),
            (oid::PDA_RATE_LIMIT, self.rate_limit.map(RateLimit::encode)),
        ];
        let list: Vec<_> = values.into_iter().filter_map(|(id, v)| extension(id, v?)).collect();
        asn1::encoded(&list)
    }
}

fn extension(extn_id: Oid, value: Vec<u8>) -> Option<Extension> {
    let critical = extn_id == oid::BASIC_CONSTRAINTS;
    Some(Extension { extn_id, critical, extn_value: OctetString::new(value).ok()? })
}
