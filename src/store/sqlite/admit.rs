//! Storing a new parcel: reading the facts that admission needs, and doing as it decides.

use std::sync::Arc;

use sqlx::SqliteConnection;

use super::change::Change;
use super::columns::{count, integer};
use super::error::is_constraint;
use super::forgetting::forget_oldest;
use super::neighbours;
use super::reserve::Reserve;
use super::usage::{read_expired, read_usage};
use crate::clock::{DRIFT, Timestamp};
use crate::pki::SerialNumber;
use crate::store::admission::{Earlier, Facts, Predecessor, REPLAY_KEY_LEN, RateRecord, decide};
use crate::store::{CHUNK_SIZE, Destination, HEAD_SIZE, NewParcel, ParcelId, Sharing, Verdict};

/// The change that stores a new parcel, if admission allows it.
pub(super) struct Arrival {
    pub new: NewParcel,
    pub reserve: Arc<Reserve>,
}

/// The condition under which a parcel's row is inserted.
#[derive(PartialEq)]
enum InsertCondition {
    /// Only if its replay key is unused, its PDA is not withdrawn, and the totals are too low for any
    /// limit to matter.
    IfPlainlyAllowed,
    /// Always, since [`decide`] has allowed the parcel.
    Decided,
}

impl Change for Arrival {
    type Outcome = Verdict;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<Verdict> {
        let (key, rate) = (self.new.replay_key(), self.new.rate_record());
        let is_disk_full = !self.reserve.has_room_for(self.new.size())?;
        // Each statement costs a trip to SQLite's thread, so first try the single insert that is
        // enough for most parcels.
        if rate.is_none() && self.new.neighbour.is_none() && !is_disk_full {
            match self.insert_head(db, &key, InsertCondition::IfPlainlyAllowed).await {
                Ok(()) => return self.insert_chunks(db).await.map(|()| Verdict::Stored),
                Err(error) if is_constraint(&error) => {}
                Err(error) => return Err(error),
            }
        }

        let NewParcel { owner, quota, now, .. } = self.new;
        let queue = self.new.destination.queue();
        let mut facts = Facts {
            usage: read_usage(db, owner, queue).await?,
            is_disk_full,
            ..self.read_history(db, &key).await?
        };
        if let Some(neighbour) = self.new.neighbour {
            facts.from_neighbour = neighbours::read_usage(db, neighbour.anchor).await?;
        }
        if let Some(rate) = &rate {
            facts.rate_dates = self.read_rate_dates(db, rate).await?;
        }
        if decide(&self.new, &facts).is_err_and(Verdict::is_over_quota) {
            facts.expired = read_expired(db, owner, queue, now).await?;
        }
        let plan = match decide(&self.new, &facts) {
            Ok(plan) => plan,
            Err(verdict) => return Ok(verdict),
        };

        if plan.records_to_forget > 0 {
            forget_oldest(db, plan.records_to_forget, quota.records).await?;
        }
        if let Some(earlier) = plan.replaces {
            retire(db, earlier, &key).await?;
        }
        if let Some(RateRecord { sender, dated, expires_at, .. }) = rate {
            let insert = sqlx::query("INSERT INTO rate_records VALUES (?, ?, ?, ?)");
            let insert = insert.bind(owner.0).bind(sender).bind(dated.unix());
            insert.bind(expires_at.unix()).execute(&mut *db).await?;
        }
        // An expired record may still have the key.
        sqlx::query("DELETE FROM replay_records WHERE key = ?")
            .bind(&key)
            .execute(&mut *db)
            .await?;
        self.insert_head(db, &key, InsertCondition::Decided).await?;
        if let Some(neighbour) = self.new.neighbour {
            let insert = "INSERT INTO neighbour_parcels SELECT max(id), ?, ? FROM parcels";
            let insert =
                sqlx::query(insert).bind(neighbour.anchor.0).bind(integer(self.new.size()));
            insert.execute(&mut *db).await?;
        }
        self.insert_chunks(db).await.map(|()| Verdict::Stored)
    }

    fn weight(&self) -> usize {
        self.new.parcel.bytes().len()
    }
}

