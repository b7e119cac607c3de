//! Finds out what it can about a message's encrypted payload, with the session key or without it.

use std::error::Error;

use super::report::{PackedMessage, PayloadDetails};
use crate::message::{
    Acknowledgement, CollectionRequest, Envelope, Malformed, MessageKind, MessageSet, Ramf,
    Rotation,
};
use crate::pki::{Certificate, Hash, SessionKeyPair};

/// This bounds the memory for the report, and is more than any real cargo holds.
const MAX_MESSAGES_SHOWN: usize = 65_536;

pub(super) fn name_of(kind: MessageKind) -> &'static str {
    match kind {
        MessageKind::PARCEL => "parcel",
        MessageKind::CARGO => "cargo",
        MessageKind::CCA => "cca",
        MessageKind::GATEWAY_REVOCATION => "gcr",
        MessageKind::CARD => "card",
        MessageKind::PAIRING_REQUEST => "pairing-request",
        MessageKind::PAIRING_ANSWER => "pairing-answer",
        _ => "unknown",
    }
}

/// Fills in `details` as far as it gets, even if it then fails. A payload that is not an encrypted
/// envelope is an error only if a key was given for it.
pub(super) fn explain(
    kind: MessageKind,
    payload: &[u8],
    key: Option<&SessionKeyPair>,
    details: &mut PayloadDetails,
) -> Result<(), Box<dyn Error>> {
    let envelope = Envelope::decode(payload);
    if let Ok(envelope) = &envelope {
        details.session_key_id = Some(hex::encode(envelope.recipient_key_id));
        details.reply_key_id = Some(hex::encode(&envelope.originator.id));
    }
    let Some(key) = key else { return Ok(()) };
    let plaintext =
        envelope.map_err(|fault| format!("its payload is malformed: {fault}"))?.open(key)?;
    details.plaintext_sha256 = Some(hex::encode(Hash::sha256([&*plaintext])));
    if kind == MessageKind::CARGO {
        let messages = MessageSet::read(&plaintext)?.take(MAX_MESSAGES_SHOWN).map(|message| {
            describe(message).unwrap_or_else(|fault| PackedMessage::Malformed {
                error: fault.to_string(),
                kind: "unknown",
            })
        });
        details.messages = Some(messages.collect());
    } else if kind == MessageKind::CCA {
        let CollectionRequest(cda) = CollectionRequest::decode(&plaintext)?;
        details.cda_subject_id = Some(cda.subject());
        details.cda_not_after = Some(cda.period().not_after);
    }
    Ok(())
}

fn describe(message: &[u8]) -> Result<PackedMessage, Malformed> {
    let addressed = |kind, Acknowledgement { sender, recipient_id, message_id }| {
        PackedMessage::Addressed { kind, message_id, recipient_id, sender_id: sender }
    };
    let rotation = |new: Certificate| PackedMessage::CertificateRotation {
        kind: "certificate-rotation",
        not_after: new.period().not_after,
        subject_id: new.subject(),
    };
    Ok(match MessageKind::split(message)?.0 {
        MessageKind::PCA => addressed("pca", Acknowledgement::decode(message)?),
        MessageKind::CERTIFICATE_ROTATION => rotation(Rotation::decode(message)?.0.leaf),
        kind => {
            let ramf = Ramf::decode(message)?;
            addressed(name_of(kind), Acknowledgement::of(ramf.sender().subject(), &ramf.header))
        }
    })
}
