//! RAMF (RS-001), the signed format that parcels, cargo and other channel messages share.

use std::ops::Range;

use super::signed_data::{self, SignedContent, SignedData};
use super::signer_info::SignerInfo;
use super::{Header, MessageKind, Signer};
use crate::asn1::{Ends, Malformed, Octets};
use crate::clock::Timestamp;
use crate::memory;
use crate::pki::{Certificate, Hash, Invalid, NodeId, PathSearch, SignatureCache, TrustedPath};

pub const MAX_MESSAGE_SIZE: usize = 8_396_800;
/// The largest parcel that fits in a cargo. RS-000 says one octet less, but the JavaScript library
/// allows this.
pub const MAX_PARCEL_SIZE: usize = 8_322_038;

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
        Self::encode_around(kind, header, payload.into(), signer, chain)
    }

    /// Like [`Self::encode`], but the message is built in the payload's own memory.
    pub fn encode_around(
        kind: MessageKind,
        header: &Header,
        mut payload: Vec<u8>,
        signer: Signer<'_>,
        chain: &[Certificate],
    ) -> Result<Vec<u8>, Malformed> {
        let fields = header.encode(payload.len())?;
        let content = [&*fields, &payload];
        let Ends { head, tail } =
            signed_data::encode(SignedContent::Attached(&content), signer, chain)?.into_ends();
        memory::surround(&mut payload, &[kind.format_signature(), head, fields].concat(), &tail);
        check_size(kind, payload.len()).map(|()| payload)
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (kind, rest) = MessageKind::split(bytes)?;
        check_size(kind, bytes.len())?;
        let SignedData { content, certificates, signer } = SignedData::decode(rest)?;
        let content = content.ok_or(Malformed::Field("the content"))?;
        let (header, payload_offset) = Header::decode(&content)?;
        Ok(Self { kind, header, bytes, content, payload_offset, signer, certificates })
    }

    /// Returns the certificate that the message claims to be signed under.
    pub fn sender(&self) -> &Certificate {
        &self.signer.certificate
    }

    /// Like [`VerifiedRamf::recipients_gateway`], for a message that was verified when it was stored.
    pub fn recipients_gateway(&self, signatures: &SignatureCache) -> Option<NodeId> {
        recipients_gateway(&self.header, self.sender(), &self.certificates, signatures)
    }

    pub fn payload_sha256(&self) -> [u8; 32] {
        Hash::sha256(self.content.after(self.payload_offset))
    }

    /// Applies every rule that needs no trusted certificate.
    pub fn verify(
        &self,
        now: Timestamp,
        signatures: &SignatureCache,
    ) -> Result<VerifiedRamf, InvalidMessage> {
        let Self { header, signer, certificates, .. } = self;
        Claims { header, signer, certificates }.verify(now, signatures, || self.check_signature())
    }

    /// Checks only that the message is as its sender signed it, and gives its fingerprint.
    pub fn check_signature(&self) -> Result<[u8; 32], Invalid> {
        self.signer.verify_attributes()?;
        Ok(self.fingerprint(self.signer.verify_content(self.content.chunks())?.as_ref()))
    }

    /// Returns a copy of the payload. `_proof` ensures that the message has been verified first.
    pub fn payload(&self, _proof: &VerifiedRamf) -> Vec<u8> {
        self.content.after(self.payload_offset).collect::<Vec<_>>().concat()
    }

    /// Returns the ranges of the message that hold the payload, for a payload that is too large to
    /// copy.
    pub fn payload_places(&self, _proof: &VerifiedRamf) -> Vec<Range<usize>> {
        memory::places_in(self.bytes, self.content.after(self.payload_offset))
    }

    /// Returns a digest that covers every byte of the message without hashing 8 MiB again. The
    /// content is covered through its own digest, and the bytes around its chunks directly. Stored
    /// replay records depend on this definition.
    fn fingerprint(&self, content_digest: &[u8]) -> [u8; 32] {
        let mut parts = vec![content_digest];
        let mut position = 0;
        for chunk in memory::places_in(self.bytes, self.content.chunks()) {
            parts.push(&self.bytes[position..chunk.start]);
            position = chunk.end;
        }
        parts.push(&self.bytes[position..]);
        Hash::sha256(parts)
    }
}