impl Arrival {
    /// Reads whether the parcel's PDA is withdrawn, and what is known of an earlier parcel with the
    /// replay key `key`, if there was one. The other facts are left empty.
    async fn read_history(&self, db: &mut SqliteConnection, key: &[u8]) -> sqlx::Result<Facts> {
        let message = self.new.parcel.message();
        let (own_fingerprint, serial) = (message.fingerprint(), message.sender().serial_number());
        let records = sqlx::query_as(
            "SELECT (SELECT fingerprint FROM replay_records WHERE key = ?1 AND expires_at >= ?2),
                 EXISTS (SELECT 1 FROM replay_records WHERE key = ?3),
                 EXISTS (SELECT 1 FROM deauthorizations
                     WHERE owner = ?4 AND endpoint = ?5 AND serial IN (?6, x'') AND expires_at >= ?2)",
        )
        .bind(key)
        .bind((self.new.now - DRIFT).unix())
        .bind(&own_fingerprint[..REPLAY_KEY_LEN])
        .bind(self.new.owner.0)
        .bind(self.new.pda_issuer().map(|issuer| issuer.0))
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
        &self,
        db: &mut SqliteConnection,
        rate: &RateRecord,
    ) -> sqlx::Result<Vec<Timestamp>> {
        let dates = sqlx::query_scalar(
            "WITH near AS NOT MATERIALIZED (SELECT dated FROM rate_records
                 WHERE owner = ?1 AND sender = ?2 AND dated BETWEEN ?3 - ?4 AND ?3 + ?4)
             SELECT dated FROM near WHERE (SELECT count(*) FROM near) >= ?5 ORDER BY dated",
        )
        .bind(self.new.owner.0)
        .bind(rate.sender)
        .bind(rate.dated.unix())
        .bind(integer(rate.reach().as_secs()))
        .bind(integer(rate.limit.limit));
        Ok(dates.fetch_all(db).await?.into_iter().map(Timestamp::from_unix).collect())
    }

    /// Inserts the parcel's row and its replay record, through the trigger on the view `arrivals`.
    /// If the condition is not met, the statement breaks a constraint and changes nothing.
    async fn insert_head(
        &self,
        db: &mut SqliteConnection,
        key: &[u8],
        condition: InsertCondition,
    ) -> sqlx::Result<()> {
        let NewParcel { parcel, destination, owner, home, quota, now, .. } = &self.new;
        let (message, bytes, safe) = (parcel.message(), parcel.bytes(), quota.safe_totals());
        let (header, serial) = (message.header(), message.sender().serial_number());
        let is_forgettable = quota.sharing == Sharing::AmongHomes;
        // Parameters 6 to 21 and 23 are the columns after the first, in order, where 10 is the owner, 18
        // the size and 21 the serial number. The others serve only the first column, `is_allowed`. In
        // `usage`, the empty owner has the totals.
        let insert = sqlx::query(
            "INSERT INTO arrivals VALUES (
                 ?1 OR (SELECT total(parcels) < ?2 AND total(records) < ?3 AND total(bytes) + ?18 <= ?4
                     FROM usage WHERE owner = x'')
                     AND (SELECT total(bytes) + ?18 <= ?5 FROM usage WHERE owner = ?10)
                     AND NOT EXISTS (SELECT 1 FROM deauthorizations
                         WHERE owner = ?10 AND endpoint = ?22 AND serial = ?21)
                     AND NOT EXISTS (SELECT 1 FROM deauthorizations
                         WHERE owner = ?10 AND endpoint = ?22 AND serial = x''),
                 ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18, ?19, ?20, ?21, ?23)",
        );
        insert
            .bind(condition == InsertCondition::Decided)
            .bind(integer(safe.parcels))
            .bind(integer(safe.records))
            .bind(integer(safe.bytes))
            .bind(integer(quota.owner_bytes))
            .bind(is_forgettable)
            .bind(key)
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
            .bind(integer(bytes.len()))
            .bind(&bytes[..bytes.len().min(HEAD_SIZE)])
            .bind(crc32fast::hash(bytes))
            .bind(serial.as_ref().map(SerialNumber::as_bytes))
            .bind(self.new.pda_issuer().map(|issuer| issuer.0))
            .bind(home.map(|home| home.0))
            .execute(db)
            .await
            .map(drop)
    }

    /// Inserts all of the parcel that follows its head. The chunks go to the parcel with the
    /// highest id, which is the one that was just inserted.
    async fn insert_chunks(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let rest = self.new.parcel.bytes().get(HEAD_SIZE..).unwrap_or_default();
        for (start, chunk) in (HEAD_SIZE..).step_by(CHUNK_SIZE).zip(rest.chunks(CHUNK_SIZE)) {
            sqlx::query("INSERT INTO chunks VALUES ((SELECT max(id) FROM parcels), ?, ?)")
                .bind(integer(start))
                .bind(chunk)
                .execute(&mut *db)
                .await?;
        }
        Ok(())
    }
}

/// Deletes a parcel that is being replaced, and moves its replay record from `key` to its fingerprint.
async fn retire(db: &mut SqliteConnection, id: ParcelId, key: &[u8]) -> sqlx::Result<()> {
    let retire = "DELETE FROM parcels WHERE id = ?1;
        UPDATE OR IGNORE replay_records SET key = substr(fingerprint, 1, ?2) WHERE key = ?3";
    let retire = sqlx::query(retire).bind(id.0).bind(integer(REPLAY_KEY_LEN)).bind(key);
    retire.execute(db).await.map(drop)
}
