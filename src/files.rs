//! What the rest of the program needs of the file system, beyond the standard library.
//!
//! A failing disk must never pass for a missing file, since callers go on to make a new one in its
//! place.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::StatVfsMountFlags;
use rustix::io::Errno;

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

/// Syncs a file, or the names in a folder.
pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// The folder that holds `path`, even if that is a bare name.
pub fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The size of a file system, in bytes.
pub struct DiskSpace {
    pub total: u64,
    pub free: u64,
    pub is_read_only: bool,
}

/// Measures the file system that holds `path`. One that gives no figures is taken to be endless.
pub fn disk_space(path: &Path) -> io::Result<DiskSpace> {
    let endless = DiskSpace { total: u64::MAX, free: u64::MAX, is_read_only: false };
    let disk = match rustix::fs::statvfs(path) {
        Err(Errno::NOSYS) => return Ok(endless),
        Ok(disk) if disk.f_blocks == 0 => return Ok(endless),
        known => known?,
    };
    Ok(DiskSpace {
        total: disk.f_blocks.saturating_mul(disk.f_frsize),
        free: disk.f_bavail.saturating_mul(disk.f_frsize),
        is_read_only: disk.f_flag.contains(StatVfsMountFlags::RDONLY),
    })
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
