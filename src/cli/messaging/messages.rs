//! The `messages list`, `messages save` and `messages delete` commands.

use std::future::pending;
use std::path::Path;
use std::pin::pin;

use bytesize::ByteSize;
use futures_util::TryStreamExt;
use ring::digest::{Context, SHA256};
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};

use super::arguments::{MessagesCommand, PassphraseFile};
use super::destination::Destination;
use super::progress::ProgressLine;
use super::{conversation, open, unlock};
use crate::cli::list_printer::ListPrinter;
use crate::cli::output::one_line;
use crate::cli::{CommandError, Output};
use crate::control::accounts::ContentReceiver;
use crate::control::accounts::operations::{DeleteMessages, ListMessages};
use crate::control::format;
use crate::endpoint::MessageQuery;

#[derive(Serialize)]
struct SaveReport {
    file: String,
    size: u64,
    sha256: String,
}

#[derive(Serialize)]
struct DeletionReport {
    deleted: u64,
}

pub(super) async fn run(
    command: MessagesCommand,
    account: &str,
    passphrase: &PassphraseFile,
    data_dir: &Path,
    output: Output,
) -> Result<(), CommandError> {
    match command {
        MessagesCommand::List { with, after, wait } => {
            let (daemon, access) = unlock(data_dir, account, passphrase).await?;
            let if_empty =
                if after.is_some() { "There is no later message." } else { "There is no message." };
            let query = MessageQuery { with, after, limit: None, wait: wait.unwrap_or_default() };
            let mut printer = ListPrinter::of_paragraphs(output);
            let mut messages = pin!(daemon.list(ListMessages { access, query }));
            while let Some(message) = messages.try_next().await? {
                printer.add(&message, &conversation::describe(&message))?;
            }
            printer.finish(if_empty)
        }
        MessagesCommand::Save { id, file } => {
            let (daemon, access) = unlock(data_dir, account, passphrase).await?;
            save(daemon.open_content(access, id).await?, &file, output).await
        }
        MessagesCommand::Delete { mut ids } => {
            ids.sort_unstable();
            ids.dedup();
            let deleted = ids.len() as u64;
            let (mut daemon, access) = open(data_dir, account).await?;
            daemon.perform(DeleteMessages { access, ids }).await?;
            let text = format!("Deleted {}.", format::count(deleted, "message"));
            output.report(&DeletionReport { deleted }, &text)
        }
    }
}

async fn save(
    mut content: ContentReceiver,
    path: &Path,
    output: Output,
) -> Result<(), CommandError> {
    let mut destination = Destination::open(path, content.description.file_name.as_deref())?;
    // A write to a pipe can block for ever, so the signals keep their usual effect there.
    let is_temporary = destination.is_temporary();
    let interrupted = async { if is_temporary { interruption().await } else { pending().await } };
    tokio::select! {
        biased;
        error = interrupted => return Err(error),
        copied = copy(&mut content, &mut destination) => copied?,
    }
    let Some(file) = destination.finish()? else { return Ok(()) };
    let (size, sha256) = (content.description.size, hex::encode(content.description.sha256));
    let text = format!("Saved {} ({}).", one_line(&file), ByteSize(size));
    output.report(&SaveReport { file, size, sha256 }, &text)
}

/// Writes all of the content, and checks that it is what was sent.
async fn copy(
    content: &mut ContentReceiver,
    destination: &mut Destination,
) -> Result<(), CommandError> {
    let mut progress = ProgressLine::new("Saving", Some(content.description.size));
    let mut digest = Context::new(&SHA256);
    while let Some(piece) = content.next().await? {
        digest.update(&piece);
        destination.write(&piece)?;
        progress.advance(piece.len());
    }
    if digest.finish().as_ref() != content.description.sha256 {
        return Err(CommandError::new(
            "the file is not as it was sent, since its SHA-256 differs; ask for it to be sent again",
        ));
    }
    Ok(())
}

/// Waits for SIGINT or SIGTERM, which would otherwise leave half a file behind.
async fn interruption() -> CommandError {
    match (signal(SignalKind::interrupt()), signal(SignalKind::terminate())) {
        (Ok(mut interrupt), Ok(mut terminate)) => {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            CommandError::new("interrupted, so nothing was saved")
        }
        (Err(error), _) | (_, Err(error)) => error.into(),
    }
}
