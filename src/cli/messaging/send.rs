//! The `send` command. It succeeds only once the daemon has said that the message is on disk.

use std::path::Path;

use super::arguments::SendArguments;
use super::progress::ProgressLine;
use super::source::Source;
use super::{advise, is_dash, open};
use crate::cli::output::one_line;
use crate::cli::{CommandError, Output};
use crate::control::accounts::PIECE_SIZE;
use crate::endpoint::{DEFAULT_MESSAGE_LIFETIME, Draft, MAX_TEXT_SIZE};

pub(super) async fn run(
    arguments: SendArguments,
    data_dir: &Path,
    output: Output,
) -> Result<(), CommandError> {
    check_usage(&arguments).map_err(CommandError::usage)?;
    let SendArguments { contact, text, file, name, media_type, ttl, account } = arguments;
    let mut draft = Draft {
        contact: contact.clone(),
        text: None,
        file_name: None,
        media_type,
        content_size: None,
        lifetime: ttl.unwrap_or(DEFAULT_MESSAGE_LIFETIME),
        idempotency_key: None,
    };
    let mut source = file.as_deref().map(Source::open).transpose()?;
    let mut typed_content = String::new();
    match (text, draft.media_type.is_some()) {
        (None, _) => {}
        (Some(text), true) if text == "-" => source = Some(Source::standard_input()?),
        (Some(text), true) => {
            draft.content_size = Some(text.len() as u64);
            typed_content = text;
        }
        (Some(text), false) if text == "-" => draft.text = Some(read_text()?),
        (Some(text), false) => draft.text = Some(text),
    }
    if draft.media_type.is_none() {
        let own_name = || Some(file?.file_name()?.to_string_lossy().into_owned());
        draft.file_name = name.or_else(own_name);
    }
    draft.content_size = source.as_ref().map_or(draft.content_size, Source::size);

    let (daemon, access) = open(data_dir, &account.name).await?;
    let mut progress = ProgressLine::new("Storing", draft.content_size);
    let mut message = daemon.begin_message(access, draft).await?;
    message.write(typed_content.as_bytes()).await?;
    if let Some(mut source) = source {
        let mut buffer = vec![0; PIECE_SIZE];
        while let Some(piece) = source.read_piece(&mut buffer)? {
            message.write(piece).await?;
            progress.advance(piece.len());
        }
    }
    let sent = message.finish().await?;
    drop(progress);

    if let Some(warning) = &sent.warning {
        advise(&format!("awalad: {warning}"));
    }
    let text =
        format!("The message for {} is stored, with the id {}.", one_line(&contact), sent.id);
    output.report(&sent, &text)
}

/// Refuses the combinations of arguments that the parser lets through.
fn check_usage(arguments: &SendArguments) -> Result<(), &'static str> {
    let SendArguments { text, file, name, media_type, .. } = arguments;
    let reads_file_from_input = file.as_deref().is_some_and(is_dash);
    if media_type.is_some() && text.is_some() && file.is_some() {
        Err("with --type, give either a text or --file, but not both")
    } else if reads_file_from_input && text.as_deref() == Some("-") {
        Err("the text and the file cannot both come from standard input")
    } else if reads_file_from_input && name.is_none() && media_type.is_none() {
        Err("a file from standard input has no name; give it one with --name")
    } else if name.is_some() && file.is_none() {
        Err("--name is the name of a file, so it needs --file")
    } else {
        Ok(())
    }
}

/// Reads a text from standard input, without a byte-order mark and the end of its last line.
fn read_text() -> Result<String, CommandError> {
    let most = MAX_TEXT_SIZE + "\u{feff}\r\n".len();
    let bytes = Source::standard_input()?.read_all(most, "a text; send it with --file")?;
    let text = String::from_utf8(bytes).map_err(|_| {
        CommandError::new("standard input is not text in UTF-8; convert it, or send it with --file")
    })?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
    Ok(text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(text).into())
}
