//! What the endpoint's operations take and give.
//!
//! The names of the fields are those of `--json` and of the HTTP API, which scripts rely on. Every
//! text here may come from a contact, so whoever shows one must keep it from being anything but text.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::{DAY, Timestamp};
use crate::pki::NodeId;

/// The account that is meant when none is named. It is made at its first use.
pub const DEFAULT_ACCOUNT: &str = "me";

pub const MAX_TEXT_SIZE: usize = 64 << 10;
pub const MAX_FILE_SIZE: u64 = 1 << 30;
/// The largest content of a service message. It leaves room in a parcel for all that goes around it.
pub const MAX_SERVICE_MESSAGE_SIZE: u64 = 8_000_000;
/// The most that is read in search of an invitation, which may lie among other words.
pub const MAX_CONTACT_FILE_SIZE: usize = 512 << 10;

pub const DEFAULT_MESSAGE_LIFETIME: Duration = DAY.saturating_mul(90);
pub const MAX_MESSAGE_LIFETIME: Duration = DAY.saturating_mul(180);
pub const DEFAULT_INVITATION_LIFETIME: Duration = DAY.saturating_mul(30);
/// RS-003 allows an initial session key no longer than this.
pub const MAX_INVITATION_LIFETIME: Duration = DAY.saturating_mul(60);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccountView {
    pub name: String,
    pub id: NodeId,
    pub sealed: bool,
}

/// A token for the HTTP API, without its secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenView {
    pub id: String,
    pub created_at: Timestamp,
}

