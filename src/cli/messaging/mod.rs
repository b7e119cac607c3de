//! The commands for accounts, contacts and messages. The daemon's endpoint has all their rules, so
//! they only read the user's files and keyboard, and put the answers into words.
//!
//! `arguments` defines the commands. `accounts`, `link`, `contacts`, `send` and `messages` run them, and
//! `conversation` lays messages out. Files are written by `destination`, while `progress` shows how far
//! a transfer has come. `passphrase` finds a sealed account's passphrase.

mod accounts;
mod arguments;
mod contacts;
mod conversation;
mod destination;
mod link;
mod messages;
mod passphrase;
mod progress;
mod send;

use std::path::Path;

pub(super) use arguments::{MessagingCommand, PingArguments};
pub(super) use contacts::ping;

use super::output::advise;
use super::source::{self, is_dash};
use super::{CommandError, Output, terminal};
use crate::config::Config;
use crate::control::ControlClient;
use crate::control::accounts::operations::{OpenAccount, Unlock};
use crate::endpoint::Access;
use arguments::PassphraseFile;

pub(super) async fn run(
    command: MessagingCommand,
    config: &Config,
    output: Output,
) -> Result<(), CommandError> {
    let data_dir = &config.data_dir;
    match command {
        MessagingCommand::Accounts(command) => accounts::run(command, config, output).await,
        MessagingCommand::Invite(arguments) => contacts::invite(arguments, data_dir, output).await,
        MessagingCommand::Contacts { account, command } => {
            contacts::run(command, &account.name, data_dir, output).await
        }
        MessagingCommand::Send(arguments) => send::run(arguments, data_dir, output).await,
        MessagingCommand::Messages { account, passphrase, command } => {
            messages::run(command, &account.name, &passphrase, data_dir, output).await
        }
    }
}

/// Connects to the daemon, and gets the right to act for an account.
async fn open(data_dir: &Path, account: &str) -> Result<(ControlClient, Access), CommandError> {
    let mut daemon = ControlClient::connect(data_dir).await?;
    let access = daemon.perform(OpenAccount { name: account.into() }).await?;
    Ok((daemon, access))
}

/// Does as [`open`] does, and also gets the right to read the account's history if it is sealed.
async fn unlock(
    data_dir: &Path,
    account: &str,
    file: &PassphraseFile,
) -> Result<(ControlClient, Access), CommandError> {
    let (mut daemon, mut access) = open(data_dir, account).await?;
    if access.needs_passphrase() {
        let passphrase = passphrase::existing(account, file.path.as_deref())?;
        access = daemon.perform(Unlock { access, passphrase }).await?;
    }
    Ok((daemon, access))
}
