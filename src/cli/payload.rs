//! What `inspect` can tell of an encrypted payload, with its key and without.

use std::error::Error;

use serde_json::{Value, json};

use crate::message::{
    Acknowledgement, CollectionRequest, Envelope, Malformed, MessageKind, MessageSet, Ramf,
    Rotation,
};
use crate::pki::{Certificate, Hash, SessionKeyPair};

/// More than real cargo holds, and it bounds the memory.
const MAX_MESSAGES_SHOWN: usize = 65_536;

pub(super) fn name_of(kind: MessageKind) -> &'static str {
    match kind {
        MessageKind::PARCEL => "parcel",
        MessageKind::CARGO => "cargo",
        MessageKind::CCA => "cca",
        MessageKind::GATEWAY_REVOCATION => "gcr",
        _ => "unknown",
    }
}

/// Adds to `details`. A payload need not be an envelope unless there is a key for it.
pub(super) fn explain(
    kind: MessageKind,
    payload: &[u8],
    key: Option<&SessionKeyPair>,
    details: &mut Vec<(&'static str, Value)>,
) -> Result<(), Box<dyn Error>> {
    let envelope = Envelope::decode(payload);
    if let Ok(envelope) = &envelope {
        details.push(("session_key_id", json!(hex::encode(envelope.recipient_key_id))));
        details.push(("reply_key_id", json!(hex::encode(&envelope.originator.id))));
    }
    let Some(key) = key else { return Ok(()) };
    let plaintext =
        envelope.map_err(|fault| format!("its payload is malformed: {fault}"))?.open(key)?;
    details.push(("plaintext_sha256", json!(hex::encode(Hash::sha256([&*plaintext])))));
    if kind == MessageKind::CARGO {
        let messages = MessageSet::read(&plaintext)?.take(MAX_MESSAGES_SHOWN).map(|message| {
            describe(message)
                .unwrap_or_else(|fault| json!({ "kind": "unknown", "error": fault.to_string() }))
        });
        details.push(("messages", messages.collect()));
    } else if kind == MessageKind::CCA {
        let CollectionRequest(cda) = CollectionRequest::decode(&plaintext)?;
        details.push(("cda_subject_id", json!(cda.subject())));
        details.push(("cda_not_after", json!(cda.period().not_after)));
    }
    Ok(())
}

fn describe(message: &[u8]) -> Result<Value, Malformed> {
    let named = |kind, Acknowledgement { sender, recipient_id, message_id }| json!({ "kind": kind, "sender_id": sender, "recipient_id": recipient_id, "message_id": message_id });
    let rotation = |new: Certificate| json!({ "kind": "certificate-rotation", "subject_id": new.subject(), "not_after": new.period().not_after });
    Ok(match MessageKind::split(message)?.0 {
        MessageKind::PCA => named("pca", Acknowledgement::decode(message)?),
        MessageKind::CERTIFICATE_ROTATION => rotation(Rotation::decode(message)?.0.leaf),
        kind => {
            let ramf = Ramf::decode(message)?;
            named(name_of(kind), Acknowledgement::of(ramf.sender().subject(), &ramf.header))
        }
    })
}

/// Their number, and then each on a line of its own.
pub(super) fn list_in_words(messages: &[Value]) -> String {
    let lines = messages.iter().map(|message| {
        let field = |(name, label)| Some(format!("{label}{}", message[name].as_str()?));
        let fields = [
            ("kind", "\n  "),
            ("message_id", " "),
            ("sender_id", " from "),
            ("recipient_id", " to "),
            ("subject_id", " for "),
            ("not_after", " until "),
            ("error", ": "),
        ];
        fields.into_iter().filter_map(field).collect::<String>()
    });
    format!("{}{}", messages.len(), lines.collect::<String>())
}
