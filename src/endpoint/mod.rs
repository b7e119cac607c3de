//! The built-in Awala endpoint: accounts, their contacts and their messages.
//!
//! Each account is an ordinary node of the gateway. The methods of [`Endpoint`] are the operations that
//! the commands, the HTTP API and the web app share, and `views` has what they take and give. They are in
//! `accounts`, `sealing`, `sign_in`, `contacts`, `invitations`, `compose`, `history`, `conversations`
//! and `ping`.
//!
//! Three loops do the rest, side by side:
//!
//! - `sender` feeds the gateway's queue. `queueing` makes each parcel, `departures` finds out what has
//!   become of it, and `outbox` says what that means for its message.
//! - `receiver` collects from the gateway. `intake` opens each parcel, and `assembly` stores its message.
//! - `upkeep` deletes what has expired, and checks the database.
//!
//! Beneath them, `authorizations` keeps accounts registered and contacts authorized, and `channel`
//! chooses the route and the session keys for a parcel. `records` is the database, `content` the files,
//! `vault` their encryption, and `wire` the formats.
//!
//! The gateway's store and our database share no transaction, so every hand-over is safe to repeat. A
//! message is stored before its parcel is acknowledged, and a parcel is recorded before it is queued.

mod accounts;
mod assembly;
mod authorizations;
mod channel;
mod compose;
mod contacts;
mod content;
mod conversations;
mod departures;
mod error;
mod health;
mod history;
mod intake;
mod invitations;
mod names;
mod outbox;
mod ping;
mod queueing;
mod receiver;
mod records;
mod sealing;
mod sender;
mod sign_in;
mod space;
mod upkeep;
mod vault;
mod views;
pub mod wire;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, Notify};

pub use compose::Upload;
pub use error::{EndpointError, ErrorKind, Result};
pub use history::Content;
pub use sealing::Access;
pub use views::*;

use crate::clock::Timestamp;
use crate::gateway::{Gateway, Warning};
use crate::pki::{Hash, PrivateKey};
use crate::store::DataFolder;
use health::{Health, Task};
use ping::PendingPings;
use records::Records;
use sender::SenderState;

/// How often the loops look at the clock. No timer can wait for a date, since the clock may jump.
const TICK: Duration = Duration::from_secs(5);
const PARSED_KEYS: NonZeroUsize = NonZeroUsize::new(16).unwrap();

pub struct Endpoint {
    gateway: Arc<Gateway>,
    records: Records,
    max_size: Mutex<u64>,
    health: Mutex<Health>,
    /// Reading an RSA key costs as much as a signature, so the latest are kept, by their digests.
    parsed_keys: Mutex<LruCache<[u8; 32], Arc<PrivateKey>>>,
    pings: PendingPings,
    /// Whoever hands parcels to the gateway holds this, and takes it before the database.
    sender: AsyncMutex<SenderState>,
    /// Held while an account registers, and taken before the database.
    registering: AsyncMutex<()>,
    /// Held while a passphrase is checked, since a router has memory for only one check.
    checking_passphrase: Arc<AsyncMutex<()>>,
    /// Held while files are erased.
    erasing: AsyncMutex<()>,
    /// Notified when there may be something to send.
    wake_sender: Notify,
    /// Notified when the accounts, their registrations or their blocked contacts have changed.
    restart_receiver: Notify,
}

impl Endpoint {
    /// Does no I/O. The endpoint opens its database when it first needs to.
    pub fn new(gateway: Arc<Gateway>, folder: Arc<DataFolder>, max_size: u64) -> Arc<Self> {
        Arc::new(Self {
            gateway,
            records: Records::new(folder),
            max_size: max_size.into(),
            health: Mutex::default(),
            parsed_keys: LruCache::sparse(PARSED_KEYS).into(),
            pings: PendingPings::default(),
            sender: AsyncMutex::default(),
            registering: AsyncMutex::default(),
            checking_passphrase: Arc::default(),
            erasing: AsyncMutex::default(),
            wake_sender: Notify::new(),
            restart_receiver: Notify::new(),
        })
    }

    /// Receives, sends and renews for ever. Until there is an account, it only waits for one.
    pub async fn run(self: Arc<Self>) {
        loop {
            match self.record_outcome(Task::Checking, self.records.exist()) {
                Some(true) => break,
                Some(false) => self.wake_sender.notified().await,
                None => tokio::time::sleep(TICK).await,
            }
        }
        // The box keeps the loops' memory from being taken before they start.
        Box::pin(async {
            tokio::join!(self.keep_sending(), self.keep_receiving(), self.keep_tidy())
        })
        .await;
    }

    /// Closes the database. Call it before the gateway's store is closed.
    pub async fn close(&self) {
        self.records.close().await;
    }

    pub fn set_max_size(&self, max_size: u64) {
        *self.max_size.lock() = max_size;
    }

    /// Absent while there is no account. It reads only memory, as does [`Self::warnings`].
    pub fn status(&self) -> Option<EndpointStatus> {
        Some(self.health.lock().status).filter(|status| status.accounts > 0)
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let (max_size, share) = (*self.max_size.lock(), self.gateway.built_in.share());
        self.health.lock().warnings(max_size, share).into_iter().map(Warning::OfEndpoint).collect()
    }

    fn now(&self) -> Result<Timestamp> {
        Ok(self.gateway.time.now()?)
    }

    async fn private_key(&self, pkcs8: &[u8]) -> Result<Arc<PrivateKey>> {
        let digest = Hash::sha256([pkcs8]);
        if let Some(key) = self.parsed_keys.lock().get(&digest) {
            return Ok(key.clone());
        }
        let pkcs8 = zeroize::Zeroizing::new(pkcs8.to_vec());
        let damaged = |_| ErrorKind::Failed.because("a stored key is damaged; restore a backup");
        let key =
            Arc::new(blocking(move || PrivateKey::from_pkcs8(&pkcs8).map_err(damaged)).await?);
        self.parsed_keys.lock().put(digest, key.clone());
        Ok(key)
    }
}

/// Runs work that computes or waits for the disk on another thread, where it delays no connection.
async fn blocking<T: Send + 'static, E: Into<EndpointError> + Send + 'static>(
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T> {
    let finished = tokio::task::spawn_blocking(work).await;
    finished
        .map_err(|_| ErrorKind::Failed.because("a computation was interrupted"))?
        .map_err(Into::into)
}

/// The same, for work that cannot fail.
async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    blocking(move || Result::<T>::Ok(work())).await
}

#[cfg(test)]
mod tests;
