//! The `tunnel open`, `tunnel list` and `tunnel close` commands, which manage the tunnels on this
//! gateway's relay.

use serde::Serialize;

use super::arguments::RelayCommand;
use super::output::{labelled, printable};
use super::{CommandError, Output};
use crate::config::check_service_names;
use crate::control::ControlClient;
use crate::control::format::Labelled;
use crate::control::operations::{CloseTunnel, ListTunnels, OpenTunnel};

#[derive(Serialize)]
struct ClosedTunnel<'a> {
    closed: bool,
    id: &'a str,
}

pub(super) async fn run(
    command: RelayCommand,
    mut daemon: ControlClient,
    output: Output,
) -> Result<(), CommandError> {
    match command {
        RelayCommand::Open { lifetime, services } => {
            check_service_names(services.iter().map(String::as_str))
                .map_err(CommandError::usage)?;
            let tunnel = daemon.perform(OpenTunnel { lifetime, services }).await?;
            let mut rows = vec![
                Labelled::new("Id", tunnel.id.clone()),
                Labelled::new("Open until", tunnel.expires_at.to_string()),
                Labelled::new("Source token", tunnel.source_token.clone()),
                Labelled::new("Destination token", tunnel.destination_token.clone()),
            ];
            if !tunnel.services.is_empty() {
                rows.push(Labelled::new("Services", tunnel.services.join(", ")));
            }
            let text = labelled(&rows);
            output.report(&tunnel, &format!("{text}\nThe tokens cannot be shown again."))
        }
        RelayCommand::List => {
            let tunnels = daemon.perform(ListTunnels).await?;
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
            daemon.perform(CloseTunnel(id.clone())).await?;
            output.report(&ClosedTunnel { closed: true, id: &id }, &format!("Closed {id}."))
        }
    }
}
