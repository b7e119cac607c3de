//! CMS SignedData (RFC 5652), as narrowed by RS-001.
//!
//! The stock type refuses real messages as DER, and as BER it leaves chunk headers in the content.

use super::signer_info::{self, SignerInfo};
use crate::asn1::{self, Fields, Malformed, Octets, oid, tag};
use crate::pki::{Certificate, Hash, PrivateKey};

/// A full path has four, and a sender may add renewed ones.
pub(super) const MAX_CERTIFICATES: usize = 16;

/// A key, and the certificate that it signs under.
#[derive(Clone, Copy)]
pub struct Signer<'a> {
    pub key: &'a PrivateKey,
    pub certificate: &'a Certificate,
}

pub(super) struct SignedData<'a> {
    pub content: Option<Octets<'a>>,
    pub certificates: Vec<Certificate>,
    pub signer: SignerInfo,
}

impl<'a> SignedData<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut outer = Fields::of_sequence(bytes, "the CMS value")?;
        let is_signed_data = outer.required(tag::OID, "the CMS type")?.is_oid(oid::CMS_SIGNED_DATA);
        Malformed::unless(is_signed_data, "the CMS type")?;
        let signed_data = outer.required(tag::constructed(0), "the SignedData")?;
        outer.end()?;

        let mut fields = signed_data.only(tag::SEQUENCE)?.fields();
        fields.required(tag::INTEGER, "the SignedData's version")?;
        let hash = fields.required(tag::SET, "the one digest algorithm")?.only(tag::SEQUENCE)?;
        let content = decode_content(fields.required(tag::SEQUENCE, "the content")?.fields())?;
        let certificates = fields.required(tag::constructed(0), "the list of certificates")?;
        let certificates = (certificates.members(tag::SEQUENCE, MAX_CERTIFICATES)?.iter())
            .map(|member| Certificate::decode(member.raw))
            .collect::<Result<Vec<_>, _>>()?;
        if let Some(crls) = fields.optional(tag::constructed(1), "the list of CRLs")? {
            crls.members(tag::SEQUENCE, 0)?;
        }
        let signer = fields.required(tag::SET, "the one signer")?.only(tag::SEQUENCE)?;
        fields.end()?;
        Ok(Self { content, signer: SignerInfo::decode(signer, hash, &certificates)?, certificates })
    }
}

fn decode_content(mut fields: Fields<'_>) -> Result<Option<Octets<'_>>, Malformed> {
    let is_data = fields.required(tag::OID, "the content type")?.is_oid(oid::CMS_DATA);
    Malformed::unless(is_data, "the content type")?;
    let wrapper = fields.optional(tag::constructed(0), "the content")?;
    fields.end()?;
    let Some(mut inside) = wrapper.map(|wrapper| wrapper.fields()) else { return Ok(None) };
    let content = Octets::read(inside.any("the content")?)?;
    inside.end().map(|()| Some(content))
}

pub(super) enum Content<'a> {
    Attached(&'a [&'a [u8]]),
    /// By its SHA-256.
    Detached(&'a [u8]),
}

/// Signs the content, whose parts are joined. `chain` travels with the signer's certificate.
pub(super) fn encode(
    content: Content<'_>,
    signer: Signer<'_>,
    chain: &[Certificate],
) -> Result<Vec<u8>, Malformed> {
    let (signer_info, attached) = match content {
        Content::Detached(digest) => (signer_info::encode(signer, digest), Vec::new()),
        Content::Attached(parts) => {
            let octets = asn1::element(tag::OCTET_STRING, parts);
            let digest = Hash::sha256(parts.iter().copied());
            (signer_info::encode(signer, &digest), asn1::element(tag::constructed(0), &[&octets]))
        }
    };

    let mut certificates: Vec<_> = chain.iter().map(Certificate::der).collect();
    certificates.push(signer.certificate.der());
    certificates.sort_unstable();
    certificates.dedup();
    Malformed::limit("the list of certificates", certificates.len(), MAX_CERTIFICATES)?;

    let signed_data = asn1::element(
        tag::SEQUENCE,
        &[
            &asn1::encoded(&cms::content_info::CmsVersion::V1),
            &asn1::element(tag::SET, &[&asn1::encoded(&signer_info::sha256_identifier())]),
            &asn1::element(tag::SEQUENCE, &[&asn1::encoded(&oid::CMS_DATA), &attached]),
            &asn1::element(tag::constructed(0), &certificates),
            &asn1::element(tag::SET, &[&signer_info]),
        ],
    );
    let wrapper = asn1::header(tag::constructed(0), signed_data.len());
    let cms_type = asn1::encoded(&oid::CMS_SIGNED_DATA);
    Ok(asn1::element(tag::SEQUENCE, &[&cms_type, &wrapper, &signed_data]))
}
