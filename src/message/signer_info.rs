//! The CMS SignerInfo (RFC 5652, section 5.3): who signed, and the signature itself.

use cms::content_info::CmsVersion;
use der::Any;
use ring::digest::Digest;
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::asn1::oid::{self, Oid};
use crate::asn1::{self, Element, Fields, Malformed, tag};
use crate::pki::{Certificate, Hash, Invalid, PrivateKey, Pss};

const MAX_SIZE: usize = 8 * 1024;
const MAX_ATTRIBUTES: usize = 16;

/// A key, and the certificate that it signs under.
#[derive(Clone, Copy)]
pub struct Signer<'a> {
    pub key: &'a PrivateKey,
    pub certificate: &'a Certificate,
}

#[derive(Clone, Debug)]
pub(super) struct SignerInfo {
    pub certificate: Certificate,
    hash: Result<Hash, Invalid>,
    scheme: Result<Pss, Invalid>,
    attributes: Option<SignedAttributes>,
    signature: Vec<u8>,
}

#[derive(Clone, Debug)]
struct SignedAttributes {
    /// The attributes as they were received, since deployed software does not sort them as DER
    /// would.
    encoding: Vec<u8>,
    content_digest: Vec<u8>,
}

impl SignerInfo {
    pub fn decode(
        info: Element<'_>,
        listed_hash: Element<'_>,
        certificates: &[Certificate],
    ) -> Result<Self, Malformed> {
        Malformed::limit("the signer info's size", info.raw.len(), MAX_SIZE)?;
        let mut fields = info.fields();
        fields.required(tag::INTEGER, "the signer info's version")?;
        let certificate = find_signer(fields.any("the signer's name")?, certificates)?;
        let hash = Hash::identified_by(fields.required(tag::SEQUENCE, "the digest algorithm")?);
        let attributes = fields.optional(tag::constructed(0), "the list of signed attributes")?;
        let scheme = Pss::identified_by(fields.required(tag::SEQUENCE, "the signature algorithm")?);
        let signature = fields.required(tag::OCTET_STRING, "the signature")?.content.to_vec();
        fields.optional(tag::constructed(1), "the list of unsigned attributes")?;
        fields.end()?;

        let is_listed = Hash::identified_by(listed_hash) == hash;
        Ok(Self {
            certificate,
            hash: if is_listed { hash } else { Err(Invalid::UnsupportedAlgorithm) },
            scheme,
            attributes: attributes.map(SignedAttributes::decode).transpose()?,
            signature,
        })
    }

    /// Verifies the signature over the signed attributes. This is the half of verification that
    /// needs no content.
    pub fn verify_attributes(&self) -> Result<(), Invalid> {
        let scheme = self.hash.clone().and(self.scheme.clone())?;
        self.attributes.as_ref().map_or(Ok(()), |attributes| {
            self.certificate.key().verify(scheme, &attributes.encoding, &self.signature)
        })
    }

    /// Verifies that `content` is what was signed, and returns its digest. This is the other half
    /// of verification, after [`Self::verify_attributes`].
    pub fn verify_content<'a>(
        &self,
        content: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<Digest, Invalid> {
        let digest = self.hash()?.of(content);
        self.verify_digest(digest).map(|()| digest)
    }

    /// The algorithm with which the content was hashed.
    pub fn hash(&self) -> Result<Hash, Invalid> {
        self.hash.clone()
    }

    /// Like [`Self::verify_content`], for content that has been hashed with [`Self::hash`].
    pub fn verify_digest(&self, digest: Digest) -> Result<(), Invalid> {
        match &self.attributes {
            Some(attributes) if attributes.content_digest == digest.as_ref() => Ok(()),
            Some(_) => Err(Invalid::BadSignature),
            None => {
                let key = self.certificate.key();
                key.verify_digest(self.scheme.clone()?, digest.as_ref(), &self.signature)
            }
        }
    }
}

