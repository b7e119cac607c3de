//! Checking stored parcels against their own signatures. The row of a parcel that is whole is put
//! right from the parcel itself, and one that is not is deleted, so that it can be sent again.

use sqlx::SqliteConnection;

use crate::clock::{Clock, SystemClock, Timestamp};
use crate::message::{Header, MAX_PARCEL_SIZE, Ramf};
use crate::pki::NodeId;
use crate::store::admission::ParcelName;
use crate::store::sqlite::change::Change;
use crate::store::sqlite::chunks::{file_of, read_chunk, read_piece};
use crate::store::sqlite::columns::integer;
use crate::store::sqlite::database::forget_cached_pages;
use crate::store::sqlite::departure::{DatedLoss, delete_damaged};
use crate::store::{DataFolder, Destination, HEAD_SIZE, ParcelId, Queue, StoreError};

/// How many parcels are reviewed in one commit. Each may have its head written again, and all of
/// those must fit in the reserve.
const PAGE_LEN: i64 = 32;

/// How many parcels a review has kept, and how many it has deleted.
#[derive(Default)]
pub struct ReviewCounts {
    pub whole: u64,
    pub broken: u64,
}

pub async fn review_all_parcels(
    db: &mut SqliteConnection,
    folder: &DataFolder,
) -> Result<ReviewCounts, StoreError> {
    review(db, folder, "SELECT id FROM parcels WHERE id > ? ORDER BY id LIMIT ?").await
}

/// Gives a checksum to each parcel that an earlier release stored without one.
pub async fn review_unchecked_parcels(
    db: &mut SqliteConnection,
    folder: &DataFolder,
) -> Result<ReviewCounts, StoreError> {
    review(
        db,
        folder,
        "SELECT id FROM parcels WHERE checksum IS NULL AND id > ? ORDER BY id LIMIT ?",
    )
    .await
}

/// Counts the parcels that do not match their checksums. It changes nothing, so it suits a backup.
pub async fn count_damaged_parcels(db: &mut SqliteConnection) -> sqlx::Result<u64> {
    let has_checksums = "SELECT 1 FROM pragma_table_info('parcels') WHERE name = 'checksum'";
    if sqlx::query(has_checksums).fetch_optional(&mut *db).await?.is_none() {
        return Ok(0);
    }
    let next = "SELECT id, head, checksum FROM parcels
        WHERE checksum IS NOT NULL AND id > ? ORDER BY id LIMIT 1";
    let (mut damaged, mut after) = (0, 0);
    while let Some::<(i64, Vec<u8>, i64)>((id, head, checksum)) =
        sqlx::query_as(next).bind(after).fetch_optional(&mut *db).await?
    {
        let (mut hasher, mut size, mut piece) = (crc32fast::Hasher::new(), 0, Some(head));
        while let Some(bytes) = piece.filter(|bytes| !bytes.is_empty()) {
            hasher.update(&bytes);
            size += bytes.len();
            piece = read_chunk(db, ParcelId(id), size).await?;
        }
        damaged += u64::from(i64::from(hasher.finalize()) != checksum);
        after = id;
    }
    Ok(damaged)
}

/// Reviews the parcels whose ids `select` lists, a page at a time.
async fn review(
    db: &mut SqliteConnection,
    folder: &DataFolder,
    select: &'static str,
) -> Result<ReviewCounts, StoreError> {
    let (mut review, mut after) = (ReviewCounts::default(), 0);
    loop {
        let page = sqlx::query_scalar(select).bind(after).bind(PAGE_LEN);
        let page: Vec<i64> = page.fetch_all(&mut *db).await?;
        let Some(last) = page.last() else { return Ok(review) };
        after = *last;
        sqlx::raw_sql("BEGIN").execute(&mut *db).await?;
        let reviewed = async {
            for id in page.into_iter().map(ParcelId) {
                let is_whole = match review_parcel(db, folder, id, SystemClock.now()).await {
                    // A file that cannot be read may be sound, and must not hold up the rest.
                    Err(sqlx::Error::Io(error)) => {
                        tracing::warn!("a parcel is kept unchecked: {error}");
                        true
                    }
                    reviewed => reviewed?,
                };
                *if is_whole { &mut review.whole } else { &mut review.broken } += 1;
            }
            sqlx::raw_sql("COMMIT").execute(&mut *db).await
        };
        if let Err(error) = reviewed.await {
            // The rollback fails if SQLite has rolled back by itself, which is just as good.
            sqlx::raw_sql("ROLLBACK").execute(db).await.ok();
            return Err(error.into());
        }
    }
}

