//! Keeping the files of large parcels in step with their rows.
//!
//! A file is on disk before the commit that names it, and is removed only after the commit that
//! deletes its parcel. So a crash can leave a file that no row names, which is a matter for `strays`,
//! but never a row without its file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::SqliteStore;
use super::columns::Text;
use crate::files::off_thread;
use crate::store::error::About;
use crate::store::folder::parcel_files::ParcelFile;
use crate::store::{NewParcel, StoreError};

/// A parcel above this size is kept as a file, which is written once. The database writes everything
/// twice, but a smaller parcel shares its sync with others there.
pub(super) const MAX_IN_DATABASE: usize = 256 << 10;

/// Knows the files that no row names for a good reason.
#[derive(Default)]
pub(super) struct FileTracker {
    /// The files that are waiting for their commits.
    arriving: Mutex<Vec<ParcelFile>>,
    /// The files that are waiting to be removed.
    unwanted: Mutex<Vec<ParcelFile>>,
    /// Whether the folder is known to agree with the database. It is not at the start.
    is_compared: AtomicBool,
}

impl FileTracker {
    pub fn in_hand(&self) -> Vec<ParcelFile> {
        let arriving = self.arriving.lock().clone();
        [arriving, self.unwanted.lock().clone()].concat()
    }

    /// Asks for the folder to be compared with the database.
    pub fn doubt(&self) {
        self.is_compared.store(false, Ordering::SeqCst);
    }

    /// Whether a comparison has been asked for since the last call.
    pub fn take_doubt(&self) -> bool {
        !self.is_compared.swap(true, Ordering::SeqCst)
    }
}

/// A file whose parcel has not been committed yet. If it is dropped before its fate is known, it
/// becomes a stray.
pub(super) struct ArrivingFile {
    pub name: ParcelFile,
    is_settled: AtomicBool,
    tracker: Arc<FileTracker>,
}

impl ArrivingFile {
    /// Notes that its parcel has been committed, or else that it surely has not.
    pub fn settle(&self, is_stored: bool) {
        if !is_stored {
            self.tracker.unwanted.lock().push(self.name);
        }
        self.is_settled.store(true, Ordering::SeqCst);
    }
}

impl Drop for ArrivingFile {
    fn drop(&mut self) {
        self.tracker.arriving.lock().retain(|name| *name != self.name);
        if !*self.is_settled.get_mut() {
            self.tracker.doubt();
        }
    }
}

impl SqliteStore {
    /// Puts a large parcel's bytes on disk, ahead of its row.
    pub(super) async fn keep_file(&self, new: &NewParcel) -> Result<ArrivingFile, StoreError> {
        let name = ParcelFile::new(new.destination.queue(), new.owner);
        self.files.arriving.lock().push(name);
        let file = ArrivingFile { name, is_settled: false.into(), tracker: self.files.clone() };
        let (parcels, bytes) = (self.folder().parcels(), new.parcel.bytes().clone());
        let path = parcels.path();
        self.after_write(self.folder().check_same_disk())?;
        // A file whose sync has failed may be readable now and gone later, so it must not be queued.
        let keep =
            move || parcels.keep(&bytes, name).inspect_err(|_| file.settle(false)).map(|()| file);
        self.after_write(off_thread(keep).await.about(&path))
    }

    /// Has the files removed of the deleted parcels whose ids are in the JSON list `ids`.
    pub(super) async fn discard_files_of(&self, ids: &str) -> Result<(), StoreError> {
        let select = sqlx::query_scalar(
            "SELECT name FROM parcel_files WHERE parcel IN (SELECT value FROM json_each(?))
                 AND NOT EXISTS (SELECT 1 FROM parcels WHERE id = parcel)",
        );
        let names =
            self.after_read(select.bind(ids).fetch_all(&mut *self.reader().await?).await)?;
        let names = names.iter().filter_map(|Text(name)| ParcelFile::parse(name));
        self.files.unwanted.lock().extend(names);
        // One that stays is tried again, and reported, at the end of the round.
        self.remove_unwanted_files().await.ok();
        Ok(())
    }

    /// Tries to remove every unwanted file, whatever becomes of the others.
    pub(super) async fn remove_unwanted_files(&self) -> Result<(), StoreError> {
        let (names, mut outcome) = (self.files.unwanted.lock().clone(), Ok(()));
        for name in names {
            let parcels = self.folder().parcels();
            let path = parcels.file(name);
            match off_thread(move || parcels.remove(name)).await.about(&path) {
                Ok(()) => self.files.unwanted.lock().retain(|other| *other != name),
                failure => outcome = outcome.and(failure),
            }
        }
        self.after_write(outcome)
    }
}