/// A token that has just been made. Its secret is never shown again, and it has no `Debug` so that
/// it cannot end up in a log.
#[derive(Serialize, Deserialize)]
pub struct NewToken {
    pub id: String,
    pub token: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContactView {
    pub name: String,
    /// This and the safety number are absent until the contact has accepted an invitation.
    pub id: Option<NodeId>,
    pub safety_number: Option<String>,
    pub state: ContactState,
    pub kind: ContactKind,
    /// When an invitation last revived the contact with another key.
    pub safety_number_changed_at: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ContactState {
    Invited,
    Active,
    Blocked,
    /// We hold no valid authorization from the contact.
    Lapsed,
}

/// What software a contact is. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[repr(i32)]
pub enum ContactKind {
    /// An account on an `awalad`. Only this kind takes files of any size, and sends receipts.
    Awalad = 0,
    PrivateEndpoint = 1,
    InternetEndpoint = 2,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct InvitationRequest {
    /// What we will call whoever accepts it.
    pub name: String,
    pub lifetime: Duration,
    /// Allows the name to be that of an active contact, who can no longer be reached.
    pub again: bool,
}

/// It has no `Debug`, since whoever has the invitation can become the contact.
#[derive(Serialize, Deserialize)]
pub struct NewInvitation {
    /// One line of text.
    pub invitation: String,
    pub expires_at: Timestamp,
    /// Whether it works only in this home, because the home has no Internet gateway now.
    pub local_only: bool,
}

/// Our authorization for one contact, for other Awala software to import.
#[derive(Serialize, Deserialize)]
pub struct ExportedAuthorization {
    pub der: Vec<u8>,
    pub expires_at: Timestamp,
    /// Whether it works only in this home, because the home has no Internet gateway now.
    pub local_only: bool,
}

/// A message that is about to be sent. Its content, if it has any, is written to an
/// [`Upload`](super::Upload).
#[derive(Clone, Serialize, Deserialize)]
pub struct Draft {
    pub contact: String,
    /// With a `media_type`, this must be absent, since the text is then the content.
    pub text: Option<String>,
    /// Makes the content a file of this name.
    pub file_name: Option<String>,
    /// Makes the content one service message of this type.
    pub media_type: Option<String>,
    /// How long the content will be, if that is known, so that it can be refused before it is read.
    pub content_size: Option<u64>,
    pub lifetime: Duration,
    /// A draft with the key of one that was sent in the last week gives that message again.
    pub idempotency_key: Option<String>,
}

/// A message that is on disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sent {
    pub id: String,
    /// Says why the message cannot leave for now, if someone has to act before it can.
    pub warning: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MessageView {
    pub id: String,
    pub contact: String,
    pub direction: Direction,
    pub state: MessageState,
    /// Why it has failed, or why it cannot be read or completed.
    pub error: Option<String>,
    /// By the sender's clock.
    pub sent_at: Timestamp,
    pub text: Option<String>,
    /// The type of a service message.
    #[serde(rename = "type")]
    pub media_type: Option<String>,
    pub file: Option<FileView>,
    /// Present while content is on its way.
    pub progress: Option<Progress>,
    /// These two are for the web app. The number orders the messages of an account.
    #[serde(skip)]
    pub number: i64,
    #[serde(skip)]
    pub failure: Option<Failure>,
}

/// The kind of a message's error. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[repr(i32)]
pub enum Failure {
    /// Its lifetime ended before it could leave, or the rest of it will never come.
    Expired = 0,
    NoReceipt = 1,
    Refused = 2,
    /// The contact deleted it before it was whole.
    Declined = 3,
    Damaged = 4,
    KeyChanged = 5,
}

/// The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, sqlx::Type)]
#[serde(rename_all = "lowercase")]
#[repr(i32)]
pub enum Direction {
    In = 0,
    Out = 1,
}

/// The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, sqlx::Type)]
#[serde(rename_all = "lowercase")]
#[repr(i32)]
pub enum MessageState {
    /// Some of it is still in this home.
    Waiting = 0,
    Sent = 1,
    /// The contact's receipt has come.
    Delivered = 2,
    Failed = 3,
    Receiving = 4,
    Received = 5,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileView {
    /// One component of a path, with no control character in it.
    pub name: String,
    pub size: u64,
    /// In lower-case hex.
    pub sha256: String,
}

/// How much of a message's content has left this home, or has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub bytes: u64,
    pub of: u64,
}

/// Chooses one page of an account's messages, in the order in which they were first stored.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MessageQuery {
    /// Only the messages to and from this contact.
    pub with: Option<String>,
    /// Only those after the message with this id, even if that has been deleted.
    pub after: Option<String>,
    /// The page may be shorter than this although more follow. Only an empty page is the last.
    pub limit: Option<usize>,
    /// How long to wait for a first message, if there is none yet.
    pub wait: Duration,
}

/// A message that is new, or whose state or progress has changed, as it is now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MessageEvent {
    /// It grows with each event in the account, and outlasts a restart.
    pub position: u64,
    pub message: MessageView,
}

/// Unread messages are counted only up to this.
pub const MAX_UNREAD: u32 = 100;

/// A contact, as the web app lists it.
pub struct Conversation {
    /// It stays the same when the contact is renamed.
    pub id: i64,
    pub contact: ContactView,
    pub unread: u32,
    /// When the safety number changed, unless the account has written to the contact since.
    pub unheeded_change: Option<Timestamp>,
    /// Its text is cut short.
    pub last: Option<MessageView>,
}

/// Which page of a conversation is wanted, by the id of a message.
pub enum Paging {
    Latest,
    Before(String),
    /// The page that ends with this message.
    UpTo(String),
    After(String),
}

pub struct MessagePage {
    pub messages: Vec<MessageView>,
    pub has_older: bool,
    pub has_newer: bool,
}

pub struct SearchResults {
    /// Their texts are cut down to where they match.
    pub messages: Vec<MessageView>,
    /// The last message that was looked at, if there may be more before it.
    pub go_on_before: Option<String>,
}

/// The secret of a link into the web app. It has no `Debug`, so that it cannot end up in a log.
#[derive(Serialize, Deserialize)]
pub struct NewLink {
    pub secret: String,
    pub expires_at: Timestamp,
}

/// A browser that is signed in.
pub struct SessionView {
    pub id: String,
    pub device: String,
    /// To within half a day.
    pub used_at: Option<Timestamp>,
    pub is_current: bool,
    pub created_at: Timestamp,
}

/// The part of `status` that is about accounts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EndpointStatus {
    pub accounts: u64,
    /// How many messages have not left this home yet.
    pub waiting: u64,
    /// What counts against `messenger.max_size`.
    pub bytes: u64,
}
