//! Reading the table `chunks`, which holds all of a large parcel that follows its first piece.

use sqlx::SqliteConnection;

use super::columns::integer;
use crate::store::ParcelId;

/// Reads the chunk that starts at the offset `start` in the parcel, if there is one.
pub(super) async fn read_chunk(
    db: &mut SqliteConnection,
    id: ParcelId,
    start: usize,
) -> sqlx::Result<Option<Vec<u8>>> {
    let select = "SELECT data FROM chunks WHERE parcel = ? AND start = ? AND length(data) > 0";
    sqlx::query_scalar(select).bind(id.0).bind(integer(start)).fetch_optional(db).await
}
