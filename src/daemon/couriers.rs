//! Starting syncs: on command, or when a courier appears. Only one runs at a time.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::net::TcpStream;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, timeout};

use super::control::{Channel, SyncStep, SyncTarget};
use super::monitor::Monitor;
use super::outgoing::Outgoing;
use super::words::tally_in_words;
use crate::clock::HOUR;
use crate::config::Authority;
use crate::net::{Backoff, Trust};
use crate::transport::courier::{
    Order, Progress, Reply, Stick, SyncError, find_courier, sync_with_courier, sync_with_stick,
};

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// So that a weak signal does not look like a courier who leaves and comes back.
const MISSES_TO_LEAVE: u32 = 3;
/// So that a stick that hangs, or a command that is suspended, does not block every later sync.
const ORDER_TIMEOUT: Duration = Duration::from_secs(600);
const RETRIES: Backoff = Backoff::new(PROBE_INTERVAL, HOUR);

pub(super) struct Couriers {
    monitor: Arc<Monitor>,
    settings: watch::Receiver<Outgoing>,
    syncing: Mutex<()>,
}

impl Couriers {
    pub fn new(monitor: Arc<Monitor>, settings: watch::Receiver<Outgoing>) -> Arc<Self> {
        Arc::new(Self { monitor, settings, syncing: Mutex::new(()) })
    }

    /// The sync ends if the command does.
    pub async fn sync_for(&self, command: &mut Channel, target: SyncTarget) {
        let progress = Progress::default();
        let synced = match target {
            SyncTarget::Stick => {
                let mut stick = RemoteStick { command, progress: &progress };
                self.alone(&progress, sync_with_stick(&self.monitor.gateway, &mut stick, &progress))
                    .await
            }
            SyncTarget::Courier(address) => {
                let mut changes = progress.subscribe();
                let mut sync = Box::pin(self.alone(&progress, self.call(address, &progress)));
                loop {
                    tokio::select! {
                        synced = &mut sync => break synced,
                        () = command.closed() => return,
                        _ = changes.changed() => {}
                    }
                    let summary = *progress.borrow();
                    tell(command, SyncStep::Progress(summary)).await.ok();
                }
            }
        };
        let (summary, error) = (*progress.borrow(), synced.err().map(|error| error.0));
        tell(command, SyncStep::Done { summary, error }).await.ok();
    }

    /// Syncs once each time that a courier appears, if the settings say so.
    pub async fn watch(self: Arc<Self>) {
        let (mut settings, mut retries) = (self.settings.clone(), RETRIES);
        // No sync is due while the courier that has been served stays.
        let (mut due_at, mut misses) = (Some(Instant::now()), 0);
        while let Ok(address) = settings
            .wait_for(|now| now.courier.auto_sync)
            .await
            .map(|now| now.courier.address.clone())
        {
            if is_listening(address).await {
                misses = 0;
                if due_at.is_some_and(|time| time <= Instant::now()) {
                    let progress = Progress::default();
                    let synced = self.alone(&progress, self.call(None, &progress)).await;
                    due_at = synced.is_err().then(|| Instant::now() + retries.next_wait());
                }
            } else if misses + 1 == MISSES_TO_LEAVE {
                (due_at, retries) = (Some(Instant::now()), RETRIES);
            } else {
                misses += 1;
            }
            sleep(PROBE_INTERVAL).await;
        }
    }

    async fn call(&self, address: Option<Authority>, progress: &Progress) -> Result<(), SyncError> {
        let gateway = &self.monitor.gateway;
        if gateway.is_internet_gateway() {
            return Err(SyncError(
                "couriers call an Internet gateway; for a stick, add --dir".into(),
            ));
        }
        let settings = self.settings.borrow().clone();
        let address = find_courier(address.or(settings.courier.address))?;
        Box::pin(sync_with_courier(gateway, &address, Trust::Public(&settings.roots), progress))
            .await
    }

    async fn alone(
        &self,
        progress: &Progress,
        sync: impl Future<Output = Result<(), SyncError>>,
    ) -> Result<(), SyncError> {
        let busy = |_| SyncError("another sync is running; try again when it is over".into());
        let _syncing = self.syncing.try_lock().map_err(busy)?;
        let synced = Box::pin(sync).await;
        let summary = *progress.borrow();
        let [came, went] = [summary.received, summary.sent].map(tally_in_words);
        match &synced {
            Ok(()) => {
                self.monitor.note_courier_sync();
                tracing::info!("synced with a courier. In: {came}. Out: {went}.");
            }
            Err(error) => tracing::warn!(%came, %went, "a sync failed: {:?}", error.0),
        }
        synced
    }
}

async fn is_listening(address: Option<Authority>) -> bool {
    let Ok(Authority { host, port }) = find_courier(address) else { return false };
    timeout(PROBE_TIMEOUT, TcpStream::connect((host, port)))
        .await
        .is_ok_and(|socket| socket.is_ok())
}

async fn tell(command: &mut Channel, step: SyncStep) -> std::io::Result<()> {
    command.send(&Ok::<_, String>(step)).await
}

/// A stick that the command at the other end has open.
struct RemoteStick<'a> {
    command: &'a mut Channel,
    progress: &'a Progress,
}

impl Stick for RemoteStick<'_> {
    async fn obey(&mut self, order: Order, content: Bytes) -> Result<(Reply, Bytes), SyncError> {
        let summary = *self.progress.borrow();
        let exchange = async {
            tell(self.command, SyncStep::Progress(summary)).await?;
            tell(self.command, SyncStep::Order(order)).await?;
            self.command.send_content(&content).await?;
            drop(content);
            let reply: Result<Reply, String> = self.command.receive().await?;
            std::io::Result::Ok((reply, self.command.receive_content().await?))
        };
        let gone = |error| SyncError(format!("the command has gone: {error}"));
        let answer = timeout(ORDER_TIMEOUT, exchange).await.unwrap_or_else(|late| Err(late.into()));
        let (reply, content) = answer.map_err(gone)?;
        Ok((reply.map_err(SyncError)?, content))
    }
}
