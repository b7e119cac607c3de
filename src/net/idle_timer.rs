//! Waiting for an answer for as long as a connection is busy, for when no size says how long.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tokio_util::io::{InspectReader, InspectWriter};

use super::Stream;

/// A peer can keep a connection busy for ever. The largest cargo takes this long at 40 kbit/s.
const LONGEST_WAIT: Duration = Duration::from_secs(30 * 60);

/// When an octet last moved.
#[derive(Clone)]
pub struct IdleTimer(Arc<Mutex<Instant>>);

impl IdleTimer {
    pub fn of(stream: Box<dyn Stream>) -> (Self, Box<dyn Stream>) {
        let (idle_timer, stream) = Self::of_reads(stream);
        let beat = idle_timer.beater();
        (idle_timer, Box::new(InspectWriter::new(stream, beat)))
    }

    /// For when we write whether or not the peer is alive.
    pub fn of_reads(stream: Box<dyn Stream>) -> (Self, Box<dyn Stream>) {
        let idle_timer = Self(Arc::new(Mutex::new(Instant::now())));
        let beat = idle_timer.beater();
        (idle_timer, Box::new(InspectReader::new(stream, beat)))
    }

    fn beater(&self) -> impl Fn(&[u8]) + use<> {
        let last = self.0.clone();
        move |_| *last.lock() = Instant::now()
    }

    pub fn last_beat(&self) -> Instant {
        *self.0.lock()
    }

    /// Returns once nothing has moved for `limit`, counting from now at the earliest.
    pub async fn silence(&self, limit: Duration) {
        let mut deadline = Instant::now() + limit;
        while deadline > Instant::now() {
            sleep_until(deadline).await;
            deadline = *self.0.lock() + limit;
        }
    }

    pub async fn wait<T>(&self, limit: Duration, answer: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            answer = tokio::time::timeout(LONGEST_WAIT, answer) => answer.ok(),
            () = self.silence(limit) => None,
        }
    }
}
