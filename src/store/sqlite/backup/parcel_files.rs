//! Copying the files of large parcels into a backup's database, where they become chunks.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use sqlx::SqliteConnection;

use crate::files;
use crate::store::error::About;
use crate::store::folder::parcel_files::ParcelsFolder;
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
        let path = parcels.file(name);
        let is_queued = sqlx::query("SELECT 1 FROM parcels WHERE id = ?").bind(id);
        if let Some(file) = files::optional(File::open(&path)).about(&path)? {
            insert_chunks(copy, id, file, &path).await?;
        } else if is_queued.fetch_optional(&mut *live).await?.is_none() {
            // It has left since the snapshot. One that is still queued stays, and counts as damaged.
            sqlx::query("DELETE FROM parcels WHERE id = ?").bind(id).execute(&mut *copy).await?;
        }
    }
    sqlx::raw_sql("DELETE FROM parcel_files; COMMIT").execute(copy).await?;
    Ok(())
}

async fn insert_chunks(
    copy: &mut SqliteConnection,
    id: i64,
    mut file: File,
    path: &Path,
) -> Result<(), StoreError> {
    file.seek(SeekFrom::Start(HEAD_SIZE as u64)).about(path)?;
    for start in (HEAD_SIZE..).step_by(CHUNK_SIZE) {
        let mut chunk = Vec::with_capacity(CHUNK_SIZE);
        if (&file).take(CHUNK_SIZE as u64).read_to_end(&mut chunk).about(path)? == 0 {
            break;
        }
        let insert = sqlx::query("INSERT INTO chunks VALUES (?, ?, ?)").bind(id);
        insert.bind(integer(start)).bind(chunk).execute(&mut *copy).await?;
    }
    Ok(())
}
