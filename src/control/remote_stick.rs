//! A sync with a USB stick, across the control socket.
//!
//! The daemon's sandbox may hide the stick, so the daemon decides what to do and the command does
//! the file work. The daemon sends an order and the bytes that go with it. The command carries the
//! order out, and sends back a `Result<Reply, String>` and the bytes that go with that. Either set
//! of bytes may be empty.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::courier_syncs::{CourierSyncs, SyncOutcome};
use super::socket::{ControlConnection, ControlError, JsonLine};
use crate::transport::courier::{Order, Progress, Reply, Stick, StickOptions, Summary, SyncError};

/// Without this limit, a stick that hangs or a suspended command would block every later sync.
const ORDER_TIMEOUT: Duration = Duration::from_secs(600);

/// What the daemon sends during the sync.
#[derive(Serialize, Deserialize)]
enum StickMessage {
    Progress(Summary),
    Order(Order),
    Done(SyncOutcome),
}

/// Runs the daemon's end of the sync, which fails if the command goes away.
pub(super) async fn give_orders(
    syncs: &CourierSyncs,
    options: &StickOptions,
    command: &mut ControlConnection,
) -> io::Result<()> {
    let progress = Progress::default();
    let mut stick = RemoteStick { command, progress: &progress };
    let outcome = syncs.sync_with_stick(&mut stick, options, &progress).await;
    stick.send(StickMessage::Done(outcome)).await
}

/// Runs the command's end of the sync, until the daemon says that it is over.
pub(super) async fn obey_orders(
    daemon: &mut ControlConnection,
    stick: &mut impl Stick,
    mut on_progress: impl FnMut(Summary),
) -> Result<SyncOutcome, ControlError> {
    loop {
        match daemon.receive_answer().await? {
            StickMessage::Done(outcome) => return Ok(outcome),
            StickMessage::Progress(summary) => on_progress(summary),
            StickMessage::Order(order) => {
                let content = daemon.receive_bytes().await?;
                let (reply, content) = match stick.obey(order, content).await {
                    Ok((reply, content)) => (Ok(reply), content),
                    Err(error) => (Err(error.0), Bytes::new()),
                };
                daemon.send(&reply).await?;
                daemon.send_bytes(&content).await?;
            }
        }
    }
}

/// Stands in, within the daemon, for the stick that the command has open.
struct RemoteStick<'a> {
    command: &'a mut ControlConnection,
    progress: &'a Progress,
}

impl RemoteStick<'_> {
    async fn send(&mut self, message: StickMessage) -> io::Result<()> {
        self.command.send_line(&JsonLine::answer(Ok(&message))?).await
    }
}

impl Stick for RemoteStick<'_> {
    async fn obey(&mut self, order: Order, content: Bytes) -> Result<(Reply, Bytes), SyncError> {
        let summary = *self.progress.borrow();
        let exchange = async {
            self.send(StickMessage::Progress(summary)).await?;
            self.send(StickMessage::Order(order)).await?;
            self.command.send_bytes(&content).await?;
            drop(content);
            let reply: Result<Reply, String> = self.command.receive().await?;
            io::Result::Ok((reply, self.command.receive_bytes().await?))
        };
        let gone = |error| SyncError(format!("the command has gone: {error}"));
        let answer = timeout(ORDER_TIMEOUT, exchange).await.unwrap_or_else(|late| Err(late.into()));
        let (reply, content) = answer.map_err(gone)?;
        Ok((reply.map_err(SyncError)?, content))
    }
}