/// Corrects a parcel's row, or deletes the parcel if two reads both find it damaged. Returns
/// whether it is still queued.
pub async fn review_parcel(
    db: &mut SqliteConnection,
    folder: &DataFolder,
    id: ParcelId,
    now: Timestamp,
) -> sqlx::Result<bool> {
    match WholeParcel::read_with_retries(db, folder, id).await? {
        Some(parcel) => parcel.restore_row(db).await.map(|()| true),
        None => delete_damaged(db, id, now).await.map(|_| false),
    }
}

/// Fills in a bare row from its parcel, if that is undamaged and its name has no replay record. A damaged
/// one may have been acknowledged, so it counts as a loss.
pub async fn complete_if_new(
    db: &mut SqliteConnection,
    folder: &DataFolder,
    id: ParcelId,
    now: Timestamp,
) -> sqlx::Result<bool> {
    match WholeParcel::read_with_retries(db, folder, id).await? {
        Some(parcel) if parcel.has_record => Ok(false),
        Some(parcel) => parcel.restore_row(db).await.map(|()| true),
        None => {
            tracing::error!(
                "dropped a damaged file in parcels/ that the database had no record of"
            );
            DatedLoss::of_damaged_parcel(now).apply(db).await.map(|()| false)
        }
    }
}

/// Where the first bytes of a parcel are read from. A large parcel has them in both places.
#[derive(Clone, Copy, PartialEq)]
enum Head {
    InRow,
    InFile,
}

/// A parcel whose bytes are undamaged, with the values that its row should have.
struct WholeParcel {
    id: ParcelId,
    header: Header,
    sender: NodeId,
    size: usize,
    head: Vec<u8>,
    checksum: u32,
    fingerprint: [u8; 32],
    owner: Vec<u8>,
    destination: Destination,
    has_record: bool,
}

impl WholeParcel {
    /// Reads a parcel, and gives nothing if it is found missing or damaged by a second read too, which
    /// no cache answers. A large parcel is then tried once more, from its file alone.
    async fn read_with_retries(
        db: &mut SqliteConnection,
        folder: &DataFolder,
        id: ParcelId,
    ) -> sqlx::Result<Option<Self>> {
        let file = file_of(db, id).await?;
        let last_resort = file.map(|_| Head::InFile);
        for head in [Head::InRow, Head::InRow].into_iter().chain(last_resort) {
            if let Some(parcel) = Self::read(db, folder, id, head).await? {
                return Ok(Some(parcel));
            }
            forget_cached_pages(db).await?;
            file.inspect(|name| folder.parcels().drop_from_cache(*name));
        }
        Ok(None)
    }

    /// Reads a parcel once. The size and the names in its row are not used, since they may be what is
    /// damaged.
    async fn read(
        db: &mut SqliteConnection,
        folder: &DataFolder,
        id: ParcelId,
        head: Head,
    ) -> sqlx::Result<Option<Self>> {
        let row = sqlx::query_as::<_, (i64, Vec<u8>, Vec<u8>, Option<i64>)>(
            "SELECT queue, owner, head, checksum FROM parcels WHERE id = ?",
        );
        let Some((queue, owner, mut bytes, stored_checksum)) =
            row.bind(id.0).fetch_optional(&mut *db).await?
        else {
            return Ok(None);
        };
        if head == Head::InFile {
            bytes.clear();
        }
        while bytes.len() < MAX_PARCEL_SIZE
            && let Some(chunk) = read_piece(db, folder, id, bytes.len()).await?
        {
            crate::memory::reserve(&mut bytes, chunk.len(), MAX_PARCEL_SIZE);
            bytes.extend(chunk);
        }
        let Ok(ramf) = Ramf::decode(&bytes) else { return Ok(None) };
        let Ok(fingerprint) = ramf.check_signature() else { return Ok(None) };
        let mut parcel = Self {
            id,
            sender: ramf.sender().subject(),
            header: ramf.header,
            size: bytes.len(),
            head: bytes[..bytes.len().min(HEAD_SIZE)].into(),
            checksum: crc32fast::hash(&bytes),
            fingerprint,
            owner,
            destination: Destination::Internet,
            has_record: false,
        };
        let recorded = parcel.consult_record(db).await?;
        parcel.has_record = recorded.is_some();
        if queue != Queue::Outbound as i64 {
            let is_for_owner = parcel.recipient().is_some_and(|id| id.0[..] == parcel.owner);
            parcel.destination =
                if is_for_owner { Destination::App } else { Destination::PrivateGateway };
        }
        // The signature does not cover the certificates that the parcel carries. The checksum and
        // the replay record's fingerprint both do, and either may itself be what is damaged.
        let witnesses =
            [stored_checksum.map(|stored| stored == i64::from(parcel.checksum)), recorded];
        let is_whole = witnesses.contains(&Some(true)) || witnesses == [None, None];
        Ok(is_whole.then_some(parcel))
    }

