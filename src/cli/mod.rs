//! The command line: arguments in, results on standard output, errors on standard error.

mod arguments;
mod courier;
mod dns_records;
mod failure;
mod inspect;
mod listing;
#[cfg(feature = "manuals")]
mod manuals;
mod output;
mod payload;
mod ping;
mod proxy;
mod proxy_flags;
mod status;
mod tunnels;

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use serde_json::json;

use crate::config::{Config, Environment};
use crate::daemon::control::{Channel, Request};
use crate::gateway::Warning;
use crate::pki::NodeId;
use crate::{daemon, store};
use arguments::{
    Arguments, Command, ConfigCommand, CourierCommand, KeyCommand, Management, NodesCommand,
    ParcelsCommand, TunnelCommand, UpstreamCommand,
};
use failure::Failure;
use output::Output;

/// Runs the command that this process was started with, and returns its exit code: 0 for success,
/// 1 for failure, and 2 for wrong usage or bad settings.
pub fn main() -> ExitCode {
    let Arguments { config, json, command } = Arguments::parse();
    // Whatever is created may hold keys or parcels.
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
    match start(command, config.as_deref(), Output { json }) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            if let Some(message) = &failure.message {
                writeln!(
                    std::io::stderr(),
                    "{}awalad: {}",
                    daemon::error_prefix(),
                    output::printable(message)
                )
                .ok();
            }
            failure.code.into()
        }
    }
}

fn start(command: Command, file: Option<&Path>, output: Output) -> Result<(), Failure> {
    let config = || Config::load(file, &Environment::of_this_process()?);
    match command {
        Command::Run => Ok(daemon::run(file)?),
        #[cfg(feature = "manuals")]
        Command::Manuals { folder } => Ok(manuals::write(&folder)?),
        Command::Inspect(arguments) => inspect::run(&arguments, output),
        Command::Tunnel(TunnelCommand::Proxy(flags)) => block_on(proxy::run(*flags, file)),
        Command::Tunnel(TunnelCommand::Relay(command)) => block_on(async {
            tunnels::run(command, Channel::connect(&config()?.data_dir).await?, output).await
        }),
        Command::Manage(command) => block_on(manage(command, &config()?, output)),
    }
}

fn block_on(command: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // A look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn manage(command: Management, config: &Config, output: Output) -> Result<(), Failure> {
    let daemon = || Channel::connect(&config.data_dir);
    match command {
        Management::Status => status::show(&daemon().await?.ask(&Request::Status).await?, output),
        Management::Ping => ping::run(daemon().await?, output).await,
        Management::Config(ConfigCommand::Check) => check_config(config, output),
        Management::Config(ConfigCommand::Show) => show_config(config, output),
        Management::Nodes(NodesCommand::List) => listing::nodes(daemon().await?, output).await,
        Management::Nodes(NodesCommand::Revoke { id }) => {
            let is_new: bool = daemon().await?.ask(&Request::RevokeNode(id)).await?;
            let text = if is_new {
                format!("Revoked {id}.")
            } else {
                format!("{id} was revoked already.")
            };
            output.report(&json!({ "id": id, "revoked": true }), &text)
        }
        Management::Nodes(NodesCommand::Restore { id }) => {
            if !daemon().await?.ask(&Request::RestoreNode(id)).await? {
                return Err(Failure::new(format!(
                    "{id} is not revoked; `awalad nodes list` shows who is"
                )));
            }
            output.report(&json!({ "id": id, "revoked": false }), &format!("Restored {id}."))
        }
        Management::Parcels(ParcelsCommand::List(selection)) => {
            listing::parcels(daemon().await?, selection.into(), output).await
        }
        Management::Parcels(ParcelsCommand::Delete { selection, all }) => {
            listing::delete_parcels(&config.data_dir, selection.into(), all, output).await
        }
        Management::Key(KeyCommand::Rotate) => {
            let id = daemon().await?.ask(&Request::RotateKey).await?;
            report_id(id, "Apps under the earlier key work until their certificates end.", output)
        }
        Management::Key(KeyCommand::Revoke) => {
            let id = daemon().await?.ask(&Request::RevokeKeys).await?;
            report_id(
                id,
                "No earlier key is trusted now, so every app must register again.",
                output,
            )
        }
        Management::Upstream(UpstreamCommand::Trust { id }) => {
            let address: String = daemon().await?.ask(&Request::TrustUpstream(id)).await?;
            let text = format!(
                "{id} is now trusted at {address}.\nOnce paired, apps must register again."
            );
            output.report(&json!({ "id": id, "address": address }), &text)
        }
        Management::Courier(CourierCommand::Sync { address, dir }) => {
            courier::sync(daemon().await?, address, dir.as_deref(), output).await
        }
        Management::DnsRecords { host } => dns_records::show(config, host.as_deref(), output),
        Management::Backup { file } => {
            daemon::check_self_signed(config)?;
            let id = store::back_up(&config.data_dir, &file).await?;
            report_id(id, "The backup holds its private key, so keep it safe.", output)
        }
        Management::Restore { file, force } => {
            let id = store::restore(config, &file, force).await?;
            report_id(id, "It is restored, and ready for `awalad run`.", output)
        }
    }
}

fn report_id(id: NodeId, remark: &str, output: Output) -> Result<(), Failure> {
    output.report(&json!({ "id": id }), &format!("The gateway's id is {id}.\n{remark}"))
}

fn check_config(config: &Config, output: Output) -> Result<(), Failure> {
    let mut warnings = daemon::check_tls_files(config)?;
    warnings.extend(Warning::of_data_dir(config));
    let warnings: Vec<_> = warnings.iter().map(|warning| warning.text().to_string()).collect();
    let file = config.file.as_ref().map(|file| file.display().to_string());
    let mut text = match &file {
        Some(file) => format!("{} is valid.", output::printable(file)),
        None => "There is no config file, and the defaults are valid.".into(),
    };
    text.extend(warnings.iter().map(|warning| format!("\nWarning: {warning}.")));
    output.report(&json!({ "valid": true, "file": file, "warnings": warnings }), &text)
}

fn show_config(config: &Config, output: Output) -> Result<(), Failure> {
    output.report(config, toml::to_string(config).map_err(Failure::new)?.trim_end())
}
