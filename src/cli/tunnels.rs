//! `tunnel open`, `tunnel list` and `tunnel close`.

use serde_json::json;

use super::arguments::RelayCommand;
use super::output::labelled;
use super::{Failure, Output};
use crate::daemon::control::{Channel, Request};
use crate::tunnel::{ListedTunnel, OpenedTunnel};

pub(super) async fn run(
    command: RelayCommand,
    mut daemon: Channel,
    output: Output,
) -> Result<(), Failure> {
    match command {
        RelayCommand::Open { lifetime } => {
            let tunnel: OpenedTunnel = daemon.ask(&Request::OpenTunnel(lifetime)).await?;
            let text = labelled(&[
                ("Id", tunnel.id.clone()),
                ("Open until", tunnel.expires_at.to_string()),
                ("Source token", tunnel.source_token.clone()),
                ("Destination token", tunnel.destination_token.clone()),
            ]);
            output.report(&tunnel, &format!("{text}\nThe tokens cannot be shown again."))
        }
        RelayCommand::List => {
            let tunnels: Vec<ListedTunnel> = daemon.ask(&Request::ListTunnels).await?;
            let rows = tunnels.iter().map(|tunnel| {
                let [source, destination] = [tunnel.source_connected, tunnel.destination_connected]
                    .map(|is_connected| if is_connected { "connected" } else { "absent" });
                format!("\n{}  {}  {source:9}  {destination}", tunnel.id, tunnel.expires_at)
            });
            let table = format!(
                "{:16}  {:20}  {:9}  DESTINATION{}",
                "ID",
                "EXPIRES",
                "SOURCE",
                rows.collect::<String>()
            );
            output.report(&tunnels, if tunnels.is_empty() { "No tunnel is open." } else { &table })
        }
        RelayCommand::Close { id } => {
            let () = daemon.ask(&Request::CloseTunnel(id.clone())).await?;
            output.report(&json!({ "id": id, "closed": true }), &format!("Closed {id}."))
        }
    }
}
