//! Telling the salvaged parcels that are whole from those that are not. SQLite has no checksums,
//! but a parcel has its signature.

use sqlx::SqliteConnection;

use super::admit::replay_key;
use super::queue::read_chunk;
use super::{Destination, ParcelId, StoreError};
use crate::clock::Timestamp;
use crate::message::{MAX_PARCEL_SIZE, VerifiedParcel};
use crate::pki::Links;

/// Returns how many are whole, and how many were deleted.
pub(super) async fn keep_whole_parcels(
    db: &mut SqliteConnection,
) -> Result<(u64, u64), StoreError> {
    let (links, mut kept, mut broken, mut id) = (Links::default(), 0, 0, 0);
    let next = "SELECT id FROM parcels WHERE id > ? ORDER BY id LIMIT 1";
    while let Some(found) = sqlx::query_scalar(next).bind(id).fetch_optional(&mut *db).await? {
        id = found;
        let (key, destination) = replay_key_of(db, id).await?;
        let query = if let Some(parcel) = verify(db, id, &links).await? {
            kept += 1;
            // Its replay record and its name may have been lost.
            sqlx::query(
                "INSERT OR IGNORE INTO replay_records
                 SELECT ?2, ?3, queue, owner, expires_at FROM parcels WHERE id = ?1;
                 INSERT OR IGNORE INTO named_parcels
                 SELECT id, sender, message_id, ?4 FROM parcels WHERE id = ?1 AND ?5",
            )
            .bind(id)
            .bind(key)
            .bind(parcel.message().fingerprint())
            .bind(parcel.message().header().created_at.unix())
            .bind(destination != Destination::App)
        } else {
            broken += 1;
            // If it is sent again, it must not pass for one that we have.
            let forget =
                "DELETE FROM parcels WHERE id = ?1; DELETE FROM replay_records WHERE key = ?2";
            sqlx::query(forget).bind(id).bind(key)
        };
        match query.execute(&mut *db).await.map_err(StoreError::from) {
            Ok(_) | Err(StoreError::Full) => {}
            Err(error) => return Err(error),
        }
    }
    let orphans = "DELETE FROM chunks WHERE parcel NOT IN (SELECT id FROM parcels);
        DELETE FROM named_parcels WHERE parcel NOT IN (SELECT id FROM parcels);
        DELETE FROM discarded";
    sqlx::raw_sql(orphans).execute(db).await?;
    Ok((kept, broken))
}

/// Text is read as bytes, since damage may have left it invalid.
async fn replay_key_of(db: &mut SqliteConnection, id: i64) -> sqlx::Result<(Vec<u8>, Destination)> {
    let (sender, message_id, recipient_id, is_outbound, owner_is_recipient): (
        Vec<u8>,
        Vec<u8>,
        Vec<u8>,
        bool,
        bool,
    ) = sqlx::query_as(
        "SELECT sender, CAST(message_id AS BLOB), CAST(recipient_id AS BLOB), queue = 1,
                 recipient_id = '0' || lower(hex(owner))
             FROM parcels WHERE id = ?",
    )
    .bind(id)
    .fetch_one(db)
    .await?;
    let destination = match (is_outbound, owner_is_recipient) {
        (true, _) => Destination::Internet,
        (false, true) => Destination::App,
        (false, false) => Destination::PrivateGateway,
    };
    Ok((replay_key([&sender, &message_id, &recipient_id], destination), destination))
}

async fn verify(
    db: &mut SqliteConnection,
    id: i64,
    links: &Links,
) -> sqlx::Result<Option<VerifiedParcel>> {
    let row = sqlx::query_as("SELECT received_at, size, head FROM parcels WHERE id = ?").bind(id);
    let (received_at, size, mut bytes): (i64, i64, Vec<u8>) = row.fetch_one(&mut *db).await?;
    let size = usize::try_from(size).unwrap_or(0);
    while bytes.len() < size.min(MAX_PARCEL_SIZE)
        && let Ok(chunk) = read_chunk(db, ParcelId(id), bytes.len()).await
        && !chunk.is_empty()
    {
        bytes.extend(chunk);
    }
    let parcel = VerifiedParcel::verify(bytes.into(), Timestamp::from_unix(received_at), links);
    Ok(parcel.ok().filter(|parcel| parcel.bytes().len() == size))
}
