//! SKELETON: the signatures are final, and the bodies are being written.
#![allow(unused, clippy::unused_async)]

mod error;
mod views;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use error::{EndpointError, ErrorKind, Result};
pub use views::*;

use crate::gateway::{Gateway, Warning};
use crate::secret::Token;
use crate::store::DataFolder;

/// The right to act for one account. For a sealed account it may also hold the key to its history.
/// It can cross the control socket, and must go nowhere else.
#[derive(Clone, Serialize, Deserialize)]
pub struct Access {}

impl Access {
    /// Whether reading the history, or making a token, needs [`Endpoint::unlock`] first.
    pub fn needs_passphrase(&self) -> bool {
        unimplemented!()
    }
}

pub struct Endpoint {}

impl Endpoint {
    /// Does no I/O. The endpoint opens its database when it first needs to.
    pub fn new(gateway: Arc<Gateway>, folder: Arc<DataFolder>, max_size: u64) -> Arc<Self> {
        unimplemented!()
    }
    /// Receives, sends and renews for ever. Run it as one supervised task.
    pub async fn run(self: Arc<Self>) {
        unimplemented!()
    }
    /// Closes the database. Call it before the gateway's store is closed.
    pub async fn close(&self) {
        unimplemented!()
    }
    pub fn set_max_size(&self, max_size: u64) {
        unimplemented!()
    }
    /// Absent while there is no account. It reads only memory, as does `warnings`.
    pub fn status(&self) -> Option<EndpointStatus> {
        unimplemented!()
    }
    pub fn warnings(&self) -> Vec<Warning> {
        unimplemented!()
    }

    /// Making a key can take a router a minute. So can `invite`, and the first `open_account` of `me`.
    pub async fn add_account(&self, name: &str) -> Result<AccountView> {
        unimplemented!()
    }
    /// At most 100.
    pub async fn accounts(&self) -> Result<Vec<AccountView>> {
        unimplemented!()
    }
    /// Deletes it with its contacts and history.
    pub async fn remove_account(&self, name: &str) -> Result<()> {
        unimplemented!()
    }
    /// For the operator, who may act for any account. It makes `DEFAULT_ACCOUNT` if that is asked for.
    pub async fn open_account(&self, name: &str) -> Result<Access> {
        unimplemented!()
    }
    /// Checks the passphrase (one Argon2 at a time). For an account that is not sealed it changes nothing.
    pub async fn unlock(&self, access: &Access, passphrase: &str) -> Result<Access> {
        unimplemented!()
    }
    /// Fails with `Unauthorized` for an unknown token. It is cheap, so call it for each request, and
    /// again whenever a long-lived stream wakes.
    pub async fn authenticate(&self, token: &Token) -> Result<Access> {
        unimplemented!()
    }
    pub async fn account(&self, access: &Access) -> Result<AccountView> {
        unimplemented!()
    }
    pub async fn public_key_pem(&self, access: &Access) -> Result<String> {
        unimplemented!()
    }
    /// Fails with `Conflict` if it is sealed already, and `Invalid` for under 8 characters. It can take minutes.
    pub async fn seal(&self, access: &Access, passphrase: &str) -> Result<()> {
        unimplemented!()
    }
    pub async fn add_token(&self, access: &Access) -> Result<NewToken> {
        unimplemented!()
    }
    /// At most 100.
    pub async fn tokens(&self, access: &Access) -> Result<Vec<TokenView>> {
        unimplemented!()
    }
    pub async fn revoke_token(&self, access: &Access, id: &str) -> Result<()> {
        unimplemented!()
    }

    pub async fn invite(
        &self,
        access: &Access,
        request: InvitationRequest,
    ) -> Result<NewInvitation> {
        unimplemented!()
    }
    /// `file` holds an invitation among any other text (in any encoding), or one of the two DER formats.
    pub async fn add_contact(
        &self,
        access: &Access,
        name: &str,
        file: &[u8],
    ) -> Result<ContactView> {
        unimplemented!()
    }
    pub async fn export_authorization(
        &self,
        access: &Access,
        name: &str,
    ) -> Result<ExportedAuthorization> {
        unimplemented!()
    }
    /// At most 1,000, by name.
    pub async fn contacts(&self, access: &Access) -> Result<Vec<ContactView>> {
        unimplemented!()
    }
    pub async fn block(&self, access: &Access, name: &str) -> Result<ContactView> {
        unimplemented!()
    }
    pub async fn unblock(&self, access: &Access, name: &str) -> Result<ContactView> {
        unimplemented!()
    }
    /// Deletes the contact and the conversation with it, and withdraws its authorizations and invitations.
    pub async fn remove_contact(&self, access: &Access, name: &str) -> Result<()> {
        unimplemented!()
    }
    /// Gives the time of the round trip, or fails with `TimedOut`. Dropping it cancels it.
    pub async fn ping(&self, access: &Access, name: &str, timeout: Duration) -> Result<Duration> {
        unimplemented!()
    }

    /// Checks the draft. Nothing is sent until `Upload::finish`; dropping the upload leaves nothing behind.
    pub async fn begin_message(self: &Arc<Self>, access: &Access, draft: Draft) -> Result<Upload> {
        unimplemented!()
    }
    /// One page, whose JSON is under 1 MiB. Dropping it cancels its wait.
    pub async fn messages(
        &self,
        access: &Access,
        query: &MessageQuery,
    ) -> Result<Vec<MessageView>> {
        unimplemented!()
    }
    pub async fn message(&self, access: &Access, id: &str) -> Result<MessageView> {
        unimplemented!()
    }
    /// The position of the account's latest event.
    pub async fn latest_event(&self, access: &Access) -> Result<u64> {
        unimplemented!()
    }
    /// One page of the events after a position, waiting up to `wait` for the first. Each message is given
    /// once, as it is now, however often it has changed.
    pub async fn events(
        &self,
        access: &Access,
        after: u64,
        wait: Duration,
    ) -> Result<Vec<MessageEvent>> {
        unimplemented!()
    }
    /// A message's file, or a service message's content. Fails with `NotFound` if it has none, and with
    /// `Conflict` while it is still being received.
    pub async fn open_content(&self, access: &Access, id: &str) -> Result<Content> {
        unimplemented!()
    }
    /// Deletes all of them, or none if one is unknown. It can take minutes.
    pub async fn delete_messages(&self, access: &Access, ids: &[String]) -> Result<()> {
        unimplemented!()
    }
}

/// A message whose content is being written.
pub struct Upload {}

impl Upload {
    /// Takes the next part of the content, of any length.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        unimplemented!()
    }
    /// Returns once the message is on disk, and queued as far as there is room. It can take minutes.
    pub async fn finish(self) -> Result<Sent> {
        unimplemented!()
    }
}

/// A message's content, open for reading. All that it gives has been authenticated.
pub struct Content {
    pub size: u64,
    pub sha256: [u8; 32],
    pub file_name: Option<String>,
    pub media_type: Option<String>,
}

impl Content {
    /// Reads from `offset`, at most 64 KiB. It gives nothing only at the end.
    pub async fn read(&self, offset: u64) -> Result<Bytes> {
        unimplemented!()
    }
}
