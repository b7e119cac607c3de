//! The three messages of private node registration (RS-000): PNRA, PNRR and PNR.

use bytes::Bytes;

use crate::address::{MAX_DOMAIN_LEN, is_internet_address};
use crate::asn1::{self, Fields, Malformed, oid, tag};
use crate::clock::Timestamp;
use crate::pki::{Certificate, Invalid, PrivateKey, Pss, PublicKey, SessionKey};

/// A private node registration authorization (PNRA): a gateway's short-lived permission to
/// register.
#[derive(Debug)]
pub struct RegistrationAuthorization<'a> {
    pub expires_at: Timestamp,
    /// Opaque data, which means something only to the gateway that signed it.
    pub data: &'a [u8],
    signature: &'a [u8],
}

impl<'a> RegistrationAuthorization<'a> {
    pub fn sign(expires_at: Timestamp, data: &[u8], gateway: &PrivateKey) -> Vec<u8> {
        let signature = gateway.sign(&Self::plaintext(expires_at, data));
        asn1::implicit_sequence(&[&asn1::date(expires_at), data, &signature])
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Fields::of_sequence(bytes, "the authorization")?;
        let expires_at = fields.implicit(0, "the authorization's expiry")?.date()?;
        let data = fields.implicit(1, "the authorization's data")?.content;
        let signature = fields.implicit(2, "the authorization's signature")?.content;
        fields.end().map(|()| Self { expires_at, data, signature })
    }

    pub fn verify(&self, gateway: &PublicKey) -> Result<(), Invalid> {
        gateway.verify(Pss::STANDARD, &Self::plaintext(self.expires_at, self.data), self.signature)
    }

    fn plaintext(expires_at: Timestamp, data: &[u8]) -> Vec<u8> {
        let purpose = oid::REGISTRATION_AUTHORIZATION;
        asn1::implicit_sequence(&[purpose.as_bytes(), &asn1::date(expires_at), data])
    }
}

/// A private node registration request (PNRR): a PNRA, signed by the key that is to be registered.
#[derive(Debug)]
pub struct RegistrationRequest<'a> {
    pub key: PublicKey,
    pub authorization: &'a [u8],
    signature: &'a [u8],
}

impl<'a> RegistrationRequest<'a> {
    pub fn sign(authorization: &[u8], node: &PrivateKey) -> Vec<u8> {
        let signature = node.sign(&Self::plaintext(authorization));
        asn1::implicit_sequence(&[node.public().spki(), authorization, &signature])
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Fields::of_sequence(bytes, "the request")?;
        let spki = Bytes::copy_from_slice(fields.implicit(0, "the node's key")?.content);
        let authorization = fields.implicit(1, "the authorization")?.content;
        let signature = fields.implicit(2, "the node's signature")?.content;
        fields.end()?;
        Ok(Self { key: PublicKey::from_spki(spki)?, authorization, signature })
    }

    pub fn verify(&self) -> Result<(), Invalid> {
        self.key.verify(Pss::STANDARD, &Self::plaintext(self.authorization), self.signature)
    }

    fn plaintext(authorization: &[u8]) -> Vec<u8> {
        asn1::implicit_sequence(&[oid::REGISTRATION_REQUEST.as_bytes(), authorization])
    }
}

/// A private node registration (PNR): the gateway's answer to a successful request.
#[derive(Clone, Debug, PartialEq)]
pub struct Registration {
    pub node_certificate: Certificate,
    /// The certificate that issued the node's.
    pub gateway_certificate: Certificate,
    pub internet_address: String,
    /// The gateway's session key, which only an Internet gateway sends.
    pub session_key: Option<SessionKey>,
}

impl Registration {
    pub fn encode(&self) -> Vec<u8> {
        let field = |number, value: &[u8]| asn1::element(tag::primitive(number), &[value]);
        let session_key = self.session_key.as_ref().map(|SessionKey { id, spki }| {
            asn1::element(tag::constructed(3), &[&field(0, id), &field(1, spki)])
        });
        asn1::element(
            tag::SEQUENCE,
            &[
                &field(0, self.node_certificate.der()),
                &field(1, self.gateway_certificate.der()),
                &field(2, self.internet_address.as_bytes()),
                &session_key.unwrap_or_default(),
            ],
        )
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut fields = Fields::of_sequence(bytes, "the registration")?;
        let node = fields.implicit(0, "the node's certificate")?;
        let gateway = fields.implicit(1, "the gateway's certificate")?;
        let address = fields.implicit(2, "the Internet address")?.visible_string(MAX_DOMAIN_LEN)?;
        Malformed::unless(is_internet_address(address), "the Internet address")?;
        let session_key = fields.optional(tag::constructed(3), "the session key")?;
        fields.end()?;
        Ok(Self {
            node_certificate: Certificate::decode(node.content)?,
            gateway_certificate: Certificate::decode(gateway.content)?,
            internet_address: address.into(),
            session_key: session_key.map(|key| decode_session_key(key.fields())).transpose()?,
        })
    }
}

fn decode_session_key(mut fields: Fields<'_>) -> Result<SessionKey, Malformed> {
    let id = fields.implicit(0, "the session key's id")?.content.to_vec();
    let spki = fields.implicit(1, "the session key")?.content.to_vec();
    fields.end().map(|()| SessionKey { id, spki })
}
