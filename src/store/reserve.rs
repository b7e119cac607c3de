//! Disk space held back in a file, because deleting from a database needs room too.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use super::folder::private_file;
use super::{DataFolder, database};
use crate::pki::random_bytes;

/// Enough to checkpoint the longest log that the writer leaves.
const SIZE: u64 = 2 << 20;
/// For the indexes and the log's own headers.
const MARGIN: u64 = 128 << 10;
const SLICE: u64 = 256 << 10;
const BLOCK: usize = 16 << 10;

pub(super) struct Reserve {
    folder: PathBuf,
    file: PathBuf,
    is_held: AtomicBool,
}

impl Reserve {
    pub fn new(folder: &DataFolder) -> Self {
        let folder = folder.path().to_owned();
        Self { file: folder.join("reserve"), folder, is_held: false.into() }
    }

    /// Whether a parcel fits twice, in the log and in the database, with the reserve untouched.
    pub fn has_room_for(&self, size: u64) -> bool {
        self.is_held.load(Ordering::Relaxed) && self.space().free >= 2 * size + MARGIN
    }

    /// Gives up a slice, and says whether there was one. Whatever filled the disk may take what
    /// we do not use at once, so the rest is kept for later.
    pub fn release(&self) -> bool {
        self.is_held.store(false, Ordering::Relaxed);
        let held = database::size(&self.file);
        held > 0 && self.open().and_then(|file| file.set_len(held.saturating_sub(SLICE))).is_ok()
    }

    /// Takes back as much as the disk has of what was given up.
    pub fn refill(&self) {
        let Space { total, free } = self.space();
        let size = SIZE.min(total / 8);
        let missing = size.saturating_sub(database::size(&self.file));
        let blocks = missing.div_ceil(BLOCK as u64).min(free.saturating_sub(MARGIN) / BLOCK as u64);
        let is_filled = blocks == 0 || self.fill(blocks).is_ok();
        self.is_held.store(is_filled && database::size(&self.file) >= size, Ordering::Relaxed);
    }

    pub fn free_space(&self) -> u64 {
        self.space().free
    }

    fn open(&self) -> io::Result<File> {
        private_file().truncate(false).append(true).open(&self.file)
    }

    fn fill(&self, blocks: u64) -> io::Result<()> {
        let mut file = self.open()?;
        // Random, because the file systems of routers compress.
        (0..blocks).try_for_each(|_| file.write_all(&random_bytes::<BLOCK>()))?;
        file.sync_all()
    }

    fn space(&self) -> Space {
        let known = rustix::fs::statvfs(&self.folder).ok().filter(|disk| disk.f_blocks > 0);
        known.map_or(Space { total: u64::MAX, free: u64::MAX }, |disk| Space {
            total: disk.f_blocks.saturating_mul(disk.f_frsize),
            free: disk.f_bavail.saturating_mul(disk.f_frsize),
        })
    }
}

/// In bytes. A file system that does not say is taken to be endless.
struct Space {
    total: u64,
    free: u64,
}
