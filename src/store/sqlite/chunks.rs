//! The pieces of a parcel that follow its first.

use sqlx::SqliteConnection;

use super::columns::integer;
use crate::store::ParcelId;

/// The chunk that starts at this offset in the parcel, if there is one.
pub(super) async fn read_chunk(
    db: &mut SqliteConnection,
    id: ParcelId,
    start: usize,
) -> sqlx::Result<Option<Vec<u8>>> {
    let select = "SELECT data FROM chunks WHERE parcel = ? AND start = ? AND length(data) > 0";
    sqlx::query_scalar(select).bind(id.0).bind(integer(start)).fetch_optional(db).await
}