fn find_signer(name: Element<'_>, certificates: &[Certificate]) -> Result<Certificate, Malformed> {
    let found = if name.tag == tag::SEQUENCE {
        let mut fields = name.fields();
        let issuer = fields.required(tag::SEQUENCE, "the signer's issuer")?.raw;
        let serial = fields.required(tag::INTEGER, "the signer's serial number")?.content;
        fields.end()?;
        certificates.iter().find(|certificate| {
            let (its_issuer, its_serial) = certificate.issuer_and_serial();
            its_issuer == issuer && unpadded(its_serial) == unpadded(serial)
        })
    } else {
        Malformed::unless(name.tag == tag::primitive(0), "the signer's name")?;
        certificates.iter().find(|certificate| certificate.subject_key_id() == Some(name.content))
    };
    found.cloned().ok_or(Malformed::Field("the signer's certificate"))
}

fn unpadded(mut number: &[u8]) -> &[u8] {
    while let [0, rest @ ..] = number {
        number = rest;
    }
    number
}

impl SignedAttributes {
    fn decode(list: Element<'_>) -> Result<Self, Malformed> {
        let attributes = list.members(tag::SEQUENCE, MAX_ATTRIBUTES)?;
        let value_of = |id: Oid, value_tag, name| {
            let is_it = |fields: &mut Fields<'_>| {
                fields.required(tag::OID, name).is_ok_and(|found| found.is_oid(id))
            };
            let mut matches = (attributes.iter().map(|attribute| attribute.fields()))
                .filter_map(|mut fields| is_it(&mut fields).then_some(fields));
            match (matches.next(), matches.next()) {
                (Some(values), None) => Element::whole(values.0, tag::SET, name)?.only(value_tag),
                _ => Err(Malformed::Field(name)),
            }
        };
        let content_type = value_of(oid::CONTENT_TYPE, tag::OID, "the signed content type")?;
        Malformed::unless(content_type.is_oid(oid::CMS_DATA), "the signed content type")?;
        let digest = value_of(oid::MESSAGE_DIGEST, tag::OCTET_STRING, "the signed digest")?;
        Ok(Self {
            encoding: asn1::element(tag::SET, &[list.content]),
            content_digest: digest.content.to_vec(),
        })
    }
}

pub(super) fn sha256_identifier() -> AlgorithmIdentifierOwned {
    AlgorithmIdentifierOwned { oid: oid::SHA_256, parameters: Some(Any::null()) }
}

/// Signs content with this SHA-256 digest, in the one form that both deployed libraries accept.
pub(super) fn encode(signer: Signer<'_>, content_digest: &[u8]) -> Vec<u8> {
    let attribute = |id: Oid, value: &[u8]| {
        asn1::element(tag::SEQUENCE, &[&asn1::encoded(&id), &asn1::element(tag::SET, &[value])])
    };
    // The attributes are listed in the order that DER requires.
    let attributes: [&[u8]; 2] = [
        &attribute(oid::CONTENT_TYPE, &asn1::encoded(&oid::CMS_DATA)),
        &attribute(oid::MESSAGE_DIGEST, &asn1::element(tag::OCTET_STRING, &[content_digest])),
    ];
    let signature = signer.key.sign(&asn1::element(tag::SET, &attributes));
    // The JavaScript library finds the signer by comparing bytes, so a padded serial must stay
    // padded, which the `cms` crate's SignerInfo type does not allow.
    let (issuer, serial) = signer.certificate.issuer_and_serial();
    asn1::element(
        tag::SEQUENCE,
        &[
            &asn1::encoded(&CmsVersion::V1),
            &asn1::element(tag::SEQUENCE, &[issuer, &asn1::element(tag::INTEGER, &[serial])]),
            &asn1::encoded(&sha256_identifier()),
            &asn1::element(tag::constructed(0), &attributes),
            &Pss::standard_identifier(),
            &asn1::element(tag::OCTET_STRING, &[&signature]),
        ],
    )
}
