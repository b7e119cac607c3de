//! The `nodes list`, `nodes revoke` and `nodes restore` commands.

use std::pin::pin;

use bytesize::ByteSize;
use futures_util::TryStreamExt;
use serde::Serialize;

use super::list_printer::ListPrinter;
use super::{CommandError, Output};
use crate::control::ControlClient;
use crate::control::operations::{ListNodes, RestoreNode, RevokeNode};
use crate::pki::NodeId;

#[derive(Serialize)]
struct RevocationReport {
    id: NodeId,
    revoked: bool,
}

pub(super) async fn list(daemon: ControlClient, output: Output) -> Result<(), CommandError> {
    let heading = format!(
        "{:65}  {:20}  {:20}  {:10}  {:20}  {:>7}  {:>9}  {:>7}",
        "ID", "REGISTERED", "EXPIRES", "STATE", "LAST SEEN", "PARCELS", "SIZE", "RECORDS"
    );
    let mut printer = ListPrinter::new(output, heading);
    let mut nodes = pin!(daemon.list(ListNodes::default()));
    while let Some(node) = nodes.try_next().await? {
        let [registered, expires, seen] = [node.registered_at, node.expires_at, node.last_seen]
            .map(|time| time.map_or("-".into(), |time| time.to_string()));
        let state = if node.revoked { "revoked" } else { "registered" };
        let size = ByteSize(node.queued_bytes).to_string();
        let usage = format!("{:7}  {size:>9}  {:7}", node.queued_parcels, node.replay_records);
        let row =
            format!("{}  {registered:20}  {expires:20}  {state:10}  {seen:20}  {usage}", node.id);
        printer.add(&node, &row)?;
    }
    printer.finish("No node is registered.")
}

pub(super) async fn revoke(
    mut daemon: ControlClient,
    id: NodeId,
    output: Output,
) -> Result<(), CommandError> {
    let is_new = daemon.perform(RevokeNode(id)).await?;
    let text = if is_new { format!("Revoked {id}.") } else { format!("{id} was revoked already.") };
    output.report(&RevocationReport { id, revoked: true }, &text)
}

pub(super) async fn restore(
    mut daemon: ControlClient,
    id: NodeId,
    output: Output,
) -> Result<(), CommandError> {
    if !daemon.perform(RestoreNode(id)).await? {
        return Err(CommandError::new(format!(
            "{id} is not revoked; `awalad nodes list` shows who is"
        )));
    }
    output.report(&RevocationReport { id, revoked: false }, &format!("Restored {id}."))
}
