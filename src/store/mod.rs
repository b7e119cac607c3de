//! Everything that is kept on disk: all of the SQL, the key files, and the waking of collectors.
//!
//! Changes go through one writer, which answers only after they have been synced. Reads use a
//! connection of their own, so that they do not wait for a sync.

mod admit;
mod backup;
mod batch;
mod cargo;
mod certificates;
mod clock_record;
mod database;
mod error;
mod folder;
mod graft;
mod keys;
mod listing;
mod nodes;
mod outbound;
mod owner;
mod queue;
mod quota;
mod rate;
mod replacement;
mod reserve;
mod revoked_keys;
mod salvage;
mod session_keys;
mod triage;
mod tunnels;
mod upkeep;
mod upstreams;
mod wake;
mod writer;

use std::sync::Arc;

use sqlx::{Connection, SqliteConnection};
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

pub use admit::{Admitted, Destination, NewParcel};
pub use backup::{back_up, restore};
pub use clock_record::ClockRecord;
pub use error::StoreError;
pub use folder::{
    DataFolder, SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY, TUNNEL_CLIENT_TOKEN, write_atomically,
};
pub use keys::KeyFile;
pub use listing::{Fullness, ListedParcel, ParcelFilter, QueueSize, QueueSizes};
pub use nodes::ListedNode;
pub use queue::{ParcelBody, ParcelId, Queue, QueuedParcel};
pub use quota::Quota;
pub use revoked_keys::RevokedKey;
pub use tunnels::TunnelToken;
pub use wake::Subscription;

use error::About;
use reserve::Reserve;
use writer::Writer;

pub struct Store {
    folder: Arc<DataFolder>,
    writer: Writer,
    reader: Mutex<Option<SqliteConnection>>,
    reserve: Arc<Reserve>,
    nodes: Arc<nodes::Mirror>,
    subscribers: Arc<wake::Subscribers>,
    pins: queue::Pins,
    damage: CancellationToken,
}

impl Store {
    /// Opens or creates the database. A damaged one is set aside, and what it holds is salvaged.
    pub async fn open(folder: Arc<DataFolder>) -> Result<Self, StoreError> {
        backup::finish_restoring(&folder).await?;
        salvage::finish(&folder)?;
        let reserve = Arc::new(Reserve::new(&folder));
        let mut is_salvaged = false;
        loop {
            match Self::try_open(&folder, &reserve).await {
                Err(StoreError::Damaged(fault)) if !is_salvaged => {
                    salvage::rebuild(&folder, &reserve, &fault).await?;
                    is_salvaged = true;
                }
                // A migration needs room, and even reading a little, for the index of the log.
                Err(StoreError::Full | StoreError::Database(_)) if reserve.release() => {}
                other => return other,
            }
        }
    }

    async fn try_open(
        folder: &Arc<DataFolder>,
        reserve: &Arc<Reserve>,
    ) -> Result<Self, StoreError> {
        let path = folder.database();
        // The database is made before the first key.
        if database::size(&path) == 0 && !KeyFile::paths(folder.path())?.is_empty() {
            folder::private_file().open(&path).about(&path)?;
            return Err(StoreError::Damaged("it is missing or empty".into()));
        }
        let mut writing = database::open(&path).await?;
        let nodes = match nodes::Mirror::load(&mut writing).await {
            Ok(nodes) => Arc::new(nodes),
            Err(error) => return Err(database::abandon(writing, error).await),
        };
        let store = Self {
            folder: folder.clone(),
            reader: Mutex::new(Some(database::open_for_reading(&path).await?)),
            writer: Writer::start(writing, reserve.clone()),
            reserve: reserve.clone(),
            nodes,
            subscribers: Arc::default(),
            pins: queue::Pins::default(),
            damage: CancellationToken::new(),
        };
        reserve.refill();
        Ok(store)
    }

    /// Waits until the database turns out to be damaged. Closing the store then repairs it.
    pub async fn damaged(&self) {
        self.damage.cancelled().await;
    }

    /// Finishes the writes that have been asked for. Later calls fail.
    pub async fn close(&self) -> Result<(), StoreError> {
        let reader = self.reader.lock().await.take();
        if let Some(reader) = reader {
            reader.close().await?;
        }
        self.writer.close().await?;
        if self.damage.is_cancelled() {
            salvage::rebuild(&self.folder, &self.reserve, "a query failed").await?;
        }
        Ok(())
    }

    /// Returns once both connections have answered. It writes nothing.
    pub async fn probe(&self) -> Result<(), StoreError> {
        sqlx::query("SELECT 1").execute(&mut *self.writer.connection().await?).await?;
        self.clock_record().await.map(drop)
    }

    async fn reader(&self) -> Result<database::Locked<'_>, StoreError> {
        database::lock(&self.reader).await
    }

    /// Every query's result passes through here, so that damage is noticed wherever it is met.
    fn noted<T>(&self, result: Result<T, impl Into<StoreError>>) -> Result<T, StoreError> {
        result.map_err(Into::into).inspect_err(|error| {
            if matches!(error, StoreError::Damaged(_)) {
                self.damage.cancel();
            }
        })
    }
}
