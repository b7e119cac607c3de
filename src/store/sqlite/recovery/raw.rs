//! Reading the bytes of SQLite's files, without SQLite.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::store::sqlite::database::{EARLIER_PAGE_SIZE, PAGE_SIZE};

/// The big-endian number of four octets at `position`.
pub fn number_at(bytes: &[u8], position: usize) -> Option<u32> {
    bytes.get(position..)?.first_chunk().copied().map(u32::from_be_bytes)
}

/// The big-endian number of two octets at `position`.
pub fn short_at(bytes: &[u8], position: usize) -> Option<usize> {
    Some(u16::from_be_bytes(*bytes.get(position..)?.first_chunk()?).into())
}

/// Fills `buffer` from `offset` in the file. Returns false if the file ends too soon.
pub fn fill(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<bool> {
    match file.read_exact_at(buffer, offset) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        read => read.map(|()| true),
    }
}

/// Gives `size` if it is one that our pages have ever had.
pub fn known_page_size(size: usize) -> Option<usize> {
    [PAGE_SIZE, EARLIER_PAGE_SIZE].contains(&size).then_some(size)
}
