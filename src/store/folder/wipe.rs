//! Wiping the data folder. It needs no help from the daemon and opens no database, so it works
//! when either is broken.
//!
//! A mark is left first and removed last. Whoever next claims the folder and finds the mark finishes
//! the wipe, so no gateway ever starts on half of its data.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::durable::{remove_durably, sync_parent};
use super::erase::{Erasure, Remnant};
use super::messages::MessagesFolder;
use super::{LOCK, RESERVE, database_in, key_files, mounts};
use crate::files;
use crate::store::StoreError;
use crate::store::error::About;

/// How long the keys are spared while the folder's holder ends.
const SHORT_WAIT: Duration = Duration::from_secs(1);
/// How much longer it is given once they are gone. A process cannot end in the middle of a sync.
const LONG_WAIT: Duration = Duration::from_secs(20);

/// Destroys the gateway's data, and returns what is left. `end_daemon` is called, perhaps many
/// times, to end the daemon that holds the folder.
pub fn wipe(data_dir: &Path, end_daemon: &mut dyn FnMut()) -> Result<Vec<Remnant>, StoreError> {
    check_wipeable(data_dir)?;
    leave_mark(data_dir);
    let mut remnants = Vec::new();
    let lock = take_lock(data_dir, SHORT_WAIT, end_daemon).or_else(|_| {
        remnants = Erasure::of_gateway(data_dir).carry_out();
        // What is still in place is tried again below.
        remnants.retain(|remnant| !remnant.is_in_place);
        take_lock(data_dir, LONG_WAIT, end_daemon)
    });
    // A daemon that was started meanwhile may have found the mark, and removed it.
    leave_mark(data_dir);
    remnants.extend(Erasure::of_gateway(data_dir).carry_out());
    let ended = match &lock {
        Err(error) => Err(format!("{error}; stop every awalad that uses it")),
        Ok(_) if remnants.iter().any(|remnant| remnant.is_in_place) => Ok(()),
        Ok(_) => remove_mark(data_dir).map_err(|error| error.to_string()),
    };
    let unended = |problem| Remnant { path: data_dir.into(), problem, is_in_place: true };
    remnants.extend(ended.err().map(unended));
    Ok(remnants)
}

/// Fails if no gateway has been in the folder. Someone who has named the wrong one must not lose
/// files there, nor be told that their keys are gone.
fn check_wipeable(data_dir: &Path) -> Result<(), StoreError> {
    let signs = [
        data_dir.join(LOCK),
        database_in(data_dir),
        mark_in(data_dir),
        MessagesFolder::within(data_dir).database(),
    ];
    // A failing disk is no reason to give up, since some of it may yet be wiped.
    let is_absent = |path: &PathBuf| matches!(files::exists(path), Ok(false));
    if signs.iter().all(is_absent) && key_files::paths(data_dir).is_ok_and(|keys| keys.is_empty()) {
        mounts::check_disk_is_there(data_dir)?;
        return Err(StoreError::file(data_dir, "no gateway has run here; check data_dir"));
    }
    match fs::read_dir(data_dir) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(StoreError::file(
            data_dir,
            "this user may not open it; run the command as the gateway's user, or as root",
        )),
        _ => Ok(()),
    }
}

/// Whether a wipe has begun and not ended.
pub fn is_unfinished(data_dir: &Path) -> Result<bool, StoreError> {
    files::exists(&mark_in(data_dir)).about(data_dir)
}

/// Finishes a wipe that was cut short, if there was one. The caller must hold the folder's lock.
pub(super) fn finish(data_dir: &Path) -> Result<(), StoreError> {
    if !is_unfinished(data_dir)? {
        return Ok(());
    }
    tracing::warn!("finishing a wipe that was cut short");
    let mut outcome = Ok(());
    for Remnant { path, problem, is_in_place } in Erasure::of_gateway(data_dir).carry_out() {
        if is_in_place && outcome.is_ok() {
            let problem = format!("it is to be wiped, but {problem}; check its disk, or delete it");
            outcome = Err(StoreError::file(&path, problem));
        } else {
            tracing::warn!("{} is not wiped: {problem}", path.display());
        }
    }
    outcome.and_then(|()| remove_mark(data_dir))
}

fn mark_in(data_dir: &Path) -> PathBuf {
    data_dir.join("awalad.wiping")
}

/// Leaves the mark if that can be done. A wipe must go on without it.
fn leave_mark(data_dir: &Path) {
    let mark = mark_in(data_dir);
    if files::create(&mark).is_err_and(|error| error.kind() != io::ErrorKind::AlreadyExists) {
        // The disk may be too full even for an empty file.
        fs::remove_file(data_dir.join(RESERVE)).ok();
        files::create(&mark).ok();
    }
    sync_parent(&mark).ok();
}

fn remove_mark(data_dir: &Path) -> Result<(), StoreError> {
    let mark = mark_in(data_dir);
    // The files must be gone from the disk before the mark is.
    sync_parent(&mark).about(data_dir)?;
    remove_durably(&mark)
}

/// Locks the folder, so that a daemon that its service manager starts again stays out until the end.
/// A lock file that is missing is not made, since the service could not open one of root's.
fn take_lock(
    data_dir: &Path,
    patience: Duration,
    end_daemon: &mut dyn FnMut(),
) -> io::Result<Option<File>> {
    let deadline = Instant::now() + patience;
    end_daemon();
    let Some(lock) = files::optional(File::open(data_dir.join(LOCK)))? else { return Ok(None) };
    loop {
        match lock.try_lock() {
            Ok(()) => return Ok(Some(lock)),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) if Instant::now() > deadline => {
                return Err(io::Error::other(
                    "a process that may have the keys in its memory still holds it",
                ));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
        }
        end_daemon();
    }
}