    /// Whether the parcel's replay record, if it has one, is of these very bytes. If the row's
    /// owner is nobody that we know, the record's is taken in its place.
    async fn consult_record(&mut self, db: &mut SqliteConnection) -> sqlx::Result<Option<bool>> {
        let record = sqlx::query_as(
            "SELECT fingerprint = ?3, iif(
                 fingerprint != ?3 OR ?4 IS ?5 OR ?4 IN (SELECT node FROM registrations), ?4, owner)
             FROM replay_records WHERE key IN (?1, ?2) ORDER BY 1 DESC",
        )
        .bind(self.replay_key(Destination::App))
        .bind(self.replay_key(Destination::PrivateGateway))
        .bind(self.fingerprint)
        .bind(&self.owner)
        .bind(self.recipient().map(|id| id.0));
        let Some((is_same, owner)) = record.fetch_optional(db).await? else { return Ok(None) };
        self.owner = owner;
        Ok(Some(is_same))
    }

    fn recipient(&self) -> Option<NodeId> {
        self.header.recipient_id.parse().ok()
    }

    fn replay_key(&self, destination: Destination) -> Vec<u8> {
        let Header { message_id, recipient_id, .. } = &self.header;
        ParcelName { sender: &self.sender.0, message_id, recipient_id }.replay_key(destination)
    }

    /// Corrects the parcel's row, and restores its replay record and its row in `named_parcels` if
    /// they are lost. It writes nothing if all is in order.
    async fn restore_row(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let restore = sqlx::query(
            "UPDATE parcels
             SET (queue, owner, sender, message_id, recipient_id, internet_address, expires_at, size, checksum)
                 = (?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)
             WHERE id = ?1
                 AND (queue, owner, sender, message_id, recipient_id, internet_address, expires_at, size, checksum)
                 IS NOT (?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)",
        );
        restore
            .bind(self.id.0)
            .bind(self.destination.queue() as i64)
            .bind(&self.owner)
            .bind(self.sender.0)
            .bind(&self.header.message_id)
            .bind(&self.header.recipient_id)
            .bind(&self.header.internet_address)
            .bind(self.header.expires_at().unix())
            .bind(integer(self.size))
            .bind(self.checksum)
            .execute(&mut *db)
            .await?;
        let head = sqlx::query(
            "UPDATE parcels SET head = ?2 WHERE id = ?1 AND id IN (SELECT parcel FROM parcel_files) AND head != ?2",
        );
        head.bind(self.id.0).bind(&self.head).execute(&mut *db).await?;
        let is_named = self.destination != Destination::App;
        // Only an Internet gateway has given out initial session keys, and may forget records.
        let record = sqlx::query(
            "INSERT OR IGNORE INTO replay_records SELECT ?, ?, queue, owner, expires_at,
                 iif(? AND EXISTS (SELECT 1 FROM session_keys WHERE is_initial), id, NULL)
             FROM parcels WHERE id = ?",
        );
        let record = record.bind(self.replay_key(self.destination)).bind(self.fingerprint);
        record.bind(is_named).bind(self.id.0).execute(&mut *db).await?;
        let name = sqlx::query(
            "INSERT OR IGNORE INTO named_parcels (parcel, sender, message_id, created_at)
             SELECT id, sender, message_id, ? FROM parcels WHERE id = ? AND ?",
        );
        let name = name.bind(self.header.created_at.unix()).bind(self.id.0).bind(is_named);
        name.execute(db).await.map(drop)
    }
}
