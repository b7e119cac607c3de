//! Gets a passphrase from a file, or else asks for it on the terminal. It is never an argument,
//! since other users can see those.

use std::io::{self, IsTerminal};
use std::path::Path;

use super::source::Source;
use super::{advise, is_dash, terminal};
use crate::cli::CommandError;
use crate::cli::output::one_line;
use crate::secret::passphrase::{MAX_FILE_SIZE, parse};
use crate::text_file;

/// Gets the passphrase of an account that is sealed.
pub(super) fn existing(account: &str, file: Option<&Path>) -> Result<String, CommandError> {
    let account = one_line(account);
    match file_to_read(file) {
        Some(file) => read(file),
        None => ask(&format!("Passphrase of {account}: "), &format!("{account} is sealed")),
    }
}

/// Gets the passphrase with which to seal an account. One that is typed must be typed twice.
pub(super) fn new(account: &str, file: Option<&Path>) -> Result<String, CommandError> {
    let need = "sealing needs a passphrase";
    let passphrase = match file_to_read(file) {
        Some(file) => read(file)?,
        None => {
            let first = ask(&format!("New passphrase for {account}: "), need)?;
            if first != ask("The same again: ", need)? {
                return Err(CommandError::new("the two passphrases differ, so nothing was sealed"));
            }
            first
        }
    };
    if passphrase.trim_matches(text_file::is_blank) != passphrase {
        advise("The passphrase starts or ends with a space, which counts as a part of it.");
    }
    Ok(passphrase)
}

/// A terminal is asked even if it is named as the file, so that it does not show what is typed.
fn file_to_read(file: Option<&Path>) -> Option<&Path> {
    file.filter(|file| !(is_dash(file) && io::stdin().is_terminal()))
}

fn read(file: &Path) -> Result<String, CommandError> {
    parse(&Source::open(file)?.read_all(MAX_FILE_SIZE, "a passphrase")?).map_err(CommandError::new)
}

fn ask(prompt: &str, need: &str) -> Result<String, CommandError> {
    if !io::stdin().is_terminal() {
        return Err(CommandError::new(format!(
            "{need}, and there is no terminal to ask on; give the passphrase with --passphrase-file"
        )));
    }
    parse(&terminal::read_secret(prompt)?).map_err(CommandError::new)
}
