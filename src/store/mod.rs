//! Everything that is kept on disk: all of the SQL, the key files, and the waking of collectors.
//!
//! Changes go through one writer, which answers only after they have been synced. Reads use a
//! connection of their own, so that they do not wait for a sync. `faults` keeps track of a disk that
//! fails, and `recovery` repairs a database that is damaged.

mod admit;
mod backup;
mod batch;
mod cargo;
mod certificates;
mod clock_record;
mod columns;
mod database;
mod deferred;
mod departure;
mod durable;
mod error;
mod faults;
mod folder;
mod forgetting;
mod keys;
mod listing;
mod mounts;
mod nodes;
mod outbound;
mod owner;
mod queue;
mod quota;
mod rate;
mod recovery;
mod replacement;
mod reserve;
mod revoked_keys;
mod session_keys;
mod tunnels;
mod upkeep;
mod upstreams;
mod wake;
mod writer;

use std::sync::Arc;

use sqlx::{Connection, SqliteConnection};
use tokio::sync::Mutex;

pub use admit::{Admitted, Destination, NewParcel};
pub use backup::{back_up, finish_restoring, restore};
pub use cargo::{ShippingPlace, Trip};
pub use clock_record::ClockRecord;
pub use departure::{Departure, Loss, LossCause, ParcelCounts};
pub use durable::write_atomically;
pub use error::StoreError;
pub use faults::{Reopening, WRITE_HANG};
pub use folder::{DataFolder, SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY, TUNNEL_CLIENT_TOKEN};
pub use keys::KeyFile;
pub use listing::{ListedNode, ListedParcel, ParcelFilter, QueueSize, QueueSizes};
pub use outbound::Route;
pub use queue::{CHUNK_SIZE, HEAD_SIZE, ParcelBody, ParcelId, Queue, QueuedParcel};
pub use quota::{Fullness, NearlyFull, Quota};
pub use revoked_keys::RevokedKey;
pub use tunnels::{StoredTunnel, TunnelToken};
pub use upkeep::OnProgress;
pub use wake::Subscription;

use crate::files;
use error::About;
use faults::{FailedRepair, Faults};
use recovery::{DatabaseFile, IfNoRoom, Thoroughness};
use reserve::Reserve;
use writer::Writer;

/// Up to this size a database is checked before it is used. A larger one would delay the start.
const CHECKED_AT_START: u64 = 4 << 20;

pub struct Store {
    folder: Arc<DataFolder>,
    file: DatabaseFile,
    writer: Writer,
    reader: Mutex<Option<SqliteConnection>>,
    reserve: Arc<Reserve>,
    nodes: Arc<nodes::Mirror>,
    subscribers: Arc<wake::Subscribers>,
    reading: queue::Reading,
    counts: Arc<parking_lot::Mutex<ParcelCounts>>,
    faults: Faults,
    was_checked: bool,
}

