//! CMS SignedData (RFC 5652), as narrowed by RS-001.
//!
//! It is read by hand because the `cms` crate's type refuses real messages as DER, and as BER it
//! leaves chunk headers in the content.

use super::content_info;
use super::signer_info::{self, Signer, SignerInfo};
use crate::asn1::{self, Element, Fields, Malformed, NestedEncoder, Octets, oid, tag};
use crate::pki::{Certificate, Hash};

/// The limit on the certificates in a message. A full path has four, and a sender may add renewed
/// ones.
pub(super) const MAX_CERTIFICATES: usize = 16;

pub(super) struct SignedData<'a> {
    pub content: Option<Octets<'a>>,
    pub certificates: Vec<Certificate>,
    pub signer: SignerInfo,
}

impl<'a> SignedData<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = content_info::open(bytes, oid::CMS_SIGNED_DATA, "the SignedData")?;
        fields.required(tag::INTEGER, "the SignedData's version")?;
        let hash = fields.required(tag::SET, "the one digest algorithm")?.only(tag::SEQUENCE)?;
        let content = decode_content(fields.required(tag::SEQUENCE, "the content")?.fields())?;
        let (certificates, signer) = decode_signer(fields, hash)?;
        Ok(Self { content, certificates, signer })
    }
}

/// Reads the fields that follow the content: the certificates, and the signer. `hash` is the digest
/// algorithm that is listed before the content.
pub(super) fn decode_signer(
    mut fields: Fields<'_>,
    hash: Element<'_>,
) -> Result<(Vec<Certificate>, SignerInfo), Malformed> {
    let certificates = fields.required(tag::constructed(0), "the list of certificates")?;
    let certificates = (certificates.members(tag::SEQUENCE, MAX_CERTIFICATES)?.iter())
        .map(|member| Certificate::decode(member.raw))
        .collect::<Result<Vec<_>, _>>()?;
    if let Some(crls) = fields.optional(tag::constructed(1), "the list of CRLs")? {
        crls.members(tag::SEQUENCE, 0)?;
    }
    let signer = fields.required(tag::SET, "the one signer")?.only(tag::SEQUENCE)?;
    fields.end()?;
    let signer = SignerInfo::decode(signer, hash, &certificates)?;
    Ok((certificates, signer))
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

/// The content to sign.
pub(super) enum SignedContent<'a> {
    /// Content that goes inside the SignedData, as parts to be concatenated.
    Attached(&'a [&'a [u8]]),
    /// The SHA-256 digest of content that travels separately.
    Detached(&'a [u8]),
}

/// Signs `content`. The certificates in `chain` are included along with the signer's.
pub(super) fn encode<'a>(
    content: SignedContent<'a>,
    signer: Signer<'_>,
    chain: &[Certificate],
) -> Result<NestedEncoder<'a>, Malformed> {
    let (signer_info, attached) = match content {
        SignedContent::Detached(digest) => {
            (signer_info::encode(signer, digest), NestedEncoder::new(&[]))
        }
        SignedContent::Attached(parts) => (
            signer_info::encode(signer, &Hash::sha256(parts.iter().copied())),
            NestedEncoder::new(parts).wrap(tag::OCTET_STRING, &[], &[]).wrap(
                tag::constructed(0),
                &[],
                &[],
            ),
        ),
    };

    let mut certificates: Vec<_> = chain.iter().map(Certificate::der).collect();
    certificates.push(signer.certificate.der());
    certificates.sort_unstable();
    certificates.dedup();
    Malformed::limit("the list of certificates", certificates.len(), MAX_CERTIFICATES)?;

    let before = [
        asn1::encoded(&cms::content_info::CmsVersion::V1),
        asn1::element(tag::SET, &[&asn1::encoded(&signer_info::sha256_identifier())]),
    ];
    let after = [
        asn1::element(tag::constructed(0), &certificates),
        asn1::element(tag::SET, &[&signer_info]),
    ];
    let signed_data = attached.wrap(tag::SEQUENCE, &asn1::encoded(&oid::CMS_DATA), &[]).wrap(
        tag::SEQUENCE,
        &before.concat(),
        &after.concat(),
    );
    Ok(content_info::wrap(oid::CMS_SIGNED_DATA, signed_data))
}
