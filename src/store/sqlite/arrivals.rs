//! Inserting parcels through the view `arrivals`, whose trigger stores each one's row and records.
//!
//! Each statement costs a trip to SQLite's thread. Most parcels are new and far from every limit, and
//! the trigger can tell that by itself. So they go in with no look at the facts, many in one statement.

use sqlx::{AssertSqlSafe, SqliteConnection};

use super::admit::Arrival;
use super::change::Change;
use super::columns::integer;
use super::error::is_constraint;
use crate::pki::SerialNumber;
use crate::store::{Destination, NewParcel, Sharing};

/// The most parcels in one statement.
pub(super) const MAX_TOGETHER: usize = 16;
/// One `?` for each column of the view.
const ROW: &str = "(?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)";

/// Inserts the first few of these parcels, if their replay keys are unused, their PDAs are not
/// withdrawn, and the totals are too low for any limit to matter. Returns how many that was, which is
/// none if any of them must be decided on.
pub(super) async fn insert_if_plainly_allowed(
    db: &mut SqliteConnection,
    arrivals: &[&Arrival],
) -> sqlx::Result<usize> {
    // Each length needs a prepared statement of its own, so only the powers of two are used.
    let Some(power) = arrivals.len().checked_ilog2() else { return Ok(0) };
    let arrivals = &arrivals[..1 << power];
    if !arrivals[0].reserve.has_room_for(arrivals.iter().map(|one| one.weight() as u64).sum())? {
        return Ok(0);
    }
    match insert(db, arrivals, false).await {
        Err(error) if is_constraint(&error) => Ok(0),
        inserted => inserted.map(|()| arrivals.len()),
    }
}

/// Inserts a parcel that admission has allowed.
pub(super) async fn insert_decided(db: &mut SqliteConnection, one: &Arrival) -> sqlx::Result<()> {
    insert(db, &[one], true).await
}

async fn insert(
    db: &mut SqliteConnection,
    arrivals: &[&Arrival],
    is_decided: bool,
) -> sqlx::Result<()> {
    let rows = vec![ROW; arrivals.len()].join(",");
    let mut insert = sqlx::query(AssertSqlSafe(format!("INSERT INTO arrivals VALUES {rows}")));
    for Arrival { new, head, .. } in arrivals {
        let NewParcel { parcel, destination, owner, home, quota, now, .. } = new;
        let (message, safe) = (parcel.message(), quota.safe_totals());
        let (header, serial) = (message.header(), message.sender().serial_number());
        insert = insert
            .bind(is_decided)
            .bind(integer(safe.parcels))
            .bind(integer(safe.records))
            .bind(integer(safe.bytes))
            .bind(integer(quota.owner_bytes))
            .bind(new.pda_issuer().map(|issuer| issuer.0))
            .bind(quota.sharing == Sharing::AmongHomes)
            .bind(new.replay_key())
            .bind(message.fingerprint())
            .bind(destination.queue() as i64)
            .bind(owner.0)
            .bind(message.sender().subject().0)
            .bind(&header.message_id)
            .bind(&header.recipient_id)
            .bind(&header.internet_address)
            .bind((*destination != Destination::App).then(|| header.created_at.unix()))
            .bind(now.unix())
            .bind(header.expires_at().unix())
            .bind(integer(new.size()))
            .bind(parcel.checksum())
            .bind(serial.as_ref().map(SerialNumber::as_bytes))
            .bind(home.map(|home| home.0))
            .bind(&head[..]);
    }
    insert.execute(db).await.map(drop)
}
