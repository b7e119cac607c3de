//! Telling every process at once that it is worth looking for new parcels, with LISTEN and NOTIFY.
//!
//! A notification says nothing more, so one that is lost costs only the wait for the next poll. It is
//! sent after the commit and stands for all that were made meanwhile, because a NOTIFY inside a
//! transaction holds a lock on the whole server until that transaction is on disk.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::{Pool, sql};
use crate::clock::MINUTE;
use crate::net::Backoff;

const CHANNEL: &str = "awalad";
/// The least time between two notifications, and between two looks that they cause.
pub(super) const MIN_GAP: Duration = Duration::from_millis(25);
/// After this much silence, a listener checks that it still hears.
const SILENCE: Duration = Duration::from_secs(20);
const ECHO_TIMEOUT: Duration = Duration::from_secs(5);
/// Behind a pooler listening never works, so the attempts become rare.
const RETRIES: Backoff = Backoff::new(Duration::from_millis(250), MINUTE.saturating_mul(10));

#[derive(Default)]
pub(super) struct Push {
    to_send: Notify,
    pub received: Notify,
    is_working: AtomicBool,
}

impl Push {
    /// Call it after committing a parcel that a node may be waiting for, at any process.
    pub fn send(&self) {
        self.received.notify_one();
        self.to_send.notify_one();
    }

    pub fn is_working(&self) -> bool {
        self.is_working.load(Ordering::Relaxed)
    }

    pub async fn keep_sending(&self, pool: &Pool) {
        loop {
            self.to_send.notified().await;
            let notify = "SELECT set_config('synchronous_commit', 'off', true), pg_notify($1, '')";
            pool.execute(sql!(notify, CHANNEL)).await.ok();
            sleep(MIN_GAP).await;
        }
    }

    pub async fn keep_listening(&self, pool: &Pool) {
        let mut backoff = RETRIES;
        loop {
            if pool.outage().is_none() {
                self.listen(pool).await;
            }
            if self.is_working.swap(false, Ordering::Relaxed) || pool.outage().is_some() {
                backoff.reset();
            }
            sleep(backoff.next_wait()).await;
        }
    }

    /// Returns when the connection fails, or does not hear our own notification. A pooler in
    /// transaction mode takes LISTEN without complaint, and then passes nothing on.
    async fn listen(&self, pool: &Pool) -> Option<()> {
        let own = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        let own = own.connect_lazy_with(pool.servers.current());
        let connect = async {
            let mut listener = PgListener::connect_with(&own).await?;
            listener.eager_reconnect(false);
            listener.listen(CHANNEL).await.map(|()| listener)
        };
        let mut listener = timeout(ECHO_TIMEOUT, connect).await.ok()?.ok()?;
        loop {
            self.to_send.notify_one();
            let mut heard = timeout(ECHO_TIMEOUT, listener.try_recv()).await.ok();
            heard.as_ref()?;
            while let Some(notification) = heard {
                notification.ok()??;
                self.is_working.store(true, Ordering::Relaxed);
                self.received.notify_one();
                heard = timeout(SILENCE, listener.try_recv()).await.ok();
            }
        }
    }
}
