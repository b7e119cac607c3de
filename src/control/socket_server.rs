//! The daemon's end of the control socket. It reads each request, has the [`ControlServer`]
//! perform it, and writes the answer back.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use serde::Serialize;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::operation::{Operation, StreamingOperation};
use super::operations::{
    CheckHealth, GetCard, GetStatus, ListNeighbours, ListTunnels, LocateWebApp, OpenTunnel,
    RevokeKeys, RotateKey, SyncWithCourier,
};
use super::remote_stick;
use super::request::{ControlRequest, SyncTarget};
use super::server::ControlServer;
use super::socket::{ControlConnection, ControlListener, JsonLine};
use crate::gateway::Denial;
use crate::net::Tasks;

const UNKNOWN_REQUEST: &str =
    "the running gateway does not know this request; restart it to upgrade it";

/// Accepts commands for ever, and serves each in a task of its own.
pub async fn serve_socket(
    server: Arc<ControlServer>,
    listener: Arc<ControlListener>,
    tasks: Tasks,
) {
    loop {
        match listener.accept().await {
            Ok(connection) => {
                let (server, stopping) = (server.clone(), tasks.stopping.clone());
                tasks.tracker.spawn(serve_command(server, connection, stopping));
            }
            Err(error) => {
                tracing::warn!("cannot accept a command: {error}");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

/// Answers every command with the reason why the gateway has not started yet.
#[cfg_attr(not(feature = "postgres"), expect(dead_code))]
pub async fn refuse_commands(listener: Arc<ControlListener>, reason: watch::Receiver<String>) {
    loop {
        let refuse = async {
            let mut connection = listener.accept().await?;
            timeout(Duration::from_secs(1), connection.receive::<ControlRequest>()).await??;
            let line = JsonLine::answer::<()>(Err(&reason.borrow()))?;
            connection.send_line(&line).await
        };
        if refuse.await.is_err() {
            sleep(Duration::from_millis(100)).await;
        }
    }
}

/// Answers one command's requests in turn, until the connection ends or fails.
///
/// When the daemon stops, an operation with one answer may still finish, but a stream is cut off.
/// A stream is always the last thing on its connection.
async fn serve_command(
    server: Arc<ControlServer>,
    mut connection: ControlConnection,
    stopping: CancellationToken,
) -> io::Result<()> {
    let mut _ping_permission = None;
    while let Some(request) = stopping.run_until_cancelled(connection.receive()).await {
        let request = match request {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                connection.send_line(&JsonLine::answer::<()>(Err(UNKNOWN_REQUEST))?).await?;
                continue;
            }
            request => request?,
        };
        let line = match request {
            ControlRequest::Status => answer(&server, GetStatus).await,
            ControlRequest::Health => answer(&server, CheckHealth).await,
            ControlRequest::Ping(operation) => {
                let target = server.perform(operation).await;
                let line = encode(&target);
                _ping_permission = target.ok().and_then(|target| target.permission);
                line
            }
            ControlRequest::ListNodes(operation) => answer(&server, operation).await,
            ControlRequest::RevokeNode(operation) => answer(&server, operation).await,
            ControlRequest::RestoreNode(operation) => answer(&server, operation).await,
            ControlRequest::ListParcels(operation) => answer(&server, operation).await,
            ControlRequest::DeleteParcels(operation) => answer(&server, operation).await,
            ControlRequest::RotateKey => answer(&server, RotateKey).await,
            ControlRequest::RevokeKeys => answer(&server, RevokeKeys).await,
            ControlRequest::TrustUpstream(operation) => answer(&server, operation).await,
            ControlRequest::OpenTunnel(lifetime) => {
                answer(&server, OpenTunnel { lifetime, services: Vec::new() }).await
            }
            ControlRequest::OpenTunnelWithServices(lifetime, services) => {
                answer(&server, OpenTunnel { lifetime, services }).await
            }
            ControlRequest::ListTunnels => answer(&server, ListTunnels).await,
            ControlRequest::CloseTunnel(operation) => answer(&server, operation).await,
            ControlRequest::Card => answer(&server, GetCard).await,
            ControlRequest::AddNeighbour(operation) => answer(&server, operation).await,
            ControlRequest::ListNeighbours => answer(&server, ListNeighbours).await,
            ControlRequest::RemoveNeighbour(operation) => answer(&server, operation).await,
            ControlRequest::LocateWebApp => answer(&server, LocateWebApp).await,
            #[cfg(feature = "messenger")]
            ControlRequest::Accounts(request) => {
                // On the heap, this large future costs the other commands nothing.
                Box::pin(super::accounts::serve(&server, *request, &mut connection, &stopping))
                    .await
            }
            ControlRequest::Sync(SyncTarget::Courier(address)) => {
                let sync = send_stream(&server, SyncWithCourier { address }, &mut connection);
                return stopping.run_until_cancelled(sync).await.unwrap_or(Ok(()));
            }
            ControlRequest::Forward(operation) => {
                let sync = send_stream(&server, operation, &mut connection);
                return stopping.run_until_cancelled(sync).await.unwrap_or(Ok(()));
            }
            ControlRequest::Sync(stick) => {
                let options = if let SyncTarget::StickWith(options) = stick {
                    options
                } else {
                    Default::default()
                };
                let sync = remote_stick::give_orders(&server.couriers, &options, &mut connection);
                return stopping.run_until_cancelled(sync).await.unwrap_or(Ok(()));
            }
        };
        connection.send_line(&line?).await?;
    }
    Ok(())
}

pub(super) async fn answer(
    server: &ControlServer,
    operation: impl Operation<Answer: Serialize>,
) -> io::Result<JsonLine> {
    encode(&server.perform(operation).await)
}

fn encode(answer: &Result<impl Serialize, Denial>) -> io::Result<JsonLine> {
    JsonLine::answer(answer.as_ref().map_err(|denial| &*denial.reason))
}

/// Sends each item as it comes. If the command hangs up, the operation is cancelled.
async fn send_stream(
    server: &ControlServer,
    operation: impl StreamingOperation<Item: Serialize>,
    connection: &mut ControlConnection,
) -> io::Result<()> {
    let mut items = Box::pin(server.stream(operation));
    loop {
        let item = tokio::select! {
            item = items.next() => item,
            () = connection.closed() => None,
        };
        let Some(item) = item else { return Ok(()) };
        connection.send_line(&JsonLine::answer(Ok(&item))?).await?;
    }
}
