//! `tunnel open`, `tunnel list` and `tunnel close`.

use serde_json::json;

use super::arguments::RelayCommand;
use super::output::{labelled, printable};
use super::{Failure, Output};
use crate::config::check_service_names;
use crate::daemon::control::{Channel, Request};
use crate::tunnel::{ListedTunnel, OpenedTunnel};

pub(super) async fn run(
    command: RelayCommand,
    mut daemon: Channel,
    output: Output,
) -> Result<(), Failure> {
    match command {
        RelayCommand::Open { lifetime, services } => {
            check_service_names(services.iter().map(String::as_str)).map_err(Failure::usage)?;
            let request = if services.is_empty() {
                Request::OpenTunnel(lifetime)
            } else {
                Request::OpenTunnelWithServices(lifetime, services)
            };
            let tunnel: OpenedTunnel = daemon.ask(&request).await?;
            let mut rows = vec![
                ("Id", tunnel.id.clone()),
                ("Open until", tunnel.expires_at.to_string()),
                ("Source token", tunnel.source_token.clone()),
                ("Destination token", tunnel.destination_token.clone()),
            ];
            if !tunnel.services.is_empty() {
                rows.push(("Services", tunnel.services.join(", ")));
            }
            let text = labelled(&rows);
            output.report(&tunnel, &format!("{text}\nThe tokens cannot be shown again."))
        }
        RelayCommand::List => {
            let tunnels: Vec<ListedTunnel> = daemon.ask(&Request::ListTunnels).await?;
            let rows = tunnels.iter().map(|tunnel| {
                let [source, destination] = [tunnel.source_connected, tunnel.destination_connected]
                    .map(|is_connected| if is_connected { "connected" } else { "absent" });
                let (id, end, services) =
                    (&tunnel.id, tunnel.expires_at, printable(&tunnel.services.join(",")));
                format!("\n{id}  {end}  {source:9}  {destination:11}  {services}")
                    .trim_end()
                    .to_owned()
            });
            let table = format!(
                "{:16}  {:20}  {:9}  DESTINATION  SERVICES{}",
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
