//! Reading the facts by which admission decides on a new parcel.

use sqlx::SqliteConnection;

use super::columns::{count, integer};
use super::neighbours;
use super::usage::{read_expired, read_usage};
use crate::clock::{DRIFT, Timestamp};
use crate::pki::SerialNumber;
use crate::store::admission::{
    Earlier, Facts, Plan, Predecessor, REPLAY_KEY_LEN, RateRecord, decide,
};
use crate::store::{NewParcel, ParcelId, Verdict};

/// Reads the facts, and gives admission's decision. It changes nothing.
pub(super) async fn judge(
    db: &mut SqliteConnection,
    new: &NewParcel,
    is_disk_full: bool,
) -> sqlx::Result<Result<Plan, Verdict>> {
    let (owner, queue) = (new.owner, new.destination.queue());
    let usage = read_usage(db, owner, queue).await?;
    let mut facts = Facts { usage, is_disk_full, ..read_history(db, new).await? };
    if let Some(neighbour) = new.neighbour {
        facts.from_neighbour = neighbours::read_usage(db, neighbour.anchor).await?;
    }
    if let Some(rate) = new.rate_record() {
        facts.rate_dates = read_rate_dates(db, new, &rate).await?;
    }
    if decide(new, &facts).is_err_and(Verdict::is_over_quota) {
        facts.expired = read_expired(db, owner, queue, new.now).await?;
    }
    Ok(decide(new, &facts))
}

/// Reads whether the parcel's PDA is withdrawn, and what is known of an earlier parcel with its
/// replay key, if there was one. The other facts are left empty.
async fn read_history(db: &mut SqliteConnection, new: &NewParcel) -> sqlx::Result<Facts> {
    let message = new.parcel.message();
    let (own_fingerprint, serial) = (message.fingerprint(), message.sender().serial_number());
    let records = sqlx::query_as(
        "SELECT (SELECT fingerprint FROM replay_records WHERE key = ?1 AND expires_at >= ?2),
             EXISTS (SELECT 1 FROM replay_records WHERE key = ?3),
             EXISTS (SELECT 1 FROM deauthorizations
                 WHERE owner = ?4 AND endpoint = ?5 AND serial IN (?6, x'') AND expires_at >= ?2)",
    )
    .bind(new.replay_key())
    .bind((new.now - DRIFT).unix())
    .bind(&own_fingerprint[..REPLAY_KEY_LEN])
    .bind(new.owner.0)
    .bind(new.pda_issuer().map(|issuer| issuer.0))
    .bind(serial.as_ref().map(SerialNumber::as_bytes));
    let (fingerprint, new_was_replaced, is_deauthorized) = records.fetch_one(&mut *db).await?;
    let facts = Facts { is_deauthorized, ..Facts::default() };
    let Some(fingerprint) = fingerprint else { return Ok(facts) };
    let queued = sqlx::query_as(
        "SELECT id, size, created_at FROM named_parcels AS name CROSS JOIN parcels ON id = parcel
         WHERE name.sender = ? AND name.message_id = ? AND recipient_id = ? AND queue = 0
         ORDER BY id DESC",
    )
    .bind(message.sender().subject().0)
    .bind(&message.header().message_id)
    .bind(&message.header().recipient_id);
    let queued = queued.fetch_optional(db).await?.map(|(id, size, created_at)| Predecessor {
        id: ParcelId(id),
        size: count(size),
        created_at: Timestamp::from_unix(created_at),
    });
    Ok(Facts { earlier: Some(Earlier { fingerprint, new_was_replaced, queued }), ..facts })
}

/// Reads the dates of the sender's rate records near the new one. If there are fewer than the
/// limit, it only counts them and returns none.
async fn read_rate_dates(
    db: &mut SqliteConnection,
    new: &NewParcel,
    rate: &RateRecord,
) -> sqlx::Result<Vec<Timestamp>> {
    let dates = sqlx::query_scalar(
        "WITH near AS NOT MATERIALIZED (SELECT dated FROM rate_records
             WHERE owner = ?1 AND sender = ?2 AND dated BETWEEN ?3 - ?4 AND ?3 + ?4)
         SELECT dated FROM near WHERE (SELECT count(*) FROM near) >= ?5 ORDER BY dated",
    )
    .bind(new.owner.0)
    .bind(rate.sender)
    .bind(rate.dated.unix())
    .bind(integer(rate.reach().as_secs()))
    .bind(integer(rate.limit.limit));
    Ok(dates.fetch_all(db).await?.into_iter().map(Timestamp::from_unix).collect())
}
