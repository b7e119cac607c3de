//! Starts syncs with couriers and USB sticks, when an operator asks or when a courier appears on
//! the network. Only one sync runs at a time. `transport::courier` does the exchange itself.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, stream};
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, timeout};

use super::format;
use crate::clock::HOUR;
use crate::config::Authority;
use crate::gateway::Gateway;
use crate::net::{Backoff, Trust};
use crate::transport::courier::{
    Progress, Stick, Summary, SyncError, find_courier, sync_with_courier, sync_with_stick,
};

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// A courier counts as gone after this many failed probes in a row, so that a weak signal does not
/// look like a courier who leaves and comes back.
const MISSES_TO_LEAVE: u32 = 3;
/// The waits between automatic syncs that fail while the courier stays in reach.
const RETRIES: Backoff = Backoff::new(PROBE_INTERVAL, HOUR);

/// The settings that syncs depend on.
#[derive(Clone)]
pub struct CourierSettings {
    /// Where the courier is. With `None`, it is looked for at the default route.
    pub address: Option<Authority>,
    /// Whether a sync starts by itself when a courier appears.
    pub auto_sync: bool,
    /// The TLS roots that are trusted beside the public ones.
    pub roots: Vec<CertificateDer<'static>>,
}

/// What a sync with a courier reports while it runs.
#[derive(Serialize, Deserialize)]
pub enum SyncEvent {
    /// The totals so far.
    Progress(Summary),
    Done(SyncOutcome),
}

/// How a sync ended. One that failed may still have moved some cargo.
#[derive(Serialize, Deserialize)]
pub struct SyncOutcome {
    pub summary: Summary,
    pub error: Option<String>,
}

pub struct CourierSyncs {
    gateway: Arc<Gateway>,
    settings: watch::Sender<CourierSettings>,
    /// Locked for as long as a sync runs.
    running: Mutex<()>,
}

impl CourierSyncs {
    pub fn new(gateway: Arc<Gateway>, settings: CourierSettings) -> Arc<Self> {
        let settings = watch::Sender::new(settings);
        Arc::new(Self { gateway, settings, running: Mutex::new(()) })
    }

    /// A sync that is running keeps the settings that it started with.
    pub fn set_settings(&self, settings: CourierSettings) {
        self.settings.send_replace(settings);
    }

    /// Probes for a courier while `courier.auto_sync` is on, and syncs once for each visit.
    pub async fn watch_for_couriers(self: Arc<Self>) {
        let (mut settings, mut retries) = (self.settings.subscribe(), RETRIES);
        // After a successful sync, `due_at` is `None` until that courier has left.
        let (mut due_at, mut misses) = (Some(Instant::now()), 0);
        while let Ok(address) =
            settings.wait_for(|now| now.auto_sync).await.map(|now| now.address.clone())
        {
            if is_listening(address).await {
                misses = 0;
                if due_at.is_some_and(|time| time <= Instant::now()) {
                    let outcome = self.sync_with_courier(None, &Progress::default()).await;
                    due_at = outcome.error.map(|_| Instant::now() + retries.next_wait());
                }
            } else if misses + 1 == MISSES_TO_LEAVE {
                (due_at, retries) = (Some(Instant::now()), RETRIES);
            } else {
                misses += 1;
            }
            sleep(PROBE_INTERVAL).await;
        }
    }

    /// Syncs with a courier for as long as the stream is read. The stream yields the totals each
    /// time that they change, and then the outcome.
    pub(super) fn sync_and_report(
        &self,
        address: Option<Authority>,
    ) -> impl Stream<Item = SyncEvent> + Send {
        let progress = Progress::default();
        let changes = progress.subscribe();
        let sync = Box::pin(async move { self.sync_with_courier(address, &progress).await });
        stream::unfold(Some((sync, changes)), |unfinished| async move {
            let (mut sync, mut changes) = unfinished?;
            tokio::select! {
                outcome = &mut sync => Some((SyncEvent::Done(outcome), None)),
                Ok(()) = changes.changed() => {
                    let summary = *changes.borrow();
                    Some((SyncEvent::Progress(summary), Some((sync, changes))))
                }
            }
        })
    }

    pub(super) async fn sync_with_stick(
        &self,
        stick: &mut impl Stick,
        progress: &Progress,
    ) -> SyncOutcome {
        self.run_exclusively(sync_with_stick(&self.gateway, stick, progress), progress).await
    }

    async fn sync_with_courier(
        &self,
        address: Option<Authority>,
        progress: &Progress,
    ) -> SyncOutcome {
        self.run_exclusively(self.call_courier(address, progress), progress).await
    }

    async fn call_courier(
        &self,
        address: Option<Authority>,
        progress: &Progress,
    ) -> Result<(), SyncError> {
        if self.gateway.policy().role.internet().is_some() {
            return Err(SyncError(
                "couriers call an Internet gateway; for a stick, add --dir".into(),
            ));
        }
        let settings = self.settings.borrow().clone();
        let address = find_courier(address.or(settings.address))?;
        let trust = Trust::Public(&settings.roots);
        Box::pin(sync_with_courier(&self.gateway, &address, trust, progress)).await
    }

    /// Runs `sync` unless another sync is running, and logs how it ended.
    async fn run_exclusively(
        &self,
        sync: impl Future<Output = Result<(), SyncError>>,
        progress: &Progress,
    ) -> SyncOutcome {
        let Ok(_running) = self.running.try_lock() else {
            let error = Some("another sync is running; try again when it is over".into());
            return SyncOutcome { summary: Summary::default(), error };
        };
        let error = Box::pin(sync).await.err().map(|error| error.0);
        let summary = *progress.borrow();
        let [came, went] = [summary.received, summary.sent].map(format::cargo_counts);
        match &error {
            None => {
                // The sync has succeeded even if this fails, and the status then tells of the disk.
                self.gateway.health.note_courier_sync().await.ok();
                tracing::info!("synced with a courier. In: {came}. Out: {went}.");
            }
            Some(error) => tracing::warn!(%came, %went, "a sync failed: {error:?}"),
        }
        SyncOutcome { summary, error }
    }
}

/// Whether anything accepts a TCP connection where the courier should be.
async fn is_listening(address: Option<Authority>) -> bool {
    let Ok(Authority { host, port }) = find_courier(address) else { return false };
    timeout(PROBE_TIMEOUT, TcpStream::connect((host, port)))
        .await
        .is_ok_and(|socket| socket.is_ok())
}
