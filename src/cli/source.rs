//! Reads a file that the user has named, or standard input, with errors that say which it was.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;

use bytesize::ByteSize;

use super::output::advise;
use super::{CommandError, terminal};

pub(super) struct Source {
    file: File,
    /// What errors call it.
    name: String,
    /// The size that a regular file had when it was opened.
    size_at_start: Option<u64>,
    bytes_read: u64,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self, CommandError> {
        if is_dash(path) {
            return Self::standard_input();
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| match error.kind() {
            // This is what an invitation or a card gives when it is pasted in place of its file's name.
            ErrorKind::InvalidFilename => CommandError::usage(
                "that is too long for a file's name; put it in a file, or give - and then paste it",
            ),
            _ => unreadable(&name, error),
        })?;
        let metadata = file.metadata().map_err(|error| unreadable(&name, error))?;
        if metadata.is_dir() {
            return Err(unreadable(&name, "it is a folder, and only a file will do"));
        }
        let size_at_start = metadata.is_file().then_some(metadata.len());
        Ok(Self { file, name, size_at_start, bytes_read: 0 })
    }

    /// Its size counts as unknown even if it is a file, since a part may have been read already.
    pub fn standard_input() -> Result<Self, CommandError> {
        let file = io::stdin().as_fd().try_clone_to_owned()?.into();
        Ok(Self { file, name: "standard input".into(), size_at_start: None, bytes_read: 0 })
    }

    /// Returns how long it will be, if that is known. Files under `/proc` claim to be empty.
    pub fn size(&self) -> Option<u64> {
        self.size_at_start.filter(|size| *size > 0)
    }

    /// Returns the next piece, or `None` at the end. It fails if the file has changed its size.
    pub fn read_piece<'a>(
        &mut self,
        buffer: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, CommandError> {
        let length = self.file.read(buffer).map_err(|error| unreadable(&self.name, error))?;
        self.bytes_read += length as u64;
        if self.has_changed(length == 0).map_err(|error| unreadable(&self.name, error))? {
            let problem = "its size changed while it was read; try again once it is complete";
            return Err(unreadable(&self.name, problem));
        }
        Ok((length > 0).then_some(&buffer[..length]))
    }

    fn has_changed(&self, is_at_end: bool) -> io::Result<bool> {
        Ok(match self.size_at_start {
            None => false,
            Some(0) => self.file.metadata()?.len() != 0,
            Some(size) if is_at_end => self.bytes_read != size,
            Some(size) => self.bytes_read > size,
        })
    }

    /// Reads all of it, and fails if it has over `most` bytes, which is too long for `purpose`.
    pub fn read_all(self, most: usize, purpose: &str) -> Result<Vec<u8>, CommandError> {
        let mut bytes = Vec::new();
        let read = (&self.file).take(most as u64 + 1).read_to_end(&mut bytes);
        self.within(read.map(|_| bytes), most, purpose)
    }

    /// Does as [`Self::read_all`] does, but from a terminal it takes lines of any length.
    pub fn read_pasted(self, most: usize, purpose: &str) -> Result<Vec<u8>, CommandError> {
        if !self.file.is_terminal() {
            return self.read_all(most, purpose);
        }
        let ask = || advise("Paste it here, and then press Ctrl-D.");
        self.within(terminal::read_pasted(&self.file, most + 1, ask), most, purpose)
    }

    fn within(
        &self,
        bytes: io::Result<Vec<u8>>,
        most: usize,
        purpose: &str,
    ) -> Result<Vec<u8>, CommandError> {
        let bytes = bytes.map_err(|error| unreadable(&self.name, error))?;
        if bytes.len() > most {
            let (name, most) = (&self.name, ByteSize(most as u64));
            let problem = format!("{name} holds over {most}, which is too much for {purpose}");
            return Err(CommandError::new(problem));
        }
        Ok(bytes)
    }
}

/// Whether a file's name stands for standard input or output.
pub(super) fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn unreadable(name: &str, problem: impl Display) -> CommandError {
    CommandError::new(format!("cannot read {name}: {problem}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads a file to its end, and gives it another size once it is open.
    fn read_while_resized(from: u64, to: u64) -> Result<usize, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(from).unwrap();
        let mut source = Source::open(file.path()).ok().unwrap();
        file.as_file().set_len(to).unwrap();
        let (mut buffer, mut total) = ([0; 4], 0);
        while let Some(piece) = source.read_piece(&mut buffer).map_err(|e| e.message.unwrap())? {
            total += piece.len();
        }
        Ok(total)
    }

    #[test]
    fn a_file_that_grows_or_shrinks_is_noticed() {
        assert_eq!([read_while_resized(10, 10), read_while_resized(0, 0)], [Ok(10), Ok(0)]);
        for (from, to) in [(10, 11), (10, 9), (10, 0), (0, 1)] {
            assert!(read_while_resized(from, to).unwrap_err().contains("its size changed"));
        }
    }
}
