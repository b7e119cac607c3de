//! Reading what follows a parcel's head. That is in the table `chunks`, or else in the parcel's file.

use std::io;

use sqlx::SqliteConnection;

use super::columns::{Text, integer};
use crate::files::off_thread;
use crate::store::folder::parcel_files::ParcelFile;
use crate::store::{CHUNK_SIZE, DataFolder, ParcelId};

/// Reads the piece that starts at the offset `start` in the parcel, if there is one. A failure to read
/// a parcel's file, and nothing else, gives [`sqlx::Error::Io`].
pub(super) async fn read_piece(
    db: &mut SqliteConnection,
    folder: &DataFolder,
    id: ParcelId,
    start: usize,
) -> sqlx::Result<Option<Vec<u8>>> {
    match file_of(db, id).await? {
        Some(name) => Ok(read_from_file(folder, name, start).await?),
        None => read_chunk(db, id, start).await,
    }
}

/// Like [`read_piece`], for a parcel that is known to have a file.
pub(super) async fn read_from_file(
    folder: &DataFolder,
    name: ParcelFile,
    start: usize,
) -> io::Result<Option<Vec<u8>>> {
    let parcels = folder.parcels();
    let piece = off_thread(move || parcels.read(name, start, CHUNK_SIZE)).await;
    let piece = piece.map_err(|error| io::Error::other(format!("parcels/{name}: {error}")))?;
    if piece.is_none() {
        // Every file seems missing once its disk has been pulled out.
        folder.check_same_disk().map_err(io::Error::other)?;
    }
    Ok(piece.filter(|piece| !piece.is_empty()))
}

/// Like [`read_piece`], for a database that has no files, such as a backup.
pub(super) async fn read_chunk(
    db: &mut SqliteConnection,
    id: ParcelId,
    start: usize,
) -> sqlx::Result<Option<Vec<u8>>> {
    let select = "SELECT data FROM chunks WHERE parcel = ? AND start = ? AND length(data) > 0";
    sqlx::query_scalar(select).bind(id.0).bind(integer(start)).fetch_optional(db).await
}

/// The name of the parcel's file, if it has one.
pub(super) async fn file_of(
    db: &mut SqliteConnection,
    id: ParcelId,
) -> sqlx::Result<Option<ParcelFile>> {
    let select = sqlx::query_scalar("SELECT name FROM parcel_files WHERE parcel = ?").bind(id.0);
    Ok(select.fetch_optional(db).await?.and_then(|Text(name)| ParcelFile::parse(&name)))
}
