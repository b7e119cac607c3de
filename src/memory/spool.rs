//! Holding a large message in a file, where it takes no memory.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tempfile::NamedTempFile;

use super::{Budget, leased};
use crate::files::{self, off_thread};

/// Starts the name of every spool file, so that those which a killed process has left can be found.
pub const SPOOL_PREFIX: &str = "awalad-upload-";
/// How much of a spool file is read at once.
const PIECE: usize = 64 << 10;

/// The bytes of a message, wherever they are. It is cheap to clone.
#[derive(Clone)]
pub enum Held {
    InMemory(Bytes),
    InFile(Arc<SpoolFile>),
}

impl From<Bytes> for Held {
    fn from(bytes: Bytes) -> Self {
        Self::InMemory(bytes)
    }
}

impl From<Vec<u8>> for Held {
    fn from(bytes: Vec<u8>) -> Self {
        Self::InMemory(bytes.into())
    }
}

impl Held {
    pub fn size(&self) -> usize {
        match self {
            Self::InMemory(bytes) => bytes.len(),
            Self::InFile(file) => file.size,
        }
    }

    /// Reads as much of `range` as the message has.
    pub async fn read(&self, range: Range<usize>) -> io::Result<Bytes> {
        let range = range.start.min(self.size())..range.end.min(self.size());
        match self {
            Self::InMemory(bytes) => Ok(bytes.slice(range)),
            Self::InFile(file) => Ok(file.read(range).await?.into()),
        }
    }
}

/// A temporary file with one message in it. It is deleted when this is dropped, unless it has been
/// renamed.
pub struct SpoolFile {
    file: NamedTempFile,
    size: usize,
    _permit: Box<dyn Send + Sync>,
}

impl SpoolFile {
    /// Makes an empty file in `folder`. `permit` is held for as long as the file is open.
    pub fn create(folder: &Path, permit: impl Send + Sync + 'static) -> io::Result<Self> {
        let file = tempfile::Builder::new().prefix(SPOOL_PREFIX).make_in(folder, files::create)?;
        Ok(Self { file, size: 0, _permit: Box::new(permit) })
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        // An error of the `NamedTempFile` itself would name the file, which is no business of a node's.
        self.file.as_file().write_all(bytes).map(|()| self.size += bytes.len())
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Syncs the file through the descriptor that wrote it, which is sure to be told of a failed write.
    pub fn sync(&self) -> io::Result<()> {
        self.file.as_file().sync_all()
    }

    pub fn reader(&self) -> impl Read + '_ {
        SpoolReader { spool: self, position: 0 }
    }

    /// Passes all the bytes to `take`, in order.
    pub fn for_each_piece(&self, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        let (mut reader, mut buffer) = (self.reader(), vec![0; PIECE]);
        loop {
            match reader.read(&mut buffer)? {
                0 => return Ok(()),
                length => take(&buffer[..length]),
            }
        }
    }

    /// Reads the whole message into memory, once the budget has room for it.
    pub async fn load(self: Arc<Self>, budget: &Budget) -> io::Result<Bytes> {
        let lease = budget.for_message(self.size).await;
        Ok(leased(self.read(0..self.size).await?, lease))
    }

    async fn read(self: &Arc<Self>, range: Range<usize>) -> io::Result<Vec<u8>> {
        let spool = self.clone();
        off_thread(move || {
            let mut bytes = vec![0; range.len()];
            spool.file.as_file().read_exact_at(&mut bytes, range.start as u64).map(|()| bytes)
        })
        .await
    }
}

/// Reads what was appended. A file that turns out shorter is an error, and not a shorter message.
struct SpoolReader<'a> {
    spool: &'a SpoolFile,
    position: usize,
}

impl Read for SpoolReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min(self.spool.size - self.position);
        self.spool.file.as_file().read_exact_at(&mut buffer[..length], self.position as u64)?;
        self.position += length;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_file_that_has_lost_its_end_is_an_error_and_is_deleted_when_dropped() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = SpoolFile::create(folder.path(), ()).unwrap();
        spool.append(b"one two").unwrap();
        let spool = Arc::new(spool);
        assert_eq!(Held::InFile(spool.clone()).read(4..100).await.unwrap(), b"two"[..]);

        spool.file.as_file().set_len(3).unwrap();
        assert!(spool.for_each_piece(|_| {}).is_err());
        assert!(spool.load(&Budget::new(1, 100)).await.is_err());
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
    }
}
