//! Reading the bytes of SQLite's files, without SQLite.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// The size of a page. Every release has used SQLite's default, so it is not read from the file's
/// header, which may be lost.
pub const PAGE_SIZE: usize = 4096;

/// The big-endian number of four octets at `position`.
pub fn number_at(bytes: &[u8], position: usize) -> Option<u32> {
    bytes.get(position..)?.first_chunk().copied().map(u32::from_be_bytes)
}

/// Fills `buffer` from `offset` in the file. Returns false if the file ends too soon.
pub fn fill(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<bool> {
    match file.read_exact_at(buffer, offset) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        read => read.map(|()| true),
    }
}
