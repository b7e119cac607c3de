//! Reading the bytes of SQLite's files, without SQLite.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// Every release has used SQLite's default. The file's header may be lost, so it is not asked.
pub const PAGE_SIZE: usize = 4096;

/// The big-endian number of four octets at `position`.
pub fn number_at(bytes: &[u8], position: usize) -> Option<u32> {
    bytes.get(position..)?.first_chunk().copied().map(u32::from_be_bytes)
}

/// Returns false if the file ends too soon.
pub fn fill(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<bool> {
    match file.read_exact_at(buffer, offset) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        read => read.map(|()| true),
    }
}
