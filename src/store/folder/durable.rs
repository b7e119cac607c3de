//! Changes to files and folders that are on disk once they return, and that a power cut cannot
//! leave half done.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::files::{self, parent_of};
use crate::store::StoreError;
use crate::store::error::About;

pub const OWNER_ONLY: u32 = 0o700;

/// Creates a folder that only its owner can open, and any missing folders above it.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    match files::metadata(path)? {
        Some(found) if found.is_dir() => return Ok(()),
        Some(_) => return Err(io::ErrorKind::NotADirectory.into()),
        None => create_private_folder(parent_of(path))?,
    }
    // With `recursive`, it is no error if another process has just made the folder.
    DirBuilder::new().recursive(true).mode(OWNER_ONLY).create(path)?;
    sync_parent(path)
}

/// Replaces a file's content. After a power cut, the file has either all of the old or all of the
/// new.
pub fn write_atomically(path: &Path, content: &[u8]) -> Result<(), StoreError> {
    let partial = with_suffix(path, ".partial");
    files::optional(fs::remove_file(&partial)).about(path)?;
    files::create(&partial).and_then(|mut file| file.write_all(content)).about(path)?;
    rename_durably(&partial, path)
}

/// Syncs a file, renames it, and syncs the folder that now holds it.
pub fn rename_durably(from: &Path, to: &Path) -> Result<(), StoreError> {
    files::sync(from).about(from)?;
    fs::rename(from, to).and_then(|()| sync_parent(to)).about(to)
}

/// Removes a file and syncs its folder. A file that does not exist is no error.
pub fn remove_durably(path: &Path) -> Result<(), StoreError> {
    match files::optional(fs::remove_file(path)).about(path)? {
        Some(()) => sync_parent(path).about(path),
        None => Ok(()),
    }
}

pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Syncs the folder that holds `path`.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    files::sync(parent_of(path))
}
