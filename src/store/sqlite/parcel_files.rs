//! Keeping the files of large parcels in step with their rows.
//!
//! A file is on disk before the commit that names it, and is removed only after the commit that
//! deletes its parcel. So a crash can leave a file that no row names, a *stray*, but never a row
//! without its file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::SqliteStore;
use super::change::Sql;
use super::columns::Text;
use crate::files::off_thread;
use crate::store::error::About;
use crate::store::folder::parcel_files::ParcelFile;
use crate::store::{NewParcel, OnProgress, StoreError, Upkeep};

/// A parcel above this size is kept as a file, which is written once. The database writes everything
/// twice, but a smaller parcel shares its sync with others there.
pub(super) const MAX_IN_DATABASE: usize = 256 << 10;
/// How many names are looked up at once in the search for strays.
const PAGE_LEN: usize = 256;

/// Tells the files that are waiting for their commit from strays.
#[derive(Default)]
pub(super) struct FileTracker {
    arriving: Mutex<Vec<ParcelFile>>,
    /// False at the start, since an earlier run may have left some.
    is_free_of_strays: AtomicBool,
}

/// A file whose parcel has not been committed yet. If it is dropped before that, it becomes a stray.
pub(super) struct ArrivingFile {
    pub name: ParcelFile,
    is_committed: AtomicBool,
    tracker: Arc<FileTracker>,
}

impl ArrivingFile {
    pub fn note_committed(&self) {
        self.is_committed.store(true, Ordering::Relaxed);
    }
}

impl Drop for ArrivingFile {
    fn drop(&mut self) {
        self.tracker.arriving.lock().retain(|name| *name != self.name);
        if !*self.is_committed.get_mut() {
            self.tracker.is_free_of_strays.store(false, Ordering::SeqCst);
        }
    }
}

impl SqliteStore {
    /// Puts a large parcel's bytes on disk, ahead of its row.
    pub(super) async fn keep_file(&self, new: &NewParcel) -> Result<ArrivingFile, StoreError> {
        let name = ParcelFile::new(new.destination.queue(), new.owner);
        self.files.arriving.lock().push(name);
        let file = ArrivingFile { name, is_committed: false.into(), tracker: self.files.clone() };
        let (parcels, bytes) = (self.folder().parcels(), new.parcel.bytes().clone());
        let path = parcels.path();
        self.after_write(self.folder().check_same_disk())?;
        let kept = off_thread(move || parcels.keep(&bytes, name).map(|()| file)).await;
        self.after_write(kept.about(&path))
    }

    /// Removes the files of the deleted parcels whose ids are in the JSON list `ids`.
    pub(super) async fn remove_files_of(&self, ids: &str) -> Result<(), StoreError> {
        let select = sqlx::query_scalar(
            "SELECT name FROM parcel_files WHERE parcel IN (SELECT value FROM json_each(?))
                 AND NOT EXISTS (SELECT 1 FROM parcels WHERE id = parcel)",
        );
        let names =
            self.after_read(select.bind(ids).fetch_all(&mut *self.reader().await?).await)?;
        self.discard_files(parsed(names)).await;
        Ok(())
    }

    /// Removes files that are no longer needed. One that stays is left to the sweep of strays, which
    /// reports it.
    pub(super) async fn discard_files(&self, names: Vec<ParcelFile>) {
        if self.remove_files(names).await.is_err() {
            self.files.is_free_of_strays.store(false, Ordering::SeqCst);
        }
    }

    /// Removes the files that no row names, if there may be any.
    pub(super) async fn sweep_strays(&self, on_progress: OnProgress<'_>) -> Result<(), StoreError> {
        // While a damaged database is kept, they may be parcels that its salvage had no room for.
        if self.files.is_free_of_strays.load(Ordering::SeqCst) || !self.damaged_files()?.is_empty()
        {
            return Ok(());
        }
        self.files.is_free_of_strays.store(true, Ordering::SeqCst);
        let swept = self.remove_strays(on_progress).await;
        swept.inspect_err(|_| self.files.is_free_of_strays.store(false, Ordering::SeqCst))
    }

    async fn remove_strays(&self, on_progress: OnProgress<'_>) -> Result<(), StoreError> {
        let strays = self.find_strays(on_progress).await?;
        if strays.is_empty() {
            return Ok(());
        }
        // A damaged name must not cost its parcel. The repair that this error leads to finds it again.
        let check =
            sqlx::query_scalar("SELECT * FROM pragma_integrity_check('parcel_files') LIMIT 1");
        let Text(verdict) = self.after_read(check.fetch_one(&mut *self.reader().await?).await)?;
        if verdict != "ok" {
            return self.after_read(Err(StoreError::Unreadable(verdict)));
        }
        // A commit that failed may yet be whole in the log, and come back after a crash. Any later
        // commit overwrites it.
        self.write(Sql::empty_commit()).await?;
        self.remove_files(strays).await
    }

    async fn find_strays(
        &self,
        on_progress: OnProgress<'_>,
    ) -> Result<Vec<ParcelFile>, StoreError> {
        let parcels = self.folder().parcels();
        let path = parcels.path();
        let mut names = off_thread(move || parcels.list()).await.about(&path)?;
        // A file that is not arriving now has had its commit, so the look-up below cannot miss its row.
        let arriving = self.files.arriving.lock().clone();
        names.retain(|name| !arriving.contains(name));
        let mut strays = Vec::new();
        for page in names.chunks(PAGE_LEN) {
            let list = serde_json::Value::from_iter(page.iter().map(ToString::to_string));
            let select = sqlx::query_scalar(
                "SELECT value FROM json_each(?)
                 WHERE NOT EXISTS (SELECT 1 FROM parcel_files WHERE name = value)",
            );
            let unnamed = select.bind(list.to_string()).fetch_all(&mut *self.reader().await?).await;
            strays.extend(parsed(self.after_read(unnamed)?));
            on_progress();
        }
        Ok(strays)
    }

    async fn remove_files(&self, names: Vec<ParcelFile>) -> Result<(), StoreError> {
        if names.is_empty() {
            return Ok(());
        }
        let parcels = self.folder().parcels();
        let path = parcels.path();
        // Every file is tried, whatever becomes of the others.
        let removal =
            move || names.into_iter().map(|name| parcels.remove(name)).fold(Ok(()), Result::and);
        self.after_write(off_thread(removal).await.about(&path))
    }
}

fn parsed(names: Vec<Text>) -> Vec<ParcelFile> {
    names.iter().filter_map(|Text(name)| ParcelFile::parse(name)).collect()
}
