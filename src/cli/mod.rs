//! The command line. Results go to standard output, and errors to standard error.
//!
//! `arguments` defines the commands, and this file hands each to the module that is named after it.
//! Most commands connect a [`ControlClient`] to the running daemon and have it perform an operation.
//! `run` starts that daemon, and `config`, `dns-records`, `inspect`, `backup`, `restore`, `wipe` and
//! `tunnel proxy` work without one. Each command gives `output` its result twice, as a struct for
//! `--json` and as text, or returns a [`CommandError`], which holds the exit code. The commands for
//! accounts, contacts and messages are all in `messaging`. `source` reads the files that a user names,
//! and `terminal` what is typed or pasted.

mod arguments;
mod backup;
mod config;
mod courier;
mod dns_records;
mod error;
mod identity;
mod inspect;
mod list_printer;
#[cfg(feature = "manuals")]
mod manuals;
#[cfg(feature = "messenger")]
mod messaging;
mod neighbours;
mod nodes;
mod output;
mod parcels;
mod ping;
mod proxy;
mod proxy_flags;
#[cfg_attr(not(feature = "messenger"), allow(dead_code))]
mod source;
mod status;
#[cfg_attr(not(feature = "messenger"), allow(dead_code))]
mod terminal;
mod tunnels;
mod wipe;

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use crate::config::{Config, Environment};
use crate::control::ControlClient;
use crate::daemon;
use arguments::{
    Arguments, Command, ConfigCommand, KeyCommand, Management, NodesCommand, ParcelsCommand,
    TunnelCommand, UpstreamCommand,
};
use error::CommandError;
use output::Output;

/// Runs the command that this process was started with, and returns its exit code: 0 for success,
/// 1 for failure, and 2 for wrong usage or bad settings.
pub fn main() -> ExitCode {
    // Any file that we create may hold keys or parcels, so no other user may read it.
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
    let words: Vec<_> = std::env::args_os().skip(1).collect();
    let outcome = match plain_run(&words) {
        Some(file) => daemon::run(file).map_err(CommandError::from),
        None => start(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            if let Some(message) = &error.message {
                writeln!(
                    std::io::stderr(),
                    "{}awalad: {}",
                    daemon::error_prefix(),
                    output::printable(message)
                )
                .ok();
            }
            error.code.into()
        }
    }
}

/// Recognises `run` and `run --config FILE`, and gives the file. The parser takes these in the same
/// way, but its code would then stay in the daemon's memory, where it takes 0.4 MiB.
fn plain_run(words: &[OsString]) -> Option<Option<&Path>> {
    let is_path = |word: &OsString| word.as_encoded_bytes().first().is_some_and(|c| *c != b'-');
    match words {
        [run] if run == "run" => Some(None),
        [run, flag, file] if run == "run" && flag == "--config" && is_path(file) => {
            Some(Some(Path::new(file)))
        }
        _ => None,
    }
}

/// It is kept apart from `main`, so that `packaging/layout.ld` can place it.
#[inline(never)]
fn start() -> Result<(), CommandError> {
    let Arguments { config, json, command } = Arguments::parse();
    let (file, output) = (config.as_deref(), Output { json });
    let config = || Config::load(file, &Environment::of_this_process()?);
    match command {
        Command::Run => Ok(daemon::run(file)?),
        #[cfg(feature = "manuals")]
        Command::Manuals { folder } => Ok(manuals::write(&folder)?),
        Command::Inspect(arguments) => inspect::run(&arguments, output),
        Command::Tunnel(TunnelCommand::Proxy(flags)) => block_on(proxy::run(*flags, file)),
        Command::Tunnel(TunnelCommand::Relay(command)) => block_on(async {
            tunnels::run(command, ControlClient::connect(&config()?.data_dir).await?, output).await
        }),
        Command::Manage(command) => block_on(manage(command, &config()?, output)),
    }
}

fn block_on(command: impl Future<Output = Result<(), CommandError>>) -> Result<(), CommandError> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // A DNS look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// Runs a command that needs the gateway's settings, if only to find its data folder.
async fn manage(command: Management, config: &Config, output: Output) -> Result<(), CommandError> {
    let daemon = || ControlClient::connect(&config.data_dir);
    match command {
        Management::Status => status::show(daemon().await?, output).await,
        Management::Health => status::check_health(daemon().await?, output).await,
        #[cfg(feature = "messenger")]
        Management::Messaging(command) => messaging::run(command, config, output).await,
        #[cfg(feature = "messenger")]
        Management::Ping { far } if far.contact.is_some() => {
            messaging::ping(far, &config.data_dir, output).await
        }
        Management::Ping { .. } => ping::run(daemon().await?, output).await,
        Management::Config(ConfigCommand::Check) => config::check(config, output),
        Management::Config(ConfigCommand::Show) => config::show(config, output),
        Management::Nodes(NodesCommand::List) => nodes::list(daemon().await?, output).await,
        Management::Nodes(NodesCommand::Revoke { id }) => {
            nodes::revoke(daemon().await?, id, output).await
        }
        Management::Nodes(NodesCommand::Restore { id }) => {
            nodes::restore(daemon().await?, id, output).await
        }
        Management::Parcels(ParcelsCommand::List(selection)) => {
            parcels::list(daemon().await?, selection.into(), output).await
        }
        Management::Parcels(ParcelsCommand::Delete { selection, all }) => {
            parcels::delete(&config.data_dir, selection.into(), all, output).await
        }
        Management::Key(KeyCommand::Rotate) => identity::rotate_key(daemon().await?, output).await,
        Management::Key(KeyCommand::Revoke) => identity::revoke_keys(daemon().await?, output).await,
        Management::Upstream(UpstreamCommand::Trust { id }) => {
            identity::trust_upstream(daemon().await?, id, output).await
        }
        Management::Courier(command) => courier::run(command, daemon().await?, output).await,
        Management::Neighbours(command) => neighbours::run(command, config, output).await,
        Management::DnsRecords { host, port } => {
            dns_records::show(config, host.as_deref(), port.map(Into::into), output)
        }
        Management::Backup { file } => backup::back_up(config, &file, output).await,
        Management::Restore { file, force } => backup::restore(config, &file, force, output).await,
        Management::Wipe { yes } => wipe::run(config, yes, output).await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_way_to_the_daemon_agrees_with_the_parser() {
        for line in ["run", "run --config a.toml"] {
            let words: Vec<_> = line.split(' ').map(OsString::from).collect();
            let parsed = Arguments::parse_from(["awalad"].into_iter().chain(line.split(' ')));
            assert!(matches!(parsed.command, Command::Run));
            assert_eq!(plain_run(&words), Some(parsed.config.as_deref()));
        }
        for line in ["run --help", "run --config --help", "run --config ", "status --config a.toml"]
        {
            assert_eq!(plain_run(&line.split(' ').map(OsString::from).collect::<Vec<_>>()), None);
        }
    }
}
