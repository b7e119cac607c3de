//! RAMF messages of any type (RS-001).

use super::signed_data::{self, Content, SignedData};
use super::signer_info::SignerInfo;
use super::{Header, MAX_PARCEL_SIZE, MessageKind, Signer};
use crate::asn1::{Malformed, Octets};
use crate::clock::Timestamp;
use crate::pki::{Certificate, Hash, Invalid, Links, NodeId, PathSearch, TrustedPath};

pub const MAX_MESSAGE_SIZE: usize = 8_396_800;

/// Which of RS-001's post-deserialisation rules a message breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidMessage {
    #[error("it is dated in the future, at {0}")]
    FromTheFuture(Timestamp),
    #[error("it expired at {0}")]
    Expired(Timestamp),
    #[error("it is dated outside the period of its sender's certificate")]
    OutsideSenderPeriod,
    #[error(transparent)]
    Pki(#[from] Invalid),
}

/// A well-formed message, which nothing vouches for yet.
pub struct Ramf<'a> {
    pub kind: MessageKind,
    pub header: Header,
    bytes: &'a [u8],
    content: Octets<'a>,
    payload_offset: usize,
    signer: SignerInfo,
    certificates: Vec<Certificate>,
}

impl<'a> Ramf<'a> {
    pub fn encode(
        kind: MessageKind,
        header: &Header,
        payload: &[u8],
        signer: Signer<'_>,
        chain: &[Certificate],
    ) -> Result<Vec<u8>, Malformed> {
        let fields = header.encode(payload.len())?;
        let content = [&fields, payload];
        let signed = signed_data::encode(Content::Attached(&content), signer, chain)?;
        let bytes = signed.join_after(&kind.format_signature());
        check_size(kind, &bytes).map(|()| bytes)
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (kind, rest) = MessageKind::split(bytes)?;
        check_size(kind, bytes)?;
        let SignedData { content, certificates, signer } = SignedData::decode(rest)?;
        let content = content.ok_or(Malformed::Field("the content"))?;
        let (header, payload_offset) = Header::decode(&content)?;
        Ok(Self { kind, header, bytes, content, payload_offset, signer, certificates })
    }

    /// Who the message says that it is from.
    pub fn sender(&self) -> &Certificate {
        &self.signer.certificate
    }

    pub fn payload_sha256(&self) -> [u8; 32] {
        Hash::sha256(self.content.after(self.payload_offset))
    }

    /// Applies every rule that needs no trusted certificate.
    pub fn verify(&self, now: Timestamp, links: &Links) -> Result<VerifiedRamf, InvalidMessage> {
        let Header { created_at, .. } = self.header;
        if created_at.is_to_come(now) {
            return Err(InvalidMessage::FromTheFuture(created_at));
        }
        if self.header.expires_at().has_passed(now) {
            return Err(InvalidMessage::Expired(self.header.expires_at()));
        }
        self.sender().check_alone(now, links)?;
        if !self.sender().period().covers_signing_at(created_at) {
            return Err(InvalidMessage::OutsideSenderPeriod);
        }
        self.signer.verify_attributes()?;
        let content_digest = self.signer.verify_content(self.content.chunks())?;
        Ok(VerifiedRamf {
            header: self.header.clone(),
            sender: self.sender().clone(),
            certificates: self.certificates.clone(),
            fingerprint: self.fingerprint(content_digest.as_ref()),
        })
    }

    /// The payload, for the holder of proof that the message was verified.
    pub fn payload(&self, _proof: &VerifiedRamf) -> Vec<u8> {
        crate::buffer::joined(&self.content.after(self.payload_offset).collect::<Vec<_>>())
    }

    /// Covers every byte without hashing 8 MiB again: the content through its digest, and all
    /// that lies around its chunks directly. Stored replay records depend on this definition.
    fn fingerprint(&self, content_digest: &[u8]) -> [u8; 32] {
        let mut parts = vec![content_digest];
        let mut position = 0;
        for chunk in self.content.chunks() {
            let start = chunk.as_ptr().addr() - self.bytes.as_ptr().addr();
            parts.push(&self.bytes[position..start]);
            position = start + chunk.len();
        }
        parts.push(&self.bytes[position..]);
        Hash::sha256(parts)
    }
}

fn check_size(kind: MessageKind, bytes: &[u8]) -> Result<(), Malformed> {
    let limit = if kind == MessageKind::PARCEL { MAX_PARCEL_SIZE } else { MAX_MESSAGE_SIZE };
    Malformed::limit("its size", bytes.len(), limit)
}

/// What is known of a message that is current and was signed by the holder of its certificate.
#[derive(Clone, Debug)]
pub struct VerifiedRamf {
    header: Header,
    sender: Certificate,
    certificates: Vec<Certificate>,
    fingerprint: [u8; 32],
}

impl VerifiedRamf {
    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn sender(&self) -> &Certificate {
        &self.sender
    }

    /// All that the message carries. Only the sender's has been checked.
    pub fn certificates(&self) -> &[Certificate] {
        &self.certificates
    }

    /// Equal for two messages only if their bytes are.
    pub fn fingerprint(&self) -> [u8; 32] {
        self.fingerprint
    }

    /// The last rule of RS-001: the recipient issued the sender's certificate, and is trusted.
    /// The message's own certificates are added to those of `search`.
    pub fn authorize(&self, search: PathSearch<'_>) -> Result<TrustedPath, Invalid> {
        // Other nodes compare ids as text, so one in upper case is nobody's.
        let text = &self.header.recipient_id;
        let recipient = text.parse().ok().filter(|id: &NodeId| id.to_string() == *text);
        let recipient = recipient.ok_or(Invalid::NotIssuedByRecipient)?;
        let intermediates = &[search.intermediates, &self.certificates].concat();
        PathSearch { intermediates, ..search }.find_authorization(&self.sender, recipient)
    }
}
