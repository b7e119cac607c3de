//! Copying the whole gateway to and from a backup, and wiping it.
//!
//! A backup is the same file whichever back end made it, so this is also how a gateway moves from one
//! to the other. `sqlite` makes and checks that file, and `copy` moves the rows.

mod copy;

use std::path::Path;

use sqlx::{AssertSqlSafe, SqliteConnection};

use super::heartbeat::LIFE;
use super::pool::Transaction;
use super::{Pool, Servers, schema, sql};
use crate::config::DatabaseUrl;
use crate::store::sqlite::{BackupDraft, OpenedBackup};
use crate::store::{BackupContents, DataFolder, StoreError};

/// Each table that a backup holds, with what has the same columns in the SQLite file. The totals are
/// left out, since triggers work them out on both sides.
const TABLES: [(&str, &str); 31] = [
    ("identity_keys", "backup_keys"),
    ("secrets", "backup_files"),
    ("parcels", "whole_parcels"),
    same("chunks"),
    same("replay_records"),
    same("rate_records"),
    same("losses"),
    same("clock"),
    same("last_courier"),
    same("certificates"),
    same("pairings"),
    same("upstreams"),
    same("revoked_keys"),
    same("revocation_notices"),
    same("successions"),
    same("session_keys"),
    same("peer_keys"),
    same("registrations"),
    same("revocations"),
    same("deauthorizations"),
    same("deauthorization_notices"),
    same("acknowledgements"),
    same("ccas"),
    same("last_requests"),
    same("tunnel_tokens"),
    same("neighbours"),
    same("card_key"),
    same("carried"),
    same("carried_chunks"),
    same("carried_digests"),
    same("carried_homes"),
];

const fn same(name: &'static str) -> (&'static str, &'static str) {
    (name, name)
}

/// Shows the three tables over which SQLite spreads a parcel as one, for reading and for inserting.
const WHOLE_PARCELS: &str = "
    CREATE TEMP VIEW whole_parcels AS
    SELECT parcels.*, created_at, serial, ifnull(trips, 0) AS trips, ifnull(last_trip, 0) AS last_trip,
        home, ifnull(is_refused_upstream, false) AS is_refused_upstream, anchor AS neighbour
    FROM parcels LEFT JOIN named_parcels AS name ON name.parcel = id
        LEFT JOIN neighbour_parcels AS brought ON brought.parcel = id;
    CREATE TEMP TRIGGER whole_parcel_added INSTEAD OF INSERT ON whole_parcels BEGIN
        INSERT INTO parcels VALUES (new.id, new.queue, new.owner, new.sender, new.message_id,
            new.recipient_id, new.internet_address, new.received_at, new.expires_at, new.size, new.head,
            new.checksum);
        INSERT INTO named_parcels SELECT new.id, new.sender, new.message_id, new.created_at, new.trips,
            new.last_trip, new.serial, new.home, new.is_refused_upstream WHERE new.created_at IS NOT NULL;
        INSERT INTO neighbour_parcels SELECT new.id, new.neighbour, new.size WHERE new.neighbour IS NOT NULL;
    END";

/// Writes a backup to `target`. It is of one moment, however many processes are running.
pub async fn back_up(
    url: &DatabaseUrl,
    data_dir: &Path,
    target: &Path,
) -> Result<BackupContents, StoreError> {
    let pool = Pool::new(Servers::new(url));
    let mut source = pool.begin_long().await?;
    source.run_script("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY").await?;
    schema::check_is_current(&mut source).await?;
    let mut draft = BackupDraft::create(data_dir, target).await?;
    let filled = fill(&mut source, &mut draft.database).await;
    draft.finish(filled).await
}

