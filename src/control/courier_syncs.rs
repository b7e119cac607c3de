//! Starts syncs with couriers and USB sticks, when an operator asks or when a courier appears on
//! the network. Only one sync runs at a time, but a carrier may forward beside it.
//! `transport::courier` does the exchange itself.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, Stream, stream};
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, timeout};

use super::format;
use crate::clock::HOUR;
use crate::config::{Authority, Network};
use crate::gateway::Gateway;
use crate::net::{Backoff, Dialer, NetError, Resolver, Trust, Use};
use crate::transport::courier::{
    Forwarder, Handover, Progress, Stick, StickOptions, Summary, SyncError, find_courier,
    sync_with_courier, sync_with_stick,
};

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// A courier counts as gone after this many failed probes in a row, so that a weak signal does not
/// look like a courier who leaves and comes back.
const MISSES_TO_LEAVE: u32 = 3;
/// The waits between automatic syncs that fail while the courier stays in reach.
const RETRIES: Backoff = Backoff::new(PROBE_INTERVAL, HOUR);
/// A carrier never leaves, so it is visited this often for as long as it is in reach.
const CARRIER_INTERVAL: Duration = HOUR;

/// The settings that syncs depend on.
#[derive(Clone, PartialEq)]
pub struct CourierSettings {
    /// Where the courier is. With `None`, it is looked for at the default route.
    pub address: Option<Authority>,
    /// Whether a sync starts by itself when a courier appears.
    pub auto_sync: bool,
    /// The TLS roots that are trusted beside the public ones.
    pub roots: Vec<CertificateDer<'static>>,
    /// The rest is for a carrier, which reaches Internet gateways as any outgoing connection does.
    pub network: Network,
    pub upstream: Option<String>,
    pub allow_private_targets: bool,
}

impl CourierSettings {
    pub fn forwarder(&self, gateway: Arc<Gateway>) -> Result<Forwarder, NetError> {
        let dialer = |purpose| {
            Dialer::new(Some(Trust::Public(&self.roots)), purpose, self.network.proxy.clone())
        };
        Ok(Forwarder {
            gateway,
            resolver: Resolver::new(dialer(Use::Http1)?, self.network.resolvers.clone()).into(),
            dialer: dialer(Use::Cogrpc)?,
            upstream: self.upstream.clone(),
            allow_private: self.allow_private_targets,
        })
    }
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
        let mut trust = self.gateway.trust_changes();
        // After a successful sync with a phone, `due_at` is `None` until it has left.
        let (mut due_at, mut misses, mut handover) = (Some(Instant::now()), 0, None);
        while let Ok(address) =
            settings.wait_for(|now| now.auto_sync).await.map(|now| now.address.clone())
        {
            if is_listening(address).await {
                misses = 0;
                if due_at.is_some_and(|time| time <= Instant::now()) {
                    // A revoked key, or a neighbour that has been removed, changes what must leave.
                    if trust.borrow_and_update().has_changed() {
                        handover = None;
                    }
                    let progress = Progress::default();
                    let sync = self.call_courier(None, &mut handover, &progress);
                    let wait = match self.run_exclusively(sync, &progress).await.error {
                        Some(_) => Some(retries.next_wait()),
                        None => handover.map(|_| CARRIER_INTERVAL).inspect(|_| retries.reset()),
                    };
                    due_at = wait.map(|wait| Instant::now() + wait);
                }
            } else if misses + 1 == MISSES_TO_LEAVE {
                (due_at, retries, handover) = (Some(Instant::now()), RETRIES, None);
            } else {
                misses += 1;
            }
            sleep(PROBE_INTERVAL).await;
        }
    }

    /// Syncs with a courier for as long as the stream is read.
    pub(super) fn sync_and_report(
        &self,
        address: Option<Authority>,
    ) -> impl Stream<Item = SyncEvent> + Send {
        report(move |progress| async move {
            self.run_exclusively(self.call_courier(address, &mut None, &progress), &progress).await
        })
    }

    /// Forwards what is carried, for as long as the stream is read.
    pub(super) fn forward_and_report(
        &self,
        address: Option<Authority>,
        domain: Option<String>,
    ) -> impl Stream<Item = SyncEvent> + Send {
        report(move |progress| async move {
            let forwarder = self.settings.borrow().forwarder(self.gateway.clone());
            let forward = async { forwarder?.forward(address, domain, &progress).await };
            let error = forward.await.err().map(|error| error.0);
            SyncOutcome { summary: *progress.borrow(), error }
        })
    }

    pub(super) async fn sync_with_stick(
        &self,
        stick: &mut impl Stick,
        options: &StickOptions,
        progress: &Progress,
    ) -> SyncOutcome {
        self.run_exclusively(sync_with_stick(&self.gateway, stick, options, progress), progress)
            .await
    }

    /// `handover` is that of the last sync with this courier, and is replaced by that of this one.
    async fn call_courier(
        &self,
        address: Option<Authority>,
        handover: &mut Option<Handover>,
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
        Box::pin(sync_with_courier(&self.gateway, &address, trust, handover, progress)).await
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

/// Runs a sync for as long as the stream is read. The stream yields the totals each time that they
/// change, and then the outcome.
fn report<'a, F: Future<Output = SyncOutcome> + Send + 'a>(
    start: impl FnOnce(Progress) -> F,
) -> impl Stream<Item = SyncEvent> + Send + 'a {
    let progress = Progress::default();
    let changes = progress.subscribe();
    stream::unfold(Some((start(progress).boxed(), changes)), |unfinished| async move {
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

/// Whether anything accepts a TCP connection where the courier should be.
async fn is_listening(address: Option<Authority>) -> bool {
    let Ok(Authority { host, port }) = find_courier(address) else { return false };
    timeout(PROBE_TIMEOUT, TcpStream::connect((host, port)))
        .await
        .is_ok_and(|socket| socket.is_ok())
}
