//! The limits on requests that stay open and on large bodies, which the API and the web app share.

use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use tokio::time::timeout;

use crate::endpoint::{Access, ErrorKind};
use crate::memory::{Slot, Slots};
use crate::net::{Problem, Tasks, UploadError};

/// How many event streams, open pages, waiting listings and pings there may be. They may take only
/// some of the connections, so that they cannot keep other requests out. One account may have half.
const MAX_WAITS: usize = 32;
/// How many large bodies are read at once, since each takes memory. One account may have half.
const MAX_UPLOADS: usize = 6;
/// How long a large body waits for its turn before it is refused.
const MAX_WAIT_FOR_TURN: Duration = Duration::from_secs(30);

/// It is given up when it is dropped.
pub(super) type Place = Slot<i64>;

pub(super) struct Places {
    pub tasks: Tasks,
    waits: Arc<Slots<i64>>,
    uploads: Arc<Slots<i64>>,
}

impl Places {
    pub fn new(tasks: Tasks) -> Arc<Self> {
        let [waits, uploads] = [MAX_WAITS, MAX_UPLOADS].map(|most| Slots::new(most, most / 2));
        Arc::new(Self { tasks, waits, uploads })
    }

    /// Takes one of the places for requests that stay open, or refuses if there is none.
    pub fn to_wait(&self, access: &Access) -> Result<Place, Problem> {
        self.waits.try_take(Some(access.account_number())).ok_or_else(|| {
            let reason = "too many event streams and waiting requests are open; close one first";
            Problem::new(StatusCode::TOO_MANY_REQUESTS, reason)
        })
    }

    /// Waits for a turn to read a large body.
    pub async fn to_upload(&self, access: &Access) -> Result<Place, Problem> {
        let turn = timeout(MAX_WAIT_FOR_TURN, self.uploads.take(access.account_number(), 1));
        Ok(self.unless_stopping(turn).await?.or(Err(UploadError::Busy))?)
    }

    /// Ends a wait early, so that it does not hold up a shutdown.
    pub async fn unless_stopping<T>(&self, wait: impl Future<Output = T>) -> Result<T, Problem> {
        let outcome = self.tasks.stopping.run_until_cancelled(wait).await;
        Ok(outcome.ok_or_else(|| ErrorKind::Unavailable.because("the gateway is stopping"))?)
    }

    /// Does `work` in a task of its own. A request's future is dropped if its client goes, which must
    /// not stop a change half way.
    pub async fn to_the_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Problem> {
        let died = |_| ErrorKind::Failed.because("the task that was handling the request died");
        Ok(self.tasks.tracker.spawn(work).await.map_err(died)?)
    }
}
