//! Helpers that tell a missing file from one that cannot be read, that create private files, and that
//! keep a slow disk from holding up other tasks.
//!
//! A failing disk must never pass for a missing file, since callers go on to make a new one in its
//! place.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Turns "there is no such file" into `None`, and leaves every other error as it is.
pub fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub fn metadata(path: &Path) -> io::Result<Option<Metadata>> {
    optional(fs::metadata(path))
}

pub fn exists(path: &Path) -> io::Result<bool> {
    Ok(metadata(path)?.is_some())
}

/// Returns a file's size, which is zero if the file does not exist.
pub fn size(path: &Path) -> io::Result<u64> {
    Ok(metadata(path)?.map_or(0, |found| found.len()))
}

/// Makes a file that only its owner can read. It fails if there is one already.
pub fn create(path: &Path) -> io::Result<File> {
    private().read(true).write(true).create_new(true).open(path)
}

/// Opens a file for appending without emptying it, or else makes one as [`create`] does.
pub fn open_or_create(path: &Path) -> io::Result<File> {
    private().append(true).create(true).open(path)
}

/// Does some work with files on a thread that may wait for the disk.
pub async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}

fn private() -> OpenOptions {
    let mut options = File::options();
    options.mode(0o600);
    options
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn only_a_missing_file_counts_as_missing_and_none_is_emptied() {
        let folder = tempfile::tempdir().unwrap();
        let [missing, circle, full] = ["missing", "circle", "full"].map(|n| folder.path().join(n));
        symlink(&circle, &circle).unwrap();
        assert!(!exists(&missing).unwrap());
        assert!(exists(&circle).is_err() && size(&circle).is_err());

        fs::write(&full, "data").unwrap();
        assert!(create(&full).is_err() && open_or_create(&full).is_ok());
        assert_eq!(size(&full).unwrap(), 4);
    }
}
