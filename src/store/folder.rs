//! The data folder: private to its owner, and held by one process at a time.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::StoreError;
use super::error::About;
use super::owner::act_as_owner;

pub const SELF_SIGNED_CERTIFICATE: &str = "tls-certificate.pem";
pub const SELF_SIGNED_KEY: &str = "tls-key.pem";
pub const TUNNEL_CLIENT_TOKEN: &str = "tunnel-client-token";

const OWNER_ONLY: u32 = 0o700;
const STICKY: u32 = 0o1000;

pub struct DataFolder {
    path: PathBuf,
    /// The kernel drops the lock however the process ends, so it is never stale.
    _lock: File,
}

impl DataFolder {
    /// Creates the folder if need be, and locks it. Root may stop being root: see [`act_as_owner`].
    pub fn claim(path: &Path, service_user: Option<&str>) -> Result<Self, StoreError> {
        let advised = |error: io::Error| {
            StoreError::file(
                path,
                format!(
                    "{error}; set data_dir to a folder that this user owns, with all that is in it"
                ),
            )
        };
        create_private_folder(path).map_err(advised)?;
        let mode = fs::metadata(path).map_err(advised)?.mode();
        if mode & STICKY != 0 {
            return Err(advised(io::Error::other("it is shared with other users")));
        }
        act_as_owner(path, service_user).map_err(advised)?;
        if mode & 0o077 != 0 {
            if fs::read_dir(path).map_err(advised)?.next().is_some() {
                tracing::warn!(
                    "making {} private to its owner, with all that is in it",
                    path.display()
                );
            }
            fs::set_permissions(path, Permissions::from_mode(OWNER_ONLY)).map_err(advised)?;
        }
        let lock = private_file().truncate(false).open(path.join("lock")).map_err(advised)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(StoreError::Locked(path.into())),
            Err(TryLockError::Error(error)) => Err(advised(error)),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn database(&self) -> PathBuf {
        database_in(&self.path)
    }
}

pub(super) fn database_in(folder: &Path) -> PathBuf {
    folder.join("awalad.db")
}

pub(super) fn create_private_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    DirBuilder::new().recursive(true).mode(OWNER_ONLY).create(path)?;
    sync_parent(path)
}

pub(super) fn private_file() -> fs::OpenOptions {
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    options
}

/// After a power cut the file is either as it was, or whole.
pub fn write_atomically(path: &Path, content: &[u8]) -> Result<(), StoreError> {
    let partial = with_suffix(path, ".partial");
    private_file().open(&partial).and_then(|mut file| file.write_all(content)).about(path)?;
    rename_durably(&partial, path)
}

pub(super) fn rename_durably(from: &Path, to: &Path) -> Result<(), StoreError> {
    File::open(from).and_then(|file| file.sync_all()).about(from)?;
    fs::rename(from, to).and_then(|()| sync_parent(to)).about(to)
}

/// It is fine if the file is not there.
pub(super) fn remove_durably(path: &Path) -> Result<(), StoreError> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| sync_parent(path)).about(path),
    }
}

pub(super) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// The files in `folder` that are named `PREFIX` number `SUFFIX`, in the order of their numbers.
pub(super) fn numbered_files(
    folder: &Path,
    (prefix, suffix): (&str, &str),
) -> Result<Vec<(u32, PathBuf)>, StoreError> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.and_then(Iterator::collect::<io::Result<Vec<_>>>).about(folder)?,
    };
    let numbered = |entry: &fs::DirEntry| {
        let name = entry.file_name();
        let number = name.to_str()?.strip_prefix(prefix)?.strip_suffix(suffix)?.parse().ok()?;
        Some((number, entry.path()))
    };
    let mut files: Vec<_> = entries.iter().filter_map(numbered).collect();
    files.sort();
    Ok(files)
}

fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}
