//! Copying the files of large parcels into a backup's database, where they become chunks.

use std::io;
use std::path::Path;

use sqlx::SqliteConnection;

use crate::store::folder::parcel_files::{ParcelFile, ParcelsFolder};
use crate::store::sqlite::chunks::file_of;
use crate::store::sqlite::columns::integer;
use crate::store::sqlite::database::has_table;
use crate::store::{CHUNK_SIZE, HEAD_SIZE, ParcelId, StoreError};

/// Makes the snapshot `copy` hold all of its parcels by itself. `live` is the database that it is a
/// snapshot of, which may have moved on.
pub(super) async fn copy_in(
    copy: &mut SqliteConnection,
    live: &mut SqliteConnection,
    data_dir: &Path,
) -> Result<(), StoreError> {
    if !has_table(copy, "parcel_files").await? {
        return Ok(());
    }
    let parcels = ParcelsFolder::within(data_dir);
    let next = "SELECT min(parcel) FROM parcel_files JOIN parcels ON id = parcel WHERE parcel > ?";
    let mut after = 0;
    sqlx::raw_sql("BEGIN").execute(&mut *copy).await?;
    while let Some::<i64>(id) = sqlx::query_scalar(next).bind(after).fetch_one(&mut *copy).await? {
        after = id;
        let Some(name) = file_of(copy, ParcelId(id)).await? else { continue };
        let is_queued = sqlx::query("SELECT 1 FROM parcels WHERE id = ?").bind(id);
        let has_file = insert_chunks(copy, id, &parcels, name).await?.unwrap_or_else(|error| {
            // The keys and all the rest are worth having without it. The check counts it as damaged.
            tracing::warn!("cannot read {}: {error}", parcels.file(name).display());
            true
        });
        if !has_file && is_queued.fetch_optional(&mut *live).await?.is_none() {
            // It has left since the snapshot. One that is still queued stays, and counts as damaged.
            sqlx::query("DELETE FROM parcels WHERE id = ?").bind(id).execute(&mut *copy).await?;
        }
    }
    sqlx::raw_sql("DELETE FROM parcel_files; COMMIT").execute(copy).await?;
    Ok(())
}

/// The inner result says whether the file is there, or how reading it has failed.
async fn insert_chunks(
    copy: &mut SqliteConnection,
    id: i64,
    parcels: &ParcelsFolder,
    name: ParcelFile,
) -> sqlx::Result<io::Result<bool>> {
    let mut start = HEAD_SIZE;
    loop {
        let chunk = match parcels.read(name, start, CHUNK_SIZE) {
            Ok(Some(chunk)) if !chunk.is_empty() => chunk,
            end => return Ok(end.map(|chunk| chunk.is_some())),
        };
        let insert = sqlx::query("INSERT INTO chunks VALUES (?, ?, ?)").bind(id);
        insert.bind(integer(start)).bind(&chunk).execute(&mut *copy).await?;
        start += chunk.len();
    }
}
