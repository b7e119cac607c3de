//! The formats that the deployed endpoint libraries read and write: service messages, and the
//! connection parameters of private and of Internet endpoints.

use bytes::Bytes;

use crate::address::{MAX_DOMAIN_LEN, is_internet_address};
use crate::asn1::{self, Element, Fields, Malformed, tag};
use crate::pki::{CertificationPath, PathForm, PublicKey, SessionKey, SessionKeyPair};

/// The type of the message whose content is a private endpoint's [`ConnectionParameters`].
pub const AUTHORIZATION_TYPE: &str = "application/vnd+relaycorp.awala.pda-path";
pub const PING_TYPE: &str = "application/vnd.awala.ping-v1.ping";
pub const PONG_TYPE: &str = "application/vnd.awala.ping-v1.pong";

/// RS-000 gives a type's length one octet.
pub const MAX_TYPE_LEN: usize = 255;
const MAX_KEY_ID_LEN: usize = 64;
const MAX_PARAMETERS_SIZE: usize = 32 << 10;

/// The plaintext of a parcel. The libraries write it in DER, and not as RS-000 says.
pub struct ServiceMessage {
    pub media_type: String,
    pub content: Bytes,
}

impl ServiceMessage {
    pub fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let mut fields = Fields::of_sequence(bytes, "the service message")?;
        let media_type = fields.implicit(0, "its type")?.visible_string(MAX_TYPE_LEN)?.into();
        // Further fields are ignored, as the Kotlin library does.
        let content = bytes.slice_ref(fields.implicit(1, "its content")?.content);
        Ok(Self { media_type, content })
    }

    /// Encodes a message in the memory of its content, which may take 8 MB.
    pub fn encode(media_type: &str, mut content: Vec<u8>) -> Vec<u8> {
        let prefix = asn1::pair_prefix(media_type.as_bytes(), content.len());
        crate::memory::surround(&mut content, &prefix, &[]);
        content
    }
}

/// All that is needed to write to an endpoint.
pub struct ConnectionParameters {
    pub identity_key: PublicKey,
    /// The Internet endpoint's own address, or that of the private endpoint's Internet gateway.
    pub address: String,
    /// A private endpoint's authorization. An Internet endpoint needs none.
    pub path: Option<CertificationPath>,
    pub session_key: SessionKey,
}

impl ConnectionParameters {
    /// Reads either kind. An Internet endpoint's start with its address and wrap their keys in
    /// octet strings, whereas a private endpoint's start with its key and embed them.
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        Malformed::limit("the size of the parameters", bytes.len(), MAX_PARAMETERS_SIZE)?;
        let mut fields = Fields::of_sequence(bytes, "the connection parameters")?;
        let (key, address, path, session_key);
        if let Some(embedded_key) = fields.optional(tag::constructed(0), "the identity key")? {
            key = as_sequence(embedded_key);
            address = fields.implicit(1, "the Internet address")?;
            let embedded_path = fields.required(tag::constructed(2), "the authorization")?;
            path = Some(CertificationPath::decode(&as_sequence(embedded_path))?);
            session_key = fields.required(tag::constructed(3), "the session key")?;
        } else {
            address = fields.implicit(0, "the Internet address")?;
            key = fields.implicit(1, "the identity key")?.content.into();
            path = None;
            session_key = fields.required(tag::constructed(2), "the session key")?;
        }
        let address = address.visible_string(MAX_DOMAIN_LEN)?;
        Malformed::unless(is_internet_address(address), "the Internet address")?;
        Ok(Self {
            identity_key: PublicKey::from_spki(key.into())?,
            address: address.into(),
            path,
            session_key: decode_session_key(session_key.fields())?,
        })
    }

    /// Writes a private endpoint's parameters.
    pub fn encode_private(
        identity_key: &PublicKey,
        address: &str,
        path: &CertificationPath,
        session_key: &SessionKey,
    ) -> Vec<u8> {
        let embedded = |number, der: &[u8]| [&[tag::constructed(number)], &der[1..]].concat();
        let key_id = asn1::element(tag::primitive(0), &[&session_key.id]);
        asn1::element(
            tag::SEQUENCE,
            &[
                &embedded(0, identity_key.spki()),
                &asn1::element(tag::primitive(1), &[address.as_bytes()]),
                &embedded(2, &path.encode(PathForm::Embedded)),
                &asn1::element(tag::constructed(3), &[&key_id, &embedded(1, &session_key.spki)]),
            ],
        )
    }
}

/// Gives an embedded value its own tag back.
fn as_sequence(embedded: Element<'_>) -> Vec<u8> {
    [&[tag::SEQUENCE], &embedded.raw[1..]].concat()
}

fn decode_session_key(mut fields: Fields<'_>) -> Result<SessionKey, Malformed> {
    let id = fields.implicit(0, "the session key's id")?.content.to_vec();
    let spki = match fields.optional(tag::constructed(1), "the session key")? {
        Some(embedded) => as_sequence(embedded),
        None => fields.implicit(1, "the session key")?.content.into(),
    };
    usable_session_key(SessionKey { id, spki })
}

/// Refuses a key that nothing could be encrypted to.
pub(super) fn usable_session_key(key: SessionKey) -> Result<SessionKey, Malformed> {
    Malformed::limit("the session key's id", key.id.len(), MAX_KEY_ID_LEN)?;
    Malformed::unless(SessionKeyPair::generate_for(&key).is_some(), "the session key")?;
    Ok(key)
}
