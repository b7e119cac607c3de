//! Collecting from the Internet gateway, on one connection for each paired key.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, interval, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{BACKOFF, TICK, Uplink};
use crate::clock::{HOUR, Timestamp};
use crate::gateway::{Cause, Credentials, Leg, VERIFIED_IN_PLACE};
use crate::net::Backoff;
use crate::poweb::client::{ClientError, Collection, PONG_INTERVAL};
use crate::poweb::link::TRY_AGAIN;
use crate::poweb::{Event, Mode};

const HANDSHAKE_REFUSED: u16 = 1003;
/// Some servers offer a parcel only once on a connection, so one that was left needs another.
/// It gets one after this long without a delivery, or else after ever longer on a busy link, so
/// that the parcels behind it are reached too.
const QUIET: Duration = Duration::from_secs(30);
const SECOND_CHANCES: Backoff = Backoff::new(QUIET, HOUR);
/// Connections that a server may end at once with 4000, in a row, before we back off.
const MAX_HASTY_RETURNS: u32 = 3;
/// So many parcels may wait for the disk together, and share its syncs.
const MAX_STORING: usize = 8;

impl Uplink {
    pub(super) async fn keep_collecting(self: &Arc<Self>) {
        let mut changes = self.gateway.trust_changes();
        let mut tasks = HashMap::new();
        loop {
            let mut earlier = std::mem::take(&mut tasks);
            for credentials in self.gateway.credentials() {
                let name = (credentials.pairing.certificate.der().to_vec(), credentials.is_current);
                let task = earlier.remove(&name).unwrap_or_else(|| {
                    let uplink = self.clone();
                    let collector = Collector {
                        uplink,
                        credentials,
                        backoff: BACKOFF,
                        second_chances: SECOND_CHANCES,
                        was_cut_off: true,
                    };
                    AbortOnDropHandle::new(tokio::spawn(collector.run()))
                });
                tasks.insert(name, task);
            }
            drop(earlier);
            // A collector never returns, so one that has ended has panicked, and so must we.
            if let Some(Err(died)) = tasks.values_mut().find_map(|task| task.now_or_never()) {
                std::panic::resume_unwind(Box::new(died.to_string()));
            }
            timeout(TICK, changes.changed()).await.ok();
        }
    }
}

struct Collector {
    uplink: Arc<Uplink>,
    credentials: Credentials,
    backoff: Backoff,
    second_chances: Backoff,
    was_cut_off: bool,
}

impl Collector {
    async fn run(mut self) {
        let mut hasty_returns = 0;
        loop {
            let started = Instant::now();
            let Err(error) = self.connect().await else { continue };
            self.was_cut_off = matches!(error, ClientError::Connection(_));
            hasty_returns = if started.elapsed() < TICK { hasty_returns + 1 } else { 0 };
            if matches!(error, ClientError::Closed(code, _) if code == u16::from(TRY_AGAIN))
                && hasty_returns <= MAX_HASTY_RETURNS
            {
                tracing::debug!("{error}");
                continue;
            }
            let is_disowned =
                matches!(error, ClientError::Closed(HANDSHAKE_REFUSED, _)) || error.is_refusal();
            if !self.credentials.is_current {
                tracing::debug!("cannot collect for an earlier key: {error}");
            } else {
                self.uplink.gateway.note_link_error(Leg::Collecting, &error, is_disowned);
                if is_disowned {
                    self.uplink.disowned.notify_one();
                }
            }
            sleep(self.backoff.next_wait()).await;
        }
    }

    /// Ends without an error only for the sake of a parcel that was left.
    async fn connect(&mut self) -> Result<(), ClientError> {
        let memory = self.uplink.gateway.memory().clone();
        let opening =
            self.uplink.client.collect(self.credentials.signer(), Mode::KeepAlive, memory);
        let mut collection = Box::pin(opening).await?;
        self.uplink.reached.notify_one();
        if std::mem::take(&mut self.was_cut_off) {
            self.uplink.lane.revive();
        }
        let connected = self.uplink.gateway.note_connected(self.credentials.pairing.node());
        let ending = self.take_parcels(&mut collection).await;
        drop(connected);
        collection.close().await;
        ending
    }

