//! Reads from a terminal in the two ways that need its settings changed: a secret, which must not
//! be shown, and pasted text, whose lines may be longer than the 4 KiB that a terminal would keep.
//!
//! Meanwhile Ctrl-C arrives as a character. The settings are put back first, and only then does it
//! become the signal that ends the command.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;

use rustix::process::{Signal, getpid, kill_process};
use rustix::termios::{
    LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcsetattr,
};

/// Asks for one line on standard input, which must be a terminal, and does not show what is typed.
pub(super) fn read_secret(prompt: &str) -> io::Result<Vec<u8>> {
    let file = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let terminal = ChangedTerminal::new(&file, |settings| {
        settings.local_modes.remove(LocalModes::ECHO | LocalModes::ECHONL);
        settings.local_modes.insert(LocalModes::ICANON);
        // The terminal still edits the line, and hands it over at Ctrl-C as it does at Enter.
        settings.special_codes[SpecialCodeIndex::VEOL] =
            settings.special_codes[SpecialCodeIndex::VINTR];
    })?;
    terminal.show(prompt);
    terminal.read_until(b'\n', usize::MAX)
}

/// Reads up to `most` bytes, until Ctrl-D. It calls `ask` once the terminal is ready for them.
pub(super) fn read_pasted(file: &File, most: usize, ask: impl FnOnce()) -> io::Result<Vec<u8>> {
    let terminal = ChangedTerminal::new(file, |settings| {
        settings.local_modes.remove(LocalModes::ICANON);
        settings.special_codes[SpecialCodeIndex::VMIN] = 1;
    })?;
    ask();
    let end = terminal.original.special_codes[SpecialCodeIndex::VEOF];
    terminal.read_until(end, most)
}

/// A terminal whose settings are put back when this is dropped.
struct ChangedTerminal<'a> {
    file: &'a File,
    original: Termios,
}

impl<'a> ChangedTerminal<'a> {
    fn new(file: &'a File, change: impl FnOnce(&mut Termios)) -> io::Result<Self> {
        let original = tcgetattr(file)?;
        let mut settings = original.clone();
        settings.local_modes.remove(LocalModes::ISIG);
        change(&mut settings);
        tcsetattr(file, OptionalActions::Now, &settings)?;
        Ok(Self { file, original })
    }

    /// Writes to the terminal itself if it can, since standard error may have been redirected.
    fn show(&self, text: &str) {
        let mut file = self.file;
        file.write_all(text.as_bytes()).or_else(|_| io::stderr().write_all(text.as_bytes())).ok();
    }

    fn read_until(mut self, end: u8, most: usize) -> io::Result<Vec<u8>> {
        let interrupt = self.original.special_codes[SpecialCodeIndex::VINTR];
        let (mut bytes, mut byte) = (Vec::new(), [0]);
        while bytes.len() < most && byte != [interrupt] {
            if self.file.read(&mut byte)? == 0 || byte == [end] {
                break;
            }
            bytes.extend(byte);
        }
        self.show("\n");
        drop(self);
        if byte == [interrupt] {
            kill_process(getpid(), Signal::INT)?;
            return Err(ErrorKind::Interrupted.into());
        }
        Ok(bytes)
    }
}

impl Drop for ChangedTerminal<'_> {
    fn drop(&mut self) {
        tcsetattr(self.file, OptionalActions::Now, &self.original).ok();
    }
}
