//! The `accounts` commands.

use std::path::Path;

use serde::Serialize;

use super::arguments::AccountsCommand;
use super::{advise, link, open, passphrase, unlock};
use crate::cli::list_printer::ListPrinter;
use crate::cli::output::one_line;
use crate::cli::{CommandError, Output};
use crate::config::Config;
use crate::control::ControlClient;
use crate::control::accounts::operations::{
    AddAccount, AddToken, GetAccount, GetPublicKey, ListAccounts, ListTokens, RemoveAccount,
    ResetAccount, RevokeToken, Seal,
};
use crate::endpoint::AccountView;

/// The result of removing an account or a contact.
#[derive(Serialize)]
pub(super) struct Removed<'a> {
    pub name: &'a str,
    pub removed: bool,
}

#[derive(Serialize)]
struct PublicKey<'a> {
    public_key: &'a str,
}

#[derive(Serialize)]
struct RevokedToken<'a> {
    id: &'a str,
    revoked: bool,
}

pub(super) async fn run(
    command: AccountsCommand,
    config: &Config,
    output: Output,
) -> Result<(), CommandError> {
    let data_dir = &config.data_dir;
    let connect = || ControlClient::connect(data_dir);
    match command {
        AccountsCommand::Add { name } => {
            let account = connect().await?.perform(AddAccount { name }).await?;
            let name = one_line(&account.name);
            output.report(&account, &format!("Added the account {name}. Use it with --as."))
        }
        AccountsCommand::List => {
            let accounts = connect().await?.perform(ListAccounts {}).await?;
            let mut printer = ListPrinter::new(output, format!("{:65}  SEALED  NAME", "ID"));
            for account in accounts {
                let sealed = if account.sealed { "yes" } else { "no" };
                let row = format!("{}  {sealed:6}  {}", account.id, one_line(&account.name));
                printer.add(&account, &row)?;
            }
            printer.finish("There is no account yet.")
        }
        AccountsCommand::Remove { name } => {
            connect().await?.perform(RemoveAccount { name: name.clone() }).await?;
            let text = format!("Removed {}, with its contacts and messages.", one_line(&name));
            output.report(&Removed { name: &name, removed: true }, &text)
        }
        AccountsCommand::Key { name } => {
            let (mut daemon, access) = open(data_dir, &name).await?;
            let pem = daemon.perform(GetPublicKey { access }).await?;
            output.report(&PublicKey { public_key: &pem }, pem.trim_end())
        }
        AccountsCommand::Link { name } => link::run(&name, config, output).await,
        AccountsCommand::Reset { name, yes } => {
            let (mut daemon, access) = open(data_dir, &name).await?;
            let name = one_line(&name);
            if !yes {
                return Err(CommandError::usage(format!(
                    "this would delete all the messages of {name} for good, with its passphrase and its \
                     tokens, and keep its contacts; add --yes to do that"
                )));
            }
            daemon.perform(ResetAccount { access: access.clone() }).await?;
            let text = format!("Reset {name}. Let its owner in again with `awalad accounts link`.");
            output.report(&daemon.perform(GetAccount { access }).await?, &text)
        }
        AccountsCommand::Token { name, passphrase } => {
            let (mut daemon, access) = unlock(data_dir, &name, &passphrase).await?;
            let token = daemon.perform(AddToken { access }).await?;
            output.report(&token, &token.token)?;
            if !output.json {
                advise(&format!(
                    "Whoever has this token can read and write as {}. It cannot be shown again. \
                     To revoke it, you need its id, which is {}.",
                    one_line(&name),
                    token.id
                ));
            }
            Ok(())
        }
        AccountsCommand::Tokens { name } => {
            let (mut daemon, access) = open(data_dir, &name).await?;
            let mut printer = ListPrinter::new(output, format!("{:20}  ID", "CREATED"));
            for token in daemon.perform(ListTokens { access }).await? {
                printer.add(&token, &format!("{}  {}", token.created_at, token.id))?;
            }
            printer.finish("This account has no token.")
        }
        AccountsCommand::RevokeToken { name, id } => {
            let (mut daemon, access) = open(data_dir, &name).await?;
            daemon.perform(RevokeToken { access, id: id.clone() }).await?;
            let text = format!("Revoked the token {}.", one_line(&id));
            output.report(&RevokedToken { id: &id, revoked: true }, &text)
        }
        AccountsCommand::Seal { name, passphrase } => {
            seal(&name, passphrase.path.as_deref(), data_dir, output).await
        }
    }
}

async fn seal(
    name: &str,
    passphrase_file: Option<&Path>,
    data_dir: &Path,
    output: Output,
) -> Result<(), CommandError> {
    let (mut daemon, access) = open(data_dir, name).await?;
    let account = daemon.perform(GetAccount { access: access.clone() }).await?;
    let name = one_line(&account.name);
    // The endpoint would refuse too, but only after the passphrase has been typed twice.
    if account.sealed {
        return Err(CommandError::new(format!("{name} is sealed already")));
    }
    let passphrase = passphrase::new(&name, passphrase_file)?;
    daemon.perform(Seal { access, passphrase }).await?;
    let text = format!(
        "Sealed {name}. Keep the passphrase safe, since nobody can recover it if it is lost."
    );
    output.report(&AccountView { sealed: true, ..account }, &text)
}