impl Store {
    /// Opens or creates the database, and repairs it if it is damaged. If the disk fails to read
    /// a part of it, or has no room for the repair, the rest is served as it is. Call
    /// [`finish_restoring`] first.
    pub async fn open(folder: Arc<DataFolder>) -> Result<Self, StoreError> {
        folder.check_same_disk()?;
        let reserve = Arc::new(Reserve::new(&folder));
        let mut may_check = folder.failed_repair.lock().is_none();
        let (mut remedies, mut passing_fault) =
            ([IfNoRoom::GiveUp, IfNoRoom::KeepOldest].into_iter(), None::<String>);
        loop {
            recovery::finish(&folder)?;
            match Self::try_open(&folder, &reserve, may_check).await {
                Ok(store) => {
                    if let Some(fault) = passing_fault {
                        store.faults.note_passing_fault(&fault);
                    }
                    if let Some(failure) = &*folder.failed_repair.lock() {
                        store.faults.note_failed_repair(failure);
                    }
                    store.noted_write(store.look_for_room_to_repair()).ok();
                    return Ok(store);
                }
                Err(StoreError::Unreadable(fault)) => {
                    let Some(if_no_room) = remedies.next() else {
                        return Err(StoreError::Unreadable(fault));
                    };
                    may_check = false;
                    passing_fault = repair(&folder, &reserve, if_no_room).await.then_some(fault);
                }
                // A migration needs room, and even reading a little, for the index of the log.
                Err(StoreError::Full | StoreError::Io(_)) if reserve.release()? => {}
                Err(StoreError::Io(_)) if reserve.is_out_of_space()? => {
                    return Err(StoreError::Full);
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn try_open(
        folder: &Arc<DataFolder>,
        reserve: &Arc<Reserve>,
        may_check: bool,
    ) -> Result<Self, StoreError> {
        let path = folder.database();
        let size = files::size(&path).about(&path)?;
        // The database is made before the first key.
        if size == 0 && !KeyFile::paths(folder.path())?.is_empty() {
            return Err(StoreError::Unreadable("it is missing or empty".into()));
        }
        if recovery::is_log_damaged(&path)? {
            return Err(StoreError::Unreadable(recovery::DAMAGED_LOG.into()));
        }
        let (mut writing, faults) = (database::open(&path).await?, Faults::default());
        let was_checked = may_check && size <= CHECKED_AT_START;
        let prepared = async {
            if was_checked {
                recovery::check(&mut writing, Thoroughness::Indexes).await?;
            }
            database::migrate(&mut writing, &path).await?;
            // Parcels can be served without their checksums, which the next start adds.
            if let Err(error) = recovery::review_unchecked_parcels(&mut writing).await {
                tracing::warn!("cannot check the parcels of an earlier release: {error}");
                if let StoreError::Unreadable(fault) = error {
                    faults.suspect(&fault);
                }
            }
            let nodes = nodes::Mirror::load(&mut writing).await?;
            Ok((nodes, DatabaseFile::open(&path)?, database::open_for_reading(&path).await?))
        };
        let (nodes, file, reading) = match prepared.await {
            Ok(prepared) => prepared,
            Err(error) => return Err(database::abandon(writing, error).await),
        };
        let store = Self {
            folder: folder.clone(),
            file,
            reader: Mutex::new(Some(reading)),
            writer: Writer::start(writing, reserve.clone()),
            reserve: reserve.clone(),
            nodes: nodes.into(),
            subscribers: Arc::default(),
            reading: queue::Reading::default(),
            counts: Arc::default(),
            faults,
            was_checked,
        };
        // The upkeep tries again, and the status tells of it meanwhile.
        store.noted_write(reserve.refill()).ok();
        Ok(store)
    }

    /// Finishes the writes that have been asked for, and repairs any damage that has been
    /// confirmed. Later calls fail.
    pub async fn close(&self) -> Result<(), StoreError> {
        let reader = self.reader.lock().await.take();
        if let Some(reader) = reader {
            reader.close().await?;
        }
        self.writer.close().await?;
        self.file.close();
        if self.faults.is_damage_confirmed() {
            repair(&self.folder, &self.reserve, IfNoRoom::GiveUp).await;
            recovery::finish(&self.folder)?;
        }
        Ok(())
    }

    /// Closes a store that has failed a read before anything was served, and repairs it if a second
    /// look finds damage.
    pub async fn close_after(&self, error: &StoreError) -> Result<(), StoreError> {
        self.close().await?;
        if let StoreError::Unreadable(_) = error {
            repair(&self.folder, &self.reserve, IfNoRoom::KeepOldest).await;
        }
        Ok(())
    }

    /// Returns once both connections have answered. It writes nothing.
    pub async fn probe(&self) -> Result<(), StoreError> {
        sqlx::query("SELECT 1").execute(&mut *self.writer.connection().await?).await?;
        sqlx::query("SELECT 1").execute(&mut *self.reader().await?).await?;
        Ok(())
    }

    async fn reader(&self) -> Result<database::Locked<'_>, StoreError> {
        database::lock(&self.reader).await
    }
}

/// Returns true if there was nothing to repair. A repair that fails leaves the database in use.
async fn repair(folder: &DataFolder, reserve: &Reserve, if_no_room: IfNoRoom) -> bool {
    let repaired = recovery::repair(folder, reserve, if_no_room).await;
    let failure = &mut *folder.failed_repair.lock();
    *failure = repaired.as_ref().err().map(|error| {
        tracing::error!("the repair is given up, and the database is left as it is: {error}");
        FailedRepair::after(failure.take(), error)
    });
    repaired.is_ok_and(|was_damaged| !was_damaged)
}