/// What a message says of itself, however it was read.
pub(super) struct Claims<'a> {
    pub header: &'a Header,
    pub signer: &'a SignerInfo,
    pub certificates: &'a [Certificate],
}

impl Claims<'_> {
    /// `check_signature` gives the message's fingerprint. It comes last, since it costs the most.
    pub fn verify(
        &self,
        now: Timestamp,
        signatures: &SignatureCache,
        check_signature: impl FnOnce() -> Result<[u8; 32], Invalid>,
    ) -> Result<VerifiedRamf, InvalidMessage> {
        let (header, sender) = (self.header, &self.signer.certificate);
        if header.created_at.is_to_come(now) {
            return Err(InvalidMessage::FromTheFuture(header.created_at));
        }
        if header.expires_at().has_passed(now) {
            return Err(InvalidMessage::Expired(header.expires_at()));
        }
        sender.check_alone(now, signatures)?;
        if !sender.period().covers_signing_at(header.created_at) {
            return Err(InvalidMessage::OutsideSenderPeriod);
        }
        Ok(VerifiedRamf {
            fingerprint: check_signature()?,
            header: header.clone(),
            sender: sender.clone(),
            certificates: self.certificates.into(),
        })
    }
}

/// Follows the sender's certificate up to the recipient's, and gives that one's issuer. A message need
/// not carry the issuer's certificate, and then only the recipient's word for it can be had.
fn recipients_gateway(
    header: &Header,
    sender: &Certificate,
    certificates: &[Certificate],
    signatures: &SignatureCache,
) -> Option<NodeId> {
    let of = |id: NodeId| certificates.iter().filter(move |it| it.subject() == id);
    let recipient = header.recipient_id.parse().ok()?;
    let mut registrations = of(recipient).peekable();
    if !sender.is_signed_by(registrations.peek()?, signatures) {
        return None;
    }
    registrations.find_map(|registration| {
        let gateway = registration.claimed_issuer().filter(|issuer| *issuer != recipient)?;
        let is_true = of(gateway).next().is_none_or(|it| registration.is_signed_by(it, signatures));
        is_true.then_some(gateway)
    })
}

pub(super) fn check_size(kind: MessageKind, size: usize) -> Result<(), Malformed> {
    let limit = if kind == MessageKind::PARCEL { MAX_PARCEL_SIZE } else { MAX_MESSAGE_SIZE };
    Malformed::limit("its size", size, limit)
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

    /// Returns all the certificates that the message carries. Only the sender's has been checked.
    pub fn certificates(&self) -> &[Certificate] {
        &self.certificates
    }

    /// The gateway at which the recipient is registered, by the sender's authorization.
    pub fn recipients_gateway(&self, signatures: &SignatureCache) -> Option<NodeId> {
        recipients_gateway(&self.header, &self.sender, &self.certificates, signatures)
    }

    /// Returns a digest that is equal for two messages only if their bytes are.
    pub fn fingerprint(&self) -> [u8; 32] {
        self.fingerprint
    }

    /// Applies the last rule of RS-001: the recipient must have issued the sender's certificate,
    /// and must be trusted. The message's own certificates are added to those of `search`.
    pub fn authorize(&self, search: PathSearch<'_>) -> Result<TrustedPath, Invalid> {
        // Other nodes compare ids as text, so an id in upper case matches no node.
        let text = &self.header.recipient_id;
        let recipient = text.parse().ok().filter(|id: &NodeId| id.to_string() == *text);
        let recipient = recipient.ok_or(Invalid::NotIssuedByRecipient)?;
        let intermediates = &[search.intermediates, &self.certificates].concat();
        PathSearch { intermediates, ..search }.find_authorization(&self.sender, recipient)
    }
}