    /// It goes at the disk's pace. The socket is read while parcels are being stored, and when too
    /// many are, the server is shown life in another way, so that a slow disk does not cost the link.
    async fn take_parcels(&mut self, collection: &mut Collection) -> Result<(), ClientError> {
        let uplink = self.uplink.clone();
        let is_clock_disputed = is_disputed(uplink.gateway.now().ok(), collection.server_time);
        let (mut storing, mut pongs) = (FuturesOrdered::new(), interval(PONG_INTERVAL));
        let (mut leave_by, mut delivered_at) = (None::<Instant>, Instant::now());
        let (mut ending, mut has_large) = (None, false);
        loop {
            if leave_by.is_some_and(|limit| limit.min(delivered_at + QUIET) <= Instant::now()) {
                ending.get_or_insert(Ok(()));
            }
            if let Some(ending) = ending.take_if(|_| storing.is_empty()) {
                return ending;
            }
            // A large parcel is verified on another thread, where a later one could overtake it.
            has_large &= !storing.is_empty();
            let may_read = ending.is_none() && storing.len() < MAX_STORING && !has_large;
            tokio::select! {
                biased;
                Some((id, is_settled)) = storing.next() => {
                    delivered_at = Instant::now();
                    if is_settled {
                        // If the link has ended, the next read says how.
                        collection.acknowledge(id).await.ok();
                    } else {
                        leave_by.get_or_insert_with(|| delivered_at + self.second_chances.next_wait());
                    }
                }
                event = collection.next(), if may_read => match event {
                    Ok(Event::Delivery { id, parcel }) => {
                        self.note_life();
                        has_large = parcel.len() > VERIFIED_IN_PLACE;
                        storing.push_back(uplink.store(parcel, is_clock_disputed).map(|is_settled| (id, is_settled)));
                    }
                    Ok(Event::Ping) => {
                        self.note_life();
                        if leave_by.is_none() && storing.is_empty() {
                            uplink.gateway.clear_link_error(Leg::Storing);
                            self.second_chances.reset();
                        }
                    }
                    Ok(Event::Complete) => ending = Some(Err(ClientError::Closed(1000, "it is complete".into()))),
                    Err(error) => ending = Some(Err(error)),
                },
                _ = pongs.tick(), if !may_read => {
                    pongs.reset();
                    collection.show_life().await.ok();
                }
            }
        }
    }

    fn note_life(&mut self) {
        self.backoff.reset();
        if self.credentials.is_current {
            self.uplink.gateway.note_link_success();
            self.uplink.gateway.clear_link_error(Leg::Collecting);
        }
    }
}

impl Uplink {
    /// Returns whether the server may delete the parcel.
    async fn store(&self, parcel: Bytes, is_clock_disputed: bool) -> bool {
        let gateway = &self.gateway;
        match gateway.receive(parcel).await {
            Ok(_) => gateway.note_link_progress(Leg::Storing),
            // It may look expired only to us.
            Err(denial) if denial.cause == Cause::Invalid && is_clock_disputed => {
                let error = format!("{denial}, but our clock is hours from the Internet gateway's");
                gateway.note_link_error(Leg::Storing, &error, false);
                return false;
            }
            Err(denial) if denial.cause.is_final() => {
                tracing::info!("dropped a parcel from {}: {denial}", self.address);
                return gateway.note_dropped(&denial).await.is_ok();
            }
            Err(denial) => {
                gateway.note_link_error(Leg::Storing, &denial, false);
                return false;
            }
        }
        true
    }
}

fn is_disputed(ours: Option<Timestamp>, theirs: Option<Timestamp>) -> bool {
    ours.zip(theirs)
        .is_some_and(|(ours, theirs)| theirs.has_passed(ours) || theirs.is_to_come(ours))
}
