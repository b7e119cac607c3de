//! Storing a new parcel, as admission decides.

use std::sync::Arc;

use bytes::Bytes;
use sqlx::{Connection, SqliteConnection};

use super::SqliteStore;
use super::arrivals::{insert_decided, insert_if_plainly_allowed};
use super::change::Change;
use super::columns::integer;
use super::facts::judge;
use super::forgetting::forget_oldest;
use super::parcel_files::{ArrivingFile, MAX_IN_DATABASE};
use super::reserve::Reserve;
use crate::memory::Held;
use crate::store::admission::{Plan, REPLAY_KEY_LEN, RateRecord};
use crate::store::error::About;
use crate::store::{CHUNK_SIZE, HEAD_SIZE, NewParcel, ParcelId, StoreError, Verdict};

/// The change that stores a new parcel, if admission allows it.
pub(super) struct Arrival {
    pub new: NewParcel,
    pub head: Bytes,
    rest: Rest,
    pub reserve: Arc<Reserve>,
}

/// Where all that follows a parcel's head is to be kept.
enum Rest {
    Chunks(Bytes),
    File(Arc<ArrivingFile>),
}

impl SqliteStore {
    pub(super) async fn store_parcel(&self, new: NewParcel) -> Result<Verdict, StoreError> {
        let size = new.parcel.bytes().size();
        let head = self.after_write(new.read(0..HEAD_SIZE).await)?;
        let (rest, file) = if size <= MAX_IN_DATABASE {
            (Rest::Chunks(self.after_write(new.read(HEAD_SIZE..size).await)?), None)
        } else if let Some(refusal) = Box::pin(self.refusal_of_large(&new)).await? {
            return Ok(refusal);
        } else {
            let file = Arc::new(self.keep_file(&new).await?);
            (Rest::File(file.clone()), Some(file))
        };
        let (changes, counts) = (self.changes.clone(), self.counts.clone());
        let (queue, owner) = (new.destination.queue(), new.owner);
        let settled = file.clone();
        let wake = move |admitted: &Verdict| {
            settled.inspect(|file| file.settle(*admitted == Verdict::Stored));
            if *admitted == Verdict::Stored {
                counts.lock().accepted += 1;
                changes.announce_parcel(queue, owner);
            }
        };
        let arrival = Arrival { new, head, rest, reserve: self.reserve.clone() };
        let verdict = self.write_then(arrival, wake).await;
        if let Some(file) = file.filter(|_| !matches!(verdict, Ok(Verdict::Stored))) {
            // After any other error, the commit may yet turn out to be on disk.
            if matches!(verdict, Err(StoreError::Full)) {
                file.settle(false);
            }
            // The upkeep tries again, and reports a failure.
            self.remove_unwanted_files().await.ok();
        }
        verdict
    }

    /// Asks admission before a large parcel is synced, so that a sender who is refused again and again
    /// does not wear the flash. The writer still has the last word on one that passes.
    async fn refusal_of_large(&self, new: &NewParcel) -> Result<Option<Verdict>, StoreError> {
        let unwritten =
            if matches!(new.parcel.bytes(), Held::InMemory(_)) { new.size() } else { 0 };
        let has_room = self.reserve.has_room_for_file(unwritten);
        let is_disk_full = !has_room.about(self.folder().path())?;
        let judged = async {
            let mut db = self.reader().await?;
            // The facts must all be of one moment, since a refusal may be final.
            let mut snapshot = db.begin().await?;
            let decision = judge(&mut snapshot, new, is_disk_full).await?;
            snapshot.rollback().await?;
            Ok::<_, StoreError>(decision.err())
        };
        self.after_read(judged.await)
    }
}

impl Change for Arrival {
    type Outcome = Verdict;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<Verdict> {
        if !self.needs_facts() && insert_if_plainly_allowed(db, &[self]).await? > 0 {
            return self.insert_rest(db).await.map(|()| Verdict::Stored);
        }
        let is_disk_full = !self.reserve.has_room_for(self.weight() as u64)?;
        match judge(db, &self.new, is_disk_full).await? {
            Ok(plan) => self.carry_out(db, plan).await.map(|()| Verdict::Stored),
            Err(verdict) => Ok(verdict),
        }
    }

    fn weight(&self) -> usize {
        match &self.rest {
            Rest::Chunks(rest) => self.head.len() + rest.len(),
            Rest::File(_) => self.head.len(),
        }
    }

    fn as_plain_arrival(&self) -> Option<(&Arrival, Verdict)> {
        let is_one_row = matches!(&self.rest, Rest::Chunks(rest) if rest.is_empty());
        (is_one_row && !self.needs_facts()).then_some((self, Verdict::Stored))
    }
}

impl Arrival {
    /// Whether a limit applies to the parcel that the view `arrivals` knows nothing of.
    fn needs_facts(&self) -> bool {
        self.new.neighbour.is_some() || self.new.rate_record().is_some()
    }

    async fn carry_out(&self, db: &mut SqliteConnection, plan: Plan) -> sqlx::Result<()> {
        let (NewParcel { owner, quota, .. }, key) = (&self.new, self.new.replay_key());
        if plan.records_to_forget > 0 {
            forget_oldest(db, plan.records_to_forget, quota.records).await?;
        }
        if let Some(earlier) = plan.replaces {
            retire(db, earlier, &key).await?;
        }
        if let Some(RateRecord { sender, dated, expires_at, .. }) = self.new.rate_record() {
            let insert = sqlx::query("INSERT INTO rate_records VALUES (?, ?, ?, ?)");
            let insert = insert.bind(owner.0).bind(sender).bind(dated.unix());
            insert.bind(expires_at.unix()).execute(&mut *db).await?;
        }
        // An expired record may still have the key.
        sqlx::query("DELETE FROM replay_records WHERE key = ?")
            .bind(&key)
            .execute(&mut *db)
            .await?;
        insert_decided(db, self).await?;
        if let Some(neighbour) = self.new.neighbour {
            let insert = "INSERT INTO neighbour_parcels SELECT max(id), ?, ? FROM parcels";
            let insert =
                sqlx::query(insert).bind(neighbour.anchor.0).bind(integer(self.new.size()));
            insert.execute(&mut *db).await?;
        }
        self.insert_rest(db).await
    }

    /// Inserts the parcel's chunks, or the name of its file. They go to the parcel with the highest
    /// id, which is the one that was just inserted.
    async fn insert_rest(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let rest = match &self.rest {
            Rest::Chunks(rest) => rest,
            Rest::File(file) => {
                let insert = sqlx::query("INSERT INTO parcel_files SELECT max(id), ? FROM parcels");
                return insert.bind(file.name.to_string()).execute(db).await.map(drop);
            }
        };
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
