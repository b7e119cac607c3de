//! Queueing again the parcels whose files have outlasted their rows.
//!
//! A running gateway adopts one stray at a time, and its replay records tell which have been here. A
//! salvage cannot trust those, and must count what it has lost, so it adopts every file at once.

use std::collections::HashSet;

use sqlx::SqliteConnection;

use super::review::complete_if_new;
use crate::clock::{Clock, SystemClock, Timestamp};
use crate::files;
use crate::message::MAX_TTL;
use crate::pki::Hash;
use crate::store::error::About;
use crate::store::folder::parcel_files::{ParcelFile, ParcelsFolder};
use crate::store::sqlite::columns::{Text, integer};
use crate::store::sqlite::parcel_files::MAX_IN_DATABASE;
use crate::store::{DataFolder, HEAD_SIZE, ParcelId, StoreError};

/// What an adoption has done.
#[derive(Default)]
pub struct Adoption {
    pub files: Vec<ParcelFile>,
    /// How many rows were deleted because they had lost their files.
    pub dropped: u64,
}

/// Gives a row to each file that has none, oldest first. The review then fills the row in from the
/// parcel itself. `departed` are the files of parcels that had left.
pub async fn adopt_files(
    db: &mut SqliteConnection,
    parcels: &ParcelsFolder,
    departed: &HashSet<ParcelFile>,
) -> Result<Adoption, StoreError> {
    let names = parcels.list().about(&parcels.path())?;
    let dropped = drop_rows_without_files(db, parcels).await?;
    let mut strays = Vec::new();
    for name in names.into_iter().filter(|name| !departed.contains(name)) {
        let select = sqlx::query("SELECT 1 FROM parcel_files WHERE name = ?");
        let path = parcels.file(name);
        if select.bind(name.to_string()).fetch_optional(&mut *db).await?.is_none()
            && let Some(file) = files::metadata(&path).about(&path)?
        {
            strays.push((file.modified().about(&path)?, file.len(), name));
        }
    }
    strays.sort_by_key(|(written_at, ..)| *written_at);
    let (mut files, mut seen) = (Vec::new(), HashSet::new());
    for (_, size, name) in strays {
        let head = parcels.read(name, 0, HEAD_SIZE).unwrap_or_else(|error| {
            tracing::warn!("{name} is queued unread, and will be tried again: {error}");
            None
        });
        // Each try of a delivery that the damage made fail has left a copy.
        if head
            .as_ref()
            .is_some_and(|head| !seen.insert((size, name.owner, Hash::sha256([&**head]))))
        {
            continue;
        }
        files.push(name);
        insert_bare_row(db, name, size, &head.unwrap_or_default()).await?;
    }
    Ok(Adoption { files, dropped })
}

/// Queues the parcel in one file, and returns true. If that is damaged, or has been here before, it has
/// the file swept instead.
pub async fn adopt_stray(
    db: &mut SqliteConnection,
    folder: &DataFolder,
    name: ParcelFile,
    now: Timestamp,
) -> sqlx::Result<bool> {
    // The file of a refused parcel may have been removed since the folder was listed.
    if !files::exists(&folder.parcels().file(name))? {
        return Ok(false);
    }
    let id = insert_bare_row(db, name, 0, &[]).await?;
    let is_queued = complete_if_new(db, folder, id, now).await?;
    let sql = if is_queued {
        // The triggers have counted the bare row, which had no size.
        "INSERT INTO usage_changes SELECT owner, queue, 0, size, 0 FROM parcels WHERE id = ?"
    } else {
        "DELETE FROM parcels WHERE id = ?"
    };
    sqlx::query(sql).bind(id.0).execute(db).await.map(|_| is_queued)
}

/// Inserts a row with only what the file's name says, and the longest life that a parcel can have.
async fn insert_bare_row(
    db: &mut SqliteConnection,
    name: ParcelFile,
    size: u64,
    head: &[u8],
) -> sqlx::Result<ParcelId> {
    let insert = sqlx::query(
        "INSERT INTO parcels VALUES (NULL, ?1, ?2, x'', '', '', NULL, ?3, ?3 + ?4, ?5, ?6, NULL);
         INSERT INTO parcel_files VALUES (last_insert_rowid(), ?7)",
    );
    let insert = insert.bind(name.queue as i64).bind(name.owner.0);
    let insert = insert.bind(SystemClock.now().unix()).bind(MAX_TTL).bind(integer(size));
    let inserted = insert.bind(head).bind(name.to_string()).execute(db).await?;
    Ok(ParcelId(inserted.last_insert_rowid()))
}

/// Deletes the large parcels that have lost the way to their bytes. Their files may well be there, so
/// the review must not count them as lost.
async fn drop_rows_without_files(
    db: &mut SqliteConnection,
    parcels: &ParcelsFolder,
) -> Result<u64, StoreError> {
    let next = "SELECT parcel, name FROM parcel_files WHERE parcel > ? ORDER BY parcel LIMIT 1";
    let mut after = 0;
    while let Some::<(i64, Text)>((id, Text(name))) =
        sqlx::query_as(next).bind(after).fetch_optional(&mut *db).await?
    {
        let path = ParcelFile::parse(&name).map(|name| parcels.file(name));
        if !path.map_or(Ok(false), |path| files::exists(&path).about(&path))? {
            sqlx::query("DELETE FROM parcel_files WHERE parcel = ?")
                .bind(id)
                .execute(&mut *db)
                .await?;
        }
        after = id;
    }
    let delete = sqlx::query(
        "DELETE FROM parcels WHERE size > ?1 AND length(head) = ?2
             AND id NOT IN (SELECT parcel FROM parcel_files)
             AND NOT EXISTS (SELECT 1 FROM chunks WHERE parcel = id)",
    );
    let delete = delete.bind(integer(MAX_IN_DATABASE)).bind(integer(HEAD_SIZE));
    Ok(delete.execute(db).await?.rows_affected())
}
