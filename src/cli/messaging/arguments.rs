//! The commands for accounts, contacts and messages. The doc comments in this file are the help text.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand};

use crate::cli::arguments::duration;
use crate::clock::DAY;
use crate::endpoint::{DEFAULT_ACCOUNT, MAX_INVITATION_LIFETIME, MAX_MESSAGE_LIFETIME};

const SECOND: Duration = Duration::from_secs(1);
const MAX_WAIT: Duration = DAY.saturating_mul(365);

#[derive(Subcommand)]
pub enum MessagingCommand {
    /// Manage the accounts, of which each person or script in this home has one
    #[command(subcommand)]
    Accounts(AccountsCommand),
    /// Print an invitation, which makes whoever accepts it a contact
    Invite(InviteArguments),
    /// Accept an invitation, and list, rename, block or remove contacts
    Contacts {
        #[command(flatten)]
        account: Account,
        #[command(subcommand)]
        command: ContactsCommand,
    },
    /// Send a text or a file to a contact
    Send(SendArguments),
    /// Read, save and delete messages
    Messages {
        #[command(flatten)]
        account: Account,
        #[command(flatten)]
        passphrase: PassphraseFile,
        #[command(subcommand)]
        command: MessagesCommand,
    },
}

#[derive(Args)]
pub struct Account {
    /// The account to act for
    #[arg(id = "account", long = "as", global = true, value_name = "ACCOUNT", default_value = DEFAULT_ACCOUNT)]
    pub name: String,
}

#[derive(Args)]
pub struct PassphraseFile {
    /// A file that holds the account's passphrase, or - for standard input [default: ask for it]
    #[arg(id = "passphrase_file", long = "passphrase-file", global = true, value_name = "FILE")]
    pub path: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum AccountsCommand {
    /// Make an account; the one named `me` is made when it is first used
    Add {
        /// What to call it
        name: String,
    },
    /// List the accounts
    List,
    /// Delete an account for good, with its contacts and messages
    Remove {
        /// The account
        name: String,
    },
    /// Print an account's public key in PEM, for another Awala app to authorize
    Key {
        /// The account
        name: String,
    },
    /// Make a link with which one phone can sign in to the web app, and show it as a QR code
    Link {
        /// The account
        name: String,
    },
    /// Start an account afresh after a forgotten passphrase; it keeps its contacts, and loses its messages
    Reset {
        /// The account
        name: String,
        /// Do it; without this, the command only says what it would do
        #[arg(long)]
        yes: bool,
    },
    /// Make a token with which a script can use an account over HTTP
    Token {
        /// The account
        name: String,
        #[command(flatten)]
        passphrase: PassphraseFile,
    },
    /// List an account's tokens
    Tokens {
        /// The account
        name: String,
    },
    /// Make a token stop working
    RevokeToken {
        /// The account
        name: String,
        /// The token's id, as `tokens` shows it
        id: String,
    },
    /// Make an account's messages unreadable without a passphrase; this cannot be undone
    Seal {
        /// The account
        name: String,
        #[command(flatten)]
        passphrase: PassphraseFile,
    },
}

#[derive(Args)]
pub struct InviteArguments {
    /// What you will call whoever accepts it
    pub name: String,
    /// How long it can be accepted, at most 60d [default: 30d]
    #[arg(long, value_name = "TIME", value_parser = time_within(SECOND..=MAX_INVITATION_LIFETIME))]
    pub lifetime: Option<Duration>,
    /// Invite a contact who is listed as active, but can no longer be reached
    #[arg(long)]
    pub again: bool,
    #[command(flatten)]
    pub account: Account,
}

#[derive(Subcommand)]
pub enum ContactsCommand {
    /// Accept an invitation, or take another Awala app's connection parameters or authorization
    Add {
        /// What you will call the contact
        name: String,
        /// A file that holds it, or - for standard input
        file: PathBuf,
    },
    /// Write the authorization that another Awala app needs to send to this account
    Export {
        /// The contact
        name: String,
        /// Where to write it, or - for standard output
        file: PathBuf,
    },
    /// List the contacts, with their safety numbers
    List,
    /// Change what you call a contact
    Rename {
        /// The contact
        name: String,
        /// What you will call them from now on
        new_name: String,
    },
    /// Refuse all that a contact sends
    Block {
        /// The contact
        name: String,
    },
    /// Let a blocked contact write again
    Unblock {
        /// The contact
        name: String,
    },
    /// Delete a contact for good, with the whole conversation
    Remove {
        /// The contact
        name: String,
    },
}

#[derive(Args)]
#[command(group = ArgGroup::new("content").args(["text", "file"]).required(true).multiple(true))]
#[command(override_usage = "awalad send [OPTIONS] <CONTACT> [TEXT] [--file <FILE>]")]
pub struct SendArguments {
    /// Whom to send it to
    pub contact: String,
    /// What to say, or - to read that from standard input
    pub text: Option<String>,
    /// A file to send, of up to 1 GiB, or - for standard input
    #[arg(long)]
    pub file: Option<PathBuf>,
    /// The name that the contact sees for the file [default: its own]
    #[arg(long, conflicts_with = "media_type")]
    pub name: Option<String>,
    /// Send the text or the file as one service message of this type, for another Awala app
    #[arg(long = "type", value_name = "MEDIA_TYPE")]
    pub media_type: Option<String>,
    /// How long to keep trying, at most 180d [default: 90d]
    #[arg(long, value_name = "TIME", value_parser = time_within(SECOND..=MAX_MESSAGE_LIFETIME))]
    pub ttl: Option<Duration>,
    #[command(flatten)]
    pub account: Account,
}

#[derive(Subcommand)]
pub enum MessagesCommand {
    /// Show the messages, oldest first
    List {
        /// Only those to and from this contact
        #[arg(long, value_name = "CONTACT")]
        with: Option<String>,
        /// Only those after this message
        #[arg(long, value_name = "ID")]
        after: Option<String>,
        /// If there is none yet, wait this long for one, such as 30s or 1h
        #[arg(long, value_name = "TIME", value_parser = time_within(Duration::ZERO..=MAX_WAIT))]
        wait: Option<Duration>,
    },
    /// Write out a message's file, or a service message's content
    Save {
        /// The message's id, as `list` shows it
        id: String,
        /// A file to write, a folder to put it in under its own name, or - for standard output
        file: PathBuf,
    },
    /// Delete messages from this account for good; the contact keeps any copy
    Delete {
        /// The messages' ids, as `list` shows them
        #[arg(value_name = "ID", required = true)]
        ids: Vec<String>,
    },
}

#[derive(Args)]
pub struct PingArguments {
    /// Test the whole way to this contact and back instead
    pub contact: Option<String>,
    /// How long to wait for the contact's answer
    #[arg(long, requires = "contact", default_value = "1m", value_name = "TIME", value_parser = time_within(SECOND..=MAX_WAIT))]
    pub timeout: Duration,
    /// The account whose contact it is
    #[arg(long = "as", requires = "contact", value_name = "ACCOUNT", default_value = DEFAULT_ACCOUNT)]
    pub account: String,
}

fn time_within(
    allowed: RangeInclusive<Duration>,
) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    move |text| {
        duration(text).filter(|time| allowed.contains(time)).ok_or_else(|| {
            let (least, most) =
                (allowed.start().as_secs(), allowed.end().as_secs() / DAY.as_secs());
            format!("expected a time with its unit, from {least}s to {most}d")
        })
    }
}
