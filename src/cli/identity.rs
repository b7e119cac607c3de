//! The commands that change a gateway's identity: `key rotate` and `key revoke` for our own, and
//! `upstream trust` for that of our Internet gateway.

use serde::Serialize;

use super::{CommandError, Output};
use crate::control::ControlClient;
use crate::control::operations::{RevokeKeys, RotateKey, TrustUpstream};
use crate::pki::NodeId;

#[derive(Serialize)]
struct GatewayId {
    id: NodeId,
}

#[derive(Serialize)]
struct TrustedUpstream {
    address: String,
    id: NodeId,
}

pub(super) async fn rotate_key(
    mut daemon: ControlClient,
    output: Output,
) -> Result<(), CommandError> {
    let id = daemon.perform(RotateKey).await?;
    report_id(id, "Apps under the earlier key work until their certificates end.", output)
}

pub(super) async fn revoke_keys(
    mut daemon: ControlClient,
    output: Output,
) -> Result<(), CommandError> {
    let id = daemon.perform(RevokeKeys).await?;
    let text = "No earlier key is trusted now, so every app, or at an Internet gateway every home, must register again.\n\
        If this gateway has neighbours, they trust the old key until they have added its new card.";
    report_id(id, text, output)
}

pub(super) async fn trust_upstream(
    mut daemon: ControlClient,
    id: NodeId,
    output: Output,
) -> Result<(), CommandError> {
    let address = daemon.perform(TrustUpstream(id)).await?;
    let text = format!("{id} is now trusted at {address}.\nOnce paired, apps must register again.");
    output.report(&TrustedUpstream { address, id }, &text)
}

fn report_id(id: NodeId, remark: &str, output: Output) -> Result<(), CommandError> {
    output.report(&GatewayId { id }, &format!("The gateway's id is {id}.\n{remark}"))
}
