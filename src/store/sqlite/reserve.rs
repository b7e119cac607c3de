//! Disk space that is held back in a file, and given up when the disk is full. Even deleting from a
//! database needs room, so without it a full disk could never be emptied.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::files::{self, DiskSpace, disk_space};
use crate::secret::random_bytes;
use crate::store::error::About;
use crate::store::folder::RESERVE;
use crate::store::{DataFolder, HEAD_SIZE, StoreError};

/// The size of the reserve, which is enough to checkpoint the longest log that the writer leaves.
const RESERVE_SIZE: u64 = 2 << 20;
/// The free space that a write needs besides its data, for the indexes and the log's own headers.
const MARGIN: u64 = 128 << 10;
const RELEASE_STEP: u64 = 256 << 10;
const BLOCK: usize = 16 << 10;

pub(super) struct Reserve {
    folder: PathBuf,
    file: PathBuf,
    /// Whether the reserve is complete. New parcels are refused while it is not.
    is_held: AtomicBool,
}

impl Reserve {
    pub fn new(folder: &DataFolder) -> Self {
        let folder = folder.path().to_owned();
        Self { file: folder.join(RESERVE), folder, is_held: false.into() }
    }

    /// Whether a parcel fits twice, in the log and in the database, with the reserve untouched.
    pub fn has_room_for(&self, size: u64) -> io::Result<bool> {
        Ok(self.is_held.load(Ordering::Relaxed)
            && disk_space(&self.folder)?.free >= 2 * size + MARGIN)
    }

    /// Whether this many bytes fit once, in a file, and leave room for the head of a parcel.
    pub fn has_room_for_file(&self, size: u64) -> io::Result<bool> {
        self.has_room_for(size / 2 + HEAD_SIZE as u64)
    }

    /// Gives up one step of the reserve, and returns false if none was left. Whatever filled the
    /// disk may take any space that we do not use at once, so the rest is kept for later.
    pub fn release(&self) -> Result<bool, StoreError> {
        self.is_held.store(false, Ordering::Relaxed);
        let held = files::size(&self.file).about(&self.file)?;
        if held > 0 {
            let file = files::open_or_create(&self.file);
            file.and_then(|file| file.set_len(held.saturating_sub(RELEASE_STEP)))
                .about(&self.file)?;
        }
        Ok(held > 0)
    }

    /// Grows the reserve back to its full size, as far as the disk has room.
    pub fn refill(&self) -> Result<(), StoreError> {
        let DiskSpace { total, free, is_read_only } =
            disk_space(&self.folder).about(&self.folder)?;
        if is_read_only {
            return Err(StoreError::Io("its file system has become read-only".into()));
        }
        let missing =
            RESERVE_SIZE.min(total / 8).saturating_sub(files::size(&self.file).about(&self.file)?);
        let missing = missing.div_ceil(BLOCK as u64);
        let blocks = missing.min(free.saturating_sub(MARGIN) / BLOCK as u64);
        let filled = self.fill(blocks).about(&self.file);
        self.is_held.store(filled.is_ok() && blocks == missing, Ordering::Relaxed);
        filled.or_else(|error| if matches!(error, StoreError::Full) { Ok(()) } else { Err(error) })
    }

    pub fn free_space(&self) -> Result<u64, StoreError> {
        Ok(disk_space(&self.folder).about(&self.folder)?.free)
    }

    pub fn is_out_of_space(&self) -> Result<bool, StoreError> {
        Ok(self.free_space()? < MARGIN)
    }

    fn fill(&self, blocks: u64) -> io::Result<()> {
        // The file is opened even if nothing is missing, since that fails on an ext4 that has
        // stopped writing after an error.
        let mut file = files::open_or_create(&self.file)?;
        if blocks == 0 {
            return Ok(());
        }
        // The bytes are random, because the file systems of routers compress what they store.
        (0..blocks).try_for_each(|_| file.write_all(&random_bytes::<BLOCK>()))?;
        file.sync_all()
    }
}
