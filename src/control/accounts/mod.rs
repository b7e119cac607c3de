//! Carries the operations on accounts, contacts and messages across the control socket, to the
//! [`Endpoint`](crate::endpoint::Endpoint), which has all their rules.
//!
//! `operations` defines those that have one answer. A message's content can be far longer than a
//! line, so `transfer` moves it in pieces. This file hands each request to one or the other.

pub mod operations;
mod transfer;

use std::io;

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

pub use transfer::{ContentReceiver, PIECE_SIZE};

use super::server::ControlServer;
use super::socket::{ControlConnection, JsonLine};
use crate::endpoint::{Access, Draft};
use operations::AccountOperation;

const STOPPING: &str = "the gateway is stopping; try again once it is running";

/// Like every request, these may be sent by a command of another release. See `request`.
#[derive(Serialize, Deserialize)]
pub enum AccountRequest {
    Perform(AccountOperation),
    Send { access: Access, draft: Draft },
    Save { access: Access, id: String },
}

/// Serves one request, and returns the line that ends its answer.
pub(super) async fn serve(
    server: &ControlServer,
    request: AccountRequest,
    command: &mut ControlConnection,
    stopping: &CancellationToken,
) -> io::Result<JsonLine> {
    match request {
        AccountRequest::Perform(operation) if operation.only_waits() => tokio::select! {
            line = operation.answer(server) => line,
            () = command.closed() => Err(io::ErrorKind::UnexpectedEof.into()),
            () = stopping.cancelled() => refusal(STOPPING),
        },
        AccountRequest::Perform(operation) => operation.answer(server).await,
        AccountRequest::Send { access, draft } => {
            transfer::take_message(&server.endpoint, &access, draft, command, stopping).await
        }
        AccountRequest::Save { access, id } => {
            let giving = transfer::give_content(&server.endpoint, &access, &id, command);
            // It may be cut off within a piece, where a reason would be taken for content.
            let given = stopping.run_until_cancelled(giving).await;
            given.unwrap_or_else(|| Err(io::ErrorKind::Interrupted.into()))
        }
    }
}

fn refusal(reason: &str) -> io::Result<JsonLine> {
    JsonLine::answer::<()>(Err(reason))
}
