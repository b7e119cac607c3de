//! The back end on PostgreSQL, which any number of processes share as one gateway.
//!
//! `servers` finds the primary and connects to it, and `pool` runs statements there, each inside a
//! transaction and a time limit. `columns` converts values, `error` converts errors, and `schema`
//! creates and upgrades the tables. `locks` has all that keeps transactions out of each other's way.
//!
//! Each of the contract's interfaces has a file of the same name here. Their longer operations are in
//! `batch`, `admit`, `usage` and `forgetting` (storing parcels), `reading` (reading one), `purge` and
//! `leases`.
//!
//! Three tasks run beside them. `heartbeat` shows the others that this process is alive, and notices
//! when the database is away. `feed` learns what any process has changed, and `push` has it look at once.
//!
//! `backup` copies the whole gateway to and from a backup file, and wipes it.

mod admit;
mod backup;
mod batch;
mod carrying;
mod columns;
mod deauthorizations;
mod error;
mod feed;
mod forgetting;
mod heartbeat;
mod keys;
mod leases;
mod locks;
mod neighbours;
mod nodes;
mod pool;
mod purge;
mod push;
mod queues;
mod reading;
mod reports;
mod schema;
mod servers;
mod sessions;
mod shipping;
mod tunnels;
mod upkeep;
mod usage;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

pub use backup::{back_up, restore, wipe};
use batch::Batches;
use feed::Feed;
use heartbeat::Heartbeat;
use leases::SharedLeases;
use pool::{Pool, sql};
use servers::Servers;

use super::folder::{SERVER_MARK, key_files};
use super::{About, Changes, DataFolder, ParcelCounts, Store, StoreError, write_atomically};
use crate::clock::Timestamp;
use crate::config::DatabaseUrl;
use crate::files;
use crate::pki::NodeId;
use crate::secret::random_bytes;

/// Where the database is, and what this process tells the others of itself.
pub struct ServerLocation {
    pub url: DatabaseUrl,
    /// This process's `internet.address`, which all must agree on.
    pub address: String,
    pub folder: Arc<DataFolder>,
}

pub struct PostgresStore {
    pool: Arc<Pool>,
    feed: Arc<Feed>,
    heartbeat: Arc<Heartbeat>,
    leases: Arc<SharedLeases>,
    batches: Batches,
    nodes: nodes::NodeCache,
    doubted: reading::Doubted,
    largest: usage::LargestOwners,
    neighbours_seen: Mutex<HashMap<NodeId, Timestamp>>,
    write_fault: upkeep::WriteFault,
    counts: Arc<Mutex<ParcelCounts>>,
    /// Ends the tasks that run beside the store.
    closing: CancellationToken,
}

impl ServerLocation {
    /// Connects, creates or upgrades the tables, and joins the processes that are running.
    pub async fn open(&self) -> Result<PostgresStore, StoreError> {
        let pool = Arc::new(Pool::new(Servers::new(&self.url)));
        schema::migrate(&pool).await?;
        self.check_nothing_is_left_behind(&pool).await?;
        let process = i64::from_ne_bytes(random_bytes());
        let leases = SharedLeases::new(pool.clone(), process);
        let heartbeat = Heartbeat::new(pool.clone(), leases.clone(), process, self.address.clone());
        heartbeat.beat().await?;
        let (feed, counts) = (Feed::start(pool.clone()).await?, Arc::<Mutex<_>>::default());

        let closing = CancellationToken::new();
        tokio::spawn(closing.clone().run_until_cancelled_owned({
            let (heartbeat, feed, leases) = (heartbeat.clone(), feed.clone(), leases.clone());
            let pool = pool.clone();
            async move {
                tokio::join!(
                    heartbeat.keep_beating(),
                    feed.keep_following(),
                    feed.push.keep_sending(&pool),
                    feed.push.keep_listening(&pool),
                    leases.keep_releasing(),
                )
            }
        }));
        Ok(PostgresStore {
            batches: Batches::start(&pool, &feed, &counts),
            pool,
            feed,
            heartbeat,
            leases,
            nodes: nodes::NodeCache::default(),
            doubted: reading::Doubted::default(),
            largest: usage::LargestOwners::default(),
            neighbours_seen: Mutex::default(),
            write_fault: upkeep::WriteFault::default(),
            counts,
            closing,
        })
    }

    /// Setting `storage.url` moves nothing. A gateway that started on an empty database would have a
    /// new id, and would shut out every home of the one in the data folder.
    async fn check_nothing_is_left_behind(&self, pool: &Pool) -> Result<(), StoreError> {
        let mark = self.folder.path().join(SERVER_MARK);
        if files::exists(&mark).about(&mark)? {
            return Ok(());
        }
        if key_files::paths(self.folder.path())?.is_empty() || schema::holds_gateway(pool).await? {
            return write_atomically(&mark, b"");
        }
        let problem = "it holds a gateway, and the database at storage.url holds none; to move it \
            there, run `awalad backup` without that setting and `awalad restore` with it, or for a \
            new gateway set another data_dir";
        Err(StoreError::file(self.folder.path(), problem))
    }
}

impl Store for PostgresStore {
    fn changes(&self) -> &Changes {
        &self.feed.changes
    }
}

impl Drop for PostgresStore {
    fn drop(&mut self) {
        self.closing.cancel();
    }
}
