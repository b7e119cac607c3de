//! What `inspect` prints. The fields are printed in the order in which they are declared, and the
//! text for people uses their names as its labels.

use std::fmt::Display;

use serde::Serialize;

use crate::cli::output::labelled;
use crate::clock::Timestamp;
use crate::control::format::Labelled;
use crate::pki::NodeId;

#[derive(Serialize)]
pub(super) struct InspectReport {
    kind: &'static str,
    pub valid: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    /// `None` if the file could not be decoded.
    #[serde(flatten)]
    details: Option<FileDetails>,
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum FileDetails {
    Certificate { subject_id: NodeId, not_before: Timestamp, not_after: Timestamp, is_ca: bool },
    Message(Box<MessageDetails>),
}

#[derive(Serialize)]
pub(super) struct MessageDetails {
    pub recipient_id: String,
    pub recipient_internet_address: Option<String>,
    pub message_id: String,
    pub creation_time: Timestamp,
    pub ttl: u32,
    pub sender_id: NodeId,
    pub payload_sha256: String,
    #[serde(flatten)]
    pub payload: PayloadDetails,
}

/// As much as could be learnt of an encrypted payload. All but the two key ids need its key.
#[derive(Default, Serialize)]
pub(super) struct PayloadDetails {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_key_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply_key_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plaintext_sha256: Option<String>,
    /// The messages in a cargo.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub messages: Option<Vec<PackedMessage>>,
    /// The subject of the cargo delivery authorization (CDA) in a request for cargo.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cda_subject_id: Option<NodeId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cda_not_after: Option<Timestamp>,
}

/// One of the messages in a cargo.
#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum PackedMessage {
    /// A RAMF message such as a parcel, or the acknowledgement of one, which has the same fields.
    Addressed {
        kind: &'static str,
        message_id: String,
        recipient_id: String,
        sender_id: NodeId,
    },
    CertificateRotation {
        kind: &'static str,
        not_after: Timestamp,
        subject_id: NodeId,
    },
    Malformed {
        error: String,
        kind: &'static str,
    },
}

impl InspectReport {
    pub fn new(
        kind: &'static str,
        details: Option<FileDetails>,
        verdict: Result<(), impl Display>,
    ) -> Self {
        let error = verdict.err().map(|error| error.to_string());
        Self { kind, valid: error.is_none(), error, details }
    }

    pub fn text(&self) -> String {
        let mut rows =
            vec![Labelled::new("kind", self.kind), Labelled::new("valid", yes_or_no(self.valid))];
        rows.extend(self.error.as_ref().map(|error| Labelled::new("error", error)));
        match &self.details {
            Some(FileDetails::Certificate { subject_id, not_before, not_after, is_ca }) => rows
                .extend([
                    Labelled::new("subject id", subject_id.to_string()),
                    Labelled::new("not before", not_before.to_string()),
                    Labelled::new("not after", not_after.to_string()),
                    Labelled::new("is ca", yes_or_no(*is_ca)),
                ]),
            Some(FileDetails::Message(message)) => {
                rows.extend(message.rows());
                rows.extend(message.payload.rows());
            }
            None => {}
        }
        labelled(&rows)
    }
}

impl MessageDetails {
    fn rows(&self) -> [Labelled; 7] {
        let address = self.recipient_internet_address.as_deref().unwrap_or("none");
        [
            Labelled::new("recipient id", &self.recipient_id),
            Labelled::new("recipient internet address", address),
            Labelled::new("message id", &self.message_id),
            Labelled::new("creation time", self.creation_time.to_string()),
            Labelled::new("ttl", self.ttl.to_string()),
            Labelled::new("sender id", self.sender_id.to_string()),
            Labelled::new("payload sha256", &self.payload_sha256),
        ]
    }
}

impl PayloadDetails {
    fn rows(&self) -> impl Iterator<Item = Labelled> {
        let rows = [
            ("session key id", self.session_key_id.clone()),
            ("reply key id", self.reply_key_id.clone()),
            ("plaintext sha256", self.plaintext_sha256.clone()),
            ("messages", self.messages.as_deref().map(list_messages)),
            ("cda subject id", self.cda_subject_id.map(|id| id.to_string())),
            ("cda not after", self.cda_not_after.map(|time| time.to_string())),
        ];
        rows.into_iter().filter_map(|(label, value)| Some(Labelled { label, value: value? }))
    }
}

/// Gives the number of messages, and then each message on a line of its own.
fn list_messages(messages: &[PackedMessage]) -> String {
    let lines = messages.iter().map(|message| match message {
        PackedMessage::Addressed { kind, message_id, recipient_id, sender_id } => {
            format!("\n  {kind} {message_id} from {sender_id} to {recipient_id}")
        }
        PackedMessage::CertificateRotation { kind, not_after, subject_id } => {
            format!("\n  {kind} for {subject_id} until {not_after}")
        }
        PackedMessage::Malformed { error, kind } => format!("\n  {kind}: {error}"),
    });
    format!("{}{}", messages.len(), lines.collect::<String>())
}

fn yes_or_no(is_so: bool) -> &'static str {
    if is_so { "yes" } else { "no" }
}