async fn fill(source: &mut Transaction<'_>, file: &mut SqliteConnection) -> Result<(), StoreError> {
    sqlx::raw_sql(WHOLE_PARCELS).execute(&mut *file).await?;
    sqlx::raw_sql("BEGIN").execute(&mut *file).await?;
    for (table, in_file) in TABLES {
        copy::to_file(source, table, file, in_file).await?;
    }
    let disowning: Vec<(Vec<u8>,)> = source.rows(sql!("SELECT issuer FROM disowning_keys")).await?;
    for (issuer,) in disowning {
        let disown = "UPDATE OR REPLACE registrations SET issuer = x'' WHERE issuer = ?";
        sqlx::query(disown).bind(issuer).execute(&mut *file).await?;
    }
    // Replay records name parcels that have left, so those ids must not be given out again.
    let (last_id,): (i64,) = source.one(sql!("SELECT last_value FROM parcels_id_seq")).await?;
    let finish =
        "DELETE FROM sqlite_sequence; INSERT INTO sqlite_sequence VALUES ('parcels', ?); COMMIT";
    sqlx::query(finish).bind(last_id).execute(file).await?;
    Ok(())
}

/// Replaces all that is in the database with a backup, in one transaction.
pub async fn restore(
    url: &DatabaseUrl,
    folder: impl FnOnce() -> Result<DataFolder, StoreError>,
    backup: &Path,
    overwrite: bool,
) -> Result<BackupContents, StoreError> {
    let pool = Pool::new(Servers::new(url));
    schema::migrate(&pool).await?;
    // This is checked again below, but reading a large backup first would only waste time.
    check_replaceable(&mut pool.begin_long().await?, overwrite).await?;
    let mut opened = OpenedBackup::open(backup, folder).await?;
    let restored = async {
        let mut target = pool.begin_long().await?;
        // A process that starts meanwhile waits at its first heartbeat.
        target.run_script("LOCK TABLE processes IN EXCLUSIVE MODE").await?;
        check_replaceable(&mut target, overwrite).await?;
        empty(&mut target).await?;
        load(&mut opened.database, &mut target).await?;
        target.commit().await
    };
    let restored = restored.await;
    restored.and(opened.close().await)
}

async fn check_replaceable(
    target: &mut Transaction<'_>,
    overwrite: bool,
) -> Result<(), StoreError> {
    let look = "SELECT count(*), EXISTS (SELECT FROM identity_keys) FROM processes
        WHERE alive_until > clock_timestamp()";
    let problem = match target.one(sql!(look)).await? {
        (running @ 1_i64.., _) => format!(
            "it is in use by a running awalad; stop every process first ({running} now, and one that \
            was killed counts for {} more seconds)",
            LIFE.as_secs()
        ),
        (_, true) if !overwrite => {
            "it already holds a gateway; add --force to replace its keys, homes and parcels".into()
        }
        _ => return Ok(()),
    };
    Err(StoreError::Refused(problem))
}

async fn load(file: &mut SqliteConnection, target: &mut Transaction<'_>) -> Result<(), StoreError> {
    sqlx::raw_sql(WHOLE_PARCELS).execute(&mut *file).await?;
    let clear = "DELETE FROM chunks WHERE parcel NOT IN (SELECT id FROM parcels);
        DELETE FROM carried_chunks WHERE digest NOT IN (SELECT digest FROM carried)";
    sqlx::raw_sql(clear).execute(&mut *file).await?;
    for (table, in_file) in TABLES {
        copy::from_file(file, in_file, target, table).await?;
    }
    let last_id = sqlx::query_scalar("SELECT ifnull(max(seq), 1) FROM sqlite_sequence");
    let last_id: i64 = last_id.fetch_one(file).await?;
    copy::advance_sequence(target, "parcels_id_seq", last_id).await?;
    // Until autovacuum came round, the planner would take the tables for empty.
    target.run_script("ANALYZE parcels, chunks, replay_records, usage, registrations").await
}

/// Deletes the gateway. Processes that are running notice, and start again under a new id.
pub async fn wipe(url: &DatabaseUrl) -> Result<(), StoreError> {
    let pool = Pool::new(Servers::new(url));
    schema::migrate(&pool).await?;
    super::pool::retrying(|| async {
        let mut transaction = pool.begin_long().await?;
        empty(&mut transaction).await?;
        transaction.commit().await
    })
    .await
}

async fn empty(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    let tables = TABLES.map(|(table, _)| table).join(", ");
    let truncate = format!("TRUNCATE {tables}, usage, totals, discarded, grants, disowning_keys");
    transaction.execute(sql!(AssertSqlSafe(truncate))).await?;
    transaction.execute(sql!("UPDATE versions SET generation = gen_random_uuid()")).await.map(drop)
}
