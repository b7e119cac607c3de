//! Comparing the folder of large parcels with the database, after a start or a failed commit.
//!
//! A *stray* is a file that no row names. It may be a parcel that was never acknowledged, but also one
//! whose commit was lost with a damaged log. So it is queued, unless its replay record shows that it has
//! been here.

use std::collections::HashMap;
use std::sync::Arc;

use sqlx::SqliteConnection;

use super::SqliteStore;
use super::change::Change;
use super::columns::{Text, integer};
use super::reading::ParcelReview;
use super::recovery::adopt_stray;
use crate::clock::Timestamp;
use crate::files::off_thread;
use crate::store::error::About;
use crate::store::folder::parcel_files::ParcelFile;
use crate::store::{DataFolder, OnProgress, ParcelId, StoreError};

/// How the folder differs from the database.
#[derive(Default)]
struct Differences {
    strays: Vec<ParcelFile>,
    /// The queued parcels whose files were not listed, or have the wrong size.
    suspects: Vec<ParcelId>,
}

impl SqliteStore {
    /// Puts right what differs, if anything may.
    pub(super) async fn compare_files(
        &self,
        now: Timestamp,
        on_progress: OnProgress<'_>,
    ) -> Result<(), StoreError> {
        if !self.files.take_doubt() {
            return Ok(());
        }
        self.put_right(now, on_progress).await.inspect_err(|_| self.files.doubt())
    }

    async fn put_right(
        &self,
        now: Timestamp,
        on_progress: OnProgress<'_>,
    ) -> Result<(), StoreError> {
        let Differences { strays, suspects } = self.find_differences(on_progress).await?;
        if strays.is_empty() && suspects.is_empty() {
            return Ok(());
        }
        // A damaged name must not cost its parcel. The repair that this error leads to finds it again.
        let check =
            sqlx::query_scalar("SELECT * FROM pragma_integrity_check('parcel_files') LIMIT 1");
        let Text(verdict) = self.after_read(check.fetch_one(&mut *self.reader().await?).await)?;
        if verdict != "ok" {
            return self.after_read(Err(StoreError::Unreadable(verdict)));
        }
        let (folder, mut outcome) = (&self.location.folder, Ok(()));
        for id in suspects {
            let review = ParcelReview { id, now, folder: folder.clone() };
            outcome = outcome.and(self.write(review).await.map(drop));
            on_progress();
        }
        for name in strays {
            match self.write(Stray { name, now, folder: folder.clone() }).await {
                Ok(true) => {
                    tracing::warn!("queued parcels/{name}, which the database had no record of");
                    self.changes.announce_all_parcels();
                }
                adopted => outcome = outcome.and(adopted.map(drop)),
            }
            on_progress();
        }
        outcome
    }

    async fn find_differences(
        &self,
        on_progress: OnProgress<'_>,
    ) -> Result<Differences, StoreError> {
        let parcels = self.folder().parcels();
        let path = parcels.path();
        let listed = off_thread(move || parcels.sizes()).await;
        let mut listed: HashMap<_, _> = listed.about(&path)?;
        // A file that is not in hand now has had its commit, so the look below cannot miss its row.
        let in_hand = self.files.in_hand();
        let (mut found, mut after) = (Differences::default(), 0);
        loop {
            let select = sqlx::query_as(
                "SELECT parcel, name, (SELECT size FROM parcels WHERE id = parcel) FROM parcel_files
                 WHERE parcel > ? ORDER BY parcel LIMIT 256",
            );
            let page = select.bind(after).fetch_all(&mut *self.reader().await?).await;
            let page: Vec<(i64, Text, Option<i64>)> = self.after_read(page)?;
            let Some((last, ..)) = page.last() else { break };
            after = *last;
            for (id, Text(name), queued_size) in page {
                let file_size = ParcelFile::parse(&name).and_then(|name| listed.remove(&name));
                match (queued_size, file_size) {
                    (None, _) => {}
                    (Some(queued), Some(Ok(size))) if queued == integer(size) => {}
                    (_, Some(Err(error))) => {
                        self.faults.note_read_fault(format!("parcels/{name}: {error}"))
                    }
                    _ => found.suspects.push(ParcelId(id)),
                }
            }
            on_progress();
        }
        found.strays.extend(listed.into_keys().filter(|name| !in_hand.contains(name)));
        Ok(found)
    }
}

/// The change that queues a stray, or else discards it. Its outcome is whether it was queued.
struct Stray {
    name: ParcelFile,
    now: Timestamp,
    folder: Arc<DataFolder>,
}

impl Change for Stray {
    type Outcome = bool;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<bool> {
        adopt_stray(db, &self.folder, self.name, self.now).await
    }
}
