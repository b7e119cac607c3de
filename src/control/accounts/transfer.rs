//! Moves a message's content across the control socket, in pieces, with both ends in this file.
//!
//! The daemon's sandbox may hide the user's files, so the command does the file work.
//!
//! To send, the command waits for an `Ok` before each piece, and ends with an empty piece, which is
//! answered once the message is on disk. If the connection ends before that piece, nothing is sent.
//! To save, the daemon describes the content, and then says before each piece whether one follows.
//! In both directions, the daemon may give a reason in place of any answer, which ends the transfer.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::{AccountRequest, STOPPING, refusal};
use crate::control::ControlClient;
use crate::control::operations::LONG_TIMEOUT;
use crate::control::request::ControlRequest;
use crate::control::socket::{ControlConnection, ControlError, JsonLine};
use crate::endpoint::{Access, Draft, Endpoint, EndpointError, Sent, Upload};

/// How much content a command should send at a time.
pub const PIECE_SIZE: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
pub struct ContentDescription {
    pub size: u64,
    pub sha256: [u8; 32],
    pub file_name: Option<String>,
}

/// Why the daemon's end of a transfer ended early.
#[derive(Debug, thiserror::Error)]
enum Interruption {
    #[error(transparent)]
    Refused(#[from] EndpointError),
    #[error(transparent)]
    Disconnected(#[from] io::Error),
}

impl Interruption {
    fn into_line(self) -> io::Result<JsonLine> {
        match self {
            Self::Refused(error) => refusal(&error.message),
            Self::Disconnected(error) => Err(error),
        }
    }
}

/// Runs the daemon's end of sending. A message that has come whole may still be stored while the
/// daemon stops.
pub(super) async fn take_message(
    endpoint: &Arc<Endpoint>,
    access: &Access,
    draft: Draft,
    command: &mut ControlConnection,
    stopping: &CancellationToken,
) -> io::Result<JsonLine> {
    let taking = async {
        let mut upload = endpoint.begin_message(access, draft).await?;
        loop {
            command.send_line(&JsonLine::answer(Ok(&()))?).await?;
            let piece = command.receive_bytes().await?;
            if piece.is_empty() {
                return Ok::<Upload, Interruption>(upload);
            }
            upload.write(&piece).await?;
        }
    };
    match stopping.run_until_cancelled(taking).await {
        Some(Ok(upload)) => {
            JsonLine::answer(upload.finish().await.as_ref().map_err(|error| &*error.message))
        }
        Some(Err(interruption)) => interruption.into_line(),
        None => refusal(STOPPING),
    }
}

/// Runs the daemon's end of saving.
pub(super) async fn give_content(
    endpoint: &Endpoint,
    access: &Access,
    id: &str,
    command: &mut ControlConnection,
) -> io::Result<JsonLine> {
    let giving = async {
        let content = endpoint.open_content(access, id).await?;
        let (size, sha256, file_name) = (content.size, content.sha256, content.file_name.clone());
        command
            .send_line(&JsonLine::answer(Ok(&ContentDescription { size, sha256, file_name }))?)
            .await?;
        let mut offset = 0;
        loop {
            let piece = content.read(offset).await?;
            let follows = JsonLine::answer(Ok(&!piece.is_empty()))?;
            if piece.is_empty() {
                return Ok(follows);
            }
            command.send_line(&follows).await?;
            command.send_bytes(&piece).await?;
            offset += piece.len() as u64;
        }
    };
    giving.await.or_else(Interruption::into_line)
}

impl ControlClient {
    /// Has the daemon check a draft, and get ready for its content.
    pub async fn begin_message(
        mut self,
        access: Access,
        draft: Draft,
    ) -> Result<ContentSender, ControlError> {
        let request = ControlRequest::Accounts(Box::new(AccountRequest::Send { access, draft }));
        self.exchange::<()>(request, LONG_TIMEOUT).await?;
        Ok(ContentSender(self.connection))
    }

    /// Starts to fetch a message's file, or a service message's content.
    pub async fn open_content(
        mut self,
        access: Access,
        id: String,
    ) -> Result<ContentReceiver, ControlError> {
        let request = ControlRequest::Accounts(Box::new(AccountRequest::Save { access, id }));
        let description = self.exchange(request, LONG_TIMEOUT).await?;
        Ok(ContentReceiver { description, daemon: self.connection })
    }
}

/// The command's end of sending. Dropping it abandons the message.
pub struct ContentSender(ControlConnection);

impl ContentSender {
    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), ControlError> {
        for piece in bytes.chunks(PIECE_SIZE) {
            self.send(piece).await?;
            self.0.receive_answer::<()>().await?;
        }
        Ok(())
    }

    /// Returns once the message is on disk.
    pub async fn finish(mut self) -> Result<Sent, ControlError> {
        self.send(&[]).await?;
        self.0.receive_answer().await.map_err(|error| match error {
            ControlError::NoAnswer(_) => ControlError::Failed(
                "the gateway stopped before it said that the message is stored; \
                 look for it with `awalad messages list` before you send it again"
                    .into(),
            ),
            other => other,
        })
    }

    async fn send(&mut self, piece: &[u8]) -> Result<(), ControlError> {
        let Err(error) = self.0.send_bytes(piece).await else { return Ok(()) };
        // A daemon that has hung up may have said why first.
        self.0.receive_answer::<()>().await?;
        Err(error.into())
    }
}

/// The command's end of saving.
pub struct ContentReceiver {
    pub description: ContentDescription,
    daemon: ControlConnection,
}

impl ContentReceiver {
    /// Returns the next piece, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, ControlError> {
        let follows: bool = self.daemon.receive_answer().await?;
        Ok(if follows { Some(self.daemon.receive_bytes().await?) } else { None })
    }
}
