//! The back end on SQLite: one database file in the data folder, which one process holds at a time.
//!
//! Every write is a `change` that goes through one `writer`. It commits changes in a `batch`, along
//! with any that were `deferred`, and answers only once they are synced. Reads use a connection of
//! their own, so they do not wait for a sync. `database` opens the connections, `columns` converts
//! values, and `error` converts errors.
//!
//! Each of the contract's interfaces has a file of the same name here. Their longer operations are
//! in `admit`, `facts`, `arrivals`, `usage` and `forgetting` (storing a parcel), `reading` and `chunks`
//! (reading one), `parcel_sets` (selecting some), and `departure`, `purge`, `pace` and `shrink` (deleting).
//! A large parcel's bytes are in a file beside the database, which `parcel_files` and `strays` look after.
//!
//! `reserve` holds back disk space, `faults` keeps track of a disk that fails, `recovery` repairs a
//! damaged database, and `backup` copies the whole gateway into one file.

mod admit;
mod arrivals;
mod backup;
mod batch;
mod carrying;
mod change;
mod chunks;
mod columns;
mod database;
mod deauthorizations;
mod deferred;
mod departure;
mod error;
mod facts;
mod faults;
mod forgetting;
mod keys;
mod neighbours;
mod nodes;
mod pace;
mod parcel_files;
mod parcel_sets;
mod purge;
mod queues;
mod reading;
mod recovery;
mod reports;
mod reserve;
mod sessions;
mod shipping;
mod shrink;
mod strays;
mod tunnels;
mod upkeep;
mod usage;
mod writer;

use std::sync::Arc;

use sqlx::SqliteConnection;
use tokio::sync::Mutex;

pub use backup::{BackupContents, EarlierAccounts, back_up, finish_restoring, restore};
#[cfg(feature = "postgres")]
pub use backup::{BackupDraft, OpenedBackup};
use faults::{FailedRepair, Faults};
use recovery::{DatabaseFile, IfNoRoom, Thoroughness};
use reserve::Reserve;
use writer::Writer;

use super::error::About;
use super::folder::{SERVER_MARK, key_files};
use super::leases::Leases;
use super::{Changes, DataFolder, ParcelCounts, Store, StoreError};
use crate::files;

/// A database of up to this size is checked before it is used. A larger one would delay the start.
const CHECKED_AT_START: u64 = 4 << 20;

/// Where the database is, and what must be remembered of it while it is closed.
#[derive(Clone)]
pub struct DatabaseLocation {
    folder: Arc<DataFolder>,
    /// Set while the database waits for a repair that was given up.
    failed_repair: Arc<parking_lot::Mutex<Option<FailedRepair>>>,
}

/// An open database, with all that is kept in memory beside it.
pub struct SqliteStore {
    location: DatabaseLocation,
    file: DatabaseFile,
    writer: Writer,
    /// The connection for reads. It is absent once the store is closed.
    reader: Mutex<Option<SqliteConnection>>,
    reserve: Arc<Reserve>,
    nodes: Arc<nodes::Mirror>,
    changes: Changes,
    leases: Leases,
    readers: reading::ReadTracker,
    files: Arc<parcel_files::FileTracker>,
    counts: Arc<parking_lot::Mutex<ParcelCounts>>,
    faults: Faults,
    /// Whether the whole database was checked as it was opened.
    was_checked: bool,
}

impl DatabaseLocation {
    pub fn new(folder: Arc<DataFolder>) -> Self {
        Self { folder, failed_repair: Arc::default() }
    }

    /// Opens or creates the database, and repairs it if it is damaged. If the disk fails to read
    /// a part of it, or has no room for the repair, the rest is served as it is.
    pub async fn open(&self) -> Result<SqliteStore, StoreError> {
        let folder = &self.folder;
        folder.check_same_disk()?;
        // A process that has lost its `storage.url` would serve old parcels, or a new id, beside the others.
        let mark = folder.path().join(SERVER_MARK);
        if files::exists(&mark).about(&mark)? {
            let problem = "this gateway is on PostgreSQL; set storage.url again, or restore a backup \
                here to move it back, or delete this file to serve whatever is in the folder";
            return Err(StoreError::file(&mark, problem));
        }
        let reserve = Arc::new(Reserve::new(folder));
        let mut may_check = self.failed_repair.lock().is_none();
        let (mut remedies, mut passing_fault) =
            ([IfNoRoom::GiveUp, IfNoRoom::KeepOldest].into_iter(), None::<String>);
        loop {
            recovery::finish(folder)?;
            match self.try_open(&reserve, may_check).await {
                Ok(store) => {
                    if let Some(fault) = passing_fault {
                        store.faults.note_passing_fault(&fault);
                    }
                    if let Some(failure) = &*self.failed_repair.lock() {
                        store.faults.note_failed_repair(failure);
                    }
                    store.after_write(store.look_for_room_to_repair()).ok();
                    return Ok(store);
                }
                Err(StoreError::Unreadable(fault)) => {
                    let Some(if_no_room) = remedies.next() else {
                        return Err(StoreError::Unreadable(fault));
                    };
                    may_check = false;
                    passing_fault = self.repair(&reserve, if_no_room).await.then_some(fault);
                }
                // A migration needs free space, and even a read needs a little for the index of the
                // log. So give up some of the reserve, and try again.
                Err(StoreError::Full | StoreError::Io(_)) if reserve.release()? => {}
                Err(StoreError::Io(_)) if reserve.is_out_of_space()? => {
                    return Err(StoreError::Full);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Makes one attempt to open the database. Suspected damage gives [`StoreError::Unreadable`].
    async fn try_open(
        &self,
        reserve: &Arc<Reserve>,
        may_check: bool,
    ) -> Result<SqliteStore, StoreError> {
        let (folder, path) = (&self.folder, self.folder.database());
        let size = files::size(&path).about(&path)?;
        // The database is made before the first key, so keys without a database mean that it is
        // lost.
        if size == 0 && !key_files::paths(folder.path())?.is_empty() {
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
            if let Err(error) = recovery::review_unchecked_parcels(&mut writing, folder).await {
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
        let store = SqliteStore {
            location: self.clone(),
            file,
            reader: Mutex::new(Some(reading)),
            writer: Writer::start(writing, reserve.clone()),
            reserve: reserve.clone(),
            nodes: nodes.into(),
            changes: Changes::default(),
            leases: Leases::default(),
            readers: reading::ReadTracker::default(),
            files: Arc::default(),
            counts: Arc::default(),
            faults,
            was_checked,
        };
        // If the reserve cannot be filled now, the upkeep tries again, and the status warns
        // meanwhile.
        store.after_write(reserve.refill()).ok();
        Ok(store)
    }

    /// Repairs the database, and returns true if it turned out to need no repair. If the repair
    /// fails, that is recorded, and the database stays in use as it is.
    async fn repair(&self, reserve: &Reserve, if_no_room: IfNoRoom) -> bool {
        let repaired = recovery::repair(&self.folder, reserve, if_no_room).await;
        let failure = &mut *self.failed_repair.lock();
        *failure = repaired.as_ref().err().map(|error| {
            tracing::error!("the repair is given up, and the database is left as it is: {error}");
            FailedRepair::after(failure.take(), error)
        });
        repaired.is_ok_and(|was_damaged| !was_damaged)
    }
}

impl Store for SqliteStore {
    fn changes(&self) -> &Changes {
        &self.changes
    }
}

impl SqliteStore {
    fn folder(&self) -> &DataFolder {
        &self.location.folder
    }

    async fn reader(&self) -> Result<database::LockedConnection<'_>, StoreError> {
        database::lock(&self.reader).await
    }
}
