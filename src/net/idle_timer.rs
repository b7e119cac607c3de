//! Time-outs that count from a connection's last activity, for waits whose length cannot be worked
//! out from a size.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tokio_util::io::{InspectReader, InspectWriter};

use super::Stream;

/// A limit on the whole wait, since a peer could keep a connection busy for ever. The largest cargo
/// takes this long at 40 kbit/s.
const LONGEST_WAIT: Duration = Duration::from_secs(30 * 60);

/// Records when data last moved on a connection.
#[derive(Clone)]
pub struct IdleTimer(Arc<Mutex<Instant>>);

impl IdleTimer {
    /// Returns a timer, and `stream` wrapped so that each read or write restarts that timer.
    pub fn watch(stream: Box<dyn Stream>) -> (Self, Box<dyn Stream>) {
        let (idle_timer, stream) = Self::watch_reads(stream);
        let record_activity = idle_timer.recorder();
        (idle_timer, Box::new(InspectWriter::new(stream, record_activity)))
    }

    /// Like [`Self::watch`], but only reads restart the timer. This is for connections on which we
    /// keep writing whether or not the peer is alive.
    pub fn watch_reads(stream: Box<dyn Stream>) -> (Self, Box<dyn Stream>) {
        let idle_timer = Self(Arc::new(Mutex::new(Instant::now())));
        let record_activity = idle_timer.recorder();
        (idle_timer, Box::new(InspectReader::new(stream, record_activity)))
    }

    fn recorder(&self) -> impl Fn(&[u8]) + use<> {
        let last = self.0.clone();
        move |_| *last.lock() = Instant::now()
    }

    pub fn last_activity(&self) -> Instant {
        *self.0.lock()
    }

    /// Returns once nothing has moved for `limit`, counting from now at the earliest.
    pub async fn until_idle(&self, limit: Duration) {
        let mut deadline = Instant::now() + limit;
        while deadline > Instant::now() {
            sleep_until(deadline).await;
            deadline = *self.0.lock() + limit;
        }
    }

    /// Waits for `answer`. Returns `None` if the connection is idle for `limit` first, or if the
    /// wait reaches [`LONGEST_WAIT`].
    pub async fn wait<T>(&self, limit: Duration, answer: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            answer = tokio::time::timeout(LONGEST_WAIT, answer) => answer.ok(),
            () = self.until_idle(limit) => None,
        }
    }
}
