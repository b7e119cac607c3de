//! Collecting from the Internet gateway, on one connection for each paired key.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, interval, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::acks::Acks;
use super::{BACKOFF, TICK, Uplink};
use crate::clock::{HOUR, Timestamp};
use crate::gateway::{Cause, Connected, Credentials, Leg, VERIFIED_IN_PLACE};
use crate::net::Backoff;
use crate::transport::poweb::client::{ClientError, Collection, PONG_INTERVAL};
use crate::transport::poweb::link::TRY_AGAIN;
use crate::transport::poweb::{Event, Mode};

/// Before any delivery it refuses our handshake, and after one it refuses an acknowledgement.
const NOT_UNDERSTOOD: u16 = 1003;
const NORMAL: u16 = 1000;
const GOING_AWAY: u16 = 1001;
/// A hosted Internet gateway cuts every collection after 5 s, before its first ping. One that has
/// lasted this long has been accepted, and its end is no fault.
const ESTABLISHED: Duration = Duration::from_secs(3);
/// How long the link still counts as connected while the next collection is being opened.
const RECONNECTION: Duration = Duration::from_secs(5);
/// Some servers offer a parcel only once on a connection, so one that was left needs another.
/// It gets one after this long without a delivery, or else after ever longer on a busy link, so
/// that the parcels behind it are reached too.
const QUIET: Duration = Duration::from_secs(30);
const SECOND_CHANCES: Backoff = Backoff::new(QUIET, HOUR);
/// Collections that a server may end at once, in a row, before we back off.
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
                        acks: Acks::default(),
                        connected: None,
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
    acks: Acks,
    /// Kept from one collection to the next, unless there is a fault between them.
    connected: Option<Connected>,
    was_cut_off: bool,
}

/// What happened on one connection.
#[derive(Default)]
struct Round {
    /// Counted from the handshake.
    lasted: Duration,
    deliveries: u64,
    /// Whether a parcel could not be stored, and so stays at the server.
    has_left_one: bool,
    ended_within_parcel: bool,
}

/// What to do when a collection has ended.
enum Next {
    Reconnect,
    /// The link is sound, but there is no point in hurrying.
    Pause(Duration),
    BackOff,
}

impl Collector {
    async fn run(mut self) {
        let mut hasty_returns = 0;
        loop {
            let mut round = Round::default();
            let Err(error) = self.collect(&mut round).await else { continue };
            hasty_returns = if round.lasted < ESTABLISHED { hasty_returns + 1 } else { 0 };
            match self.judge(&error, &round, hasty_returns > MAX_HASTY_RETURNS) {
                Next::Reconnect => tracing::debug!("{error}"),
                Next::Pause(pause) => sleep(pause).await,
                Next::BackOff => {
                    self.note_failure(&error, &round);
                    sleep(self.backoff.next_wait()).await;
                }
            }
        }
    }

    fn judge(&mut self, error: &ClientError, round: &Round, is_too_hasty: bool) -> Next {
        let is_cut = matches!(
            error,
            ClientError::Connection(_) | ClientError::Closed(NORMAL | GOING_AWAY, _)
        );
        match error {
            ClientError::Closed(code, _) if *code == u16::from(TRY_AGAIN) && !is_too_hasty => {
                Next::Reconnect
            }
            ClientError::Closed(NOT_UNDERSTOOD, _) if round.deliveries > 0 => {
                match self.acks.slow_down() {
                    true if is_too_hasty => Next::Pause(self.backoff.next_wait()),
                    true => Next::Reconnect,
                    false => Next::BackOff,
                }
            }
            _ if is_cut && round.lasted >= ESTABLISHED => {
                self.note_routine_cut(round);
                // The server would at once send again what there is no room for.
                let pause = QUIET.saturating_sub(round.lasted);
                if round.has_left_one { Next::Pause(pause) } else { Next::Reconnect }
            }
            // The server tears the socket down as it closes, so its reason may never reach us.
            ClientError::Connection(_) if round.deliveries > 1 => {
                self.acks.space_out();
                Next::BackOff
            }
            _ => Next::BackOff,
        }
    }

    fn note_routine_cut(&mut self, round: &Round) {
        self.note_life();
        let gateway = &self.uplink.gateway;
        if round.ended_within_parcel && round.deliveries == 0 {
            let error = "the connection is cut before all of it has come";
            gateway.note_link_error(Leg::Storing, &error, false);
        } else if !round.has_left_one {
            gateway.clear_link_error(Leg::Storing);
        }
    }

    fn note_failure(&mut self, error: &ClientError, round: &Round) {
        self.connected = None;
        self.was_cut_off = matches!(error, ClientError::Connection(_) | ClientError::Silent);
        if !self.credentials.is_current {
            return tracing::debug!("cannot collect for an earlier key: {error}");
        }
        let is_disowned = error.is_refusal()
            || matches!(error, ClientError::Closed(NOT_UNDERSTOOD, _)) && round.deliveries == 0;
        self.uplink.gateway.note_link_error(Leg::Collecting, error, is_disowned);
        if is_disowned {
            self.uplink.disowned.notify_one();
        }
    }

    /// Ends without an error only for the sake of a parcel that was left.
    async fn collect(&mut self, round: &mut Round) -> Result<(), ClientError> {
        let mut collection = self.open().await?;
        self.uplink.reached.notify_one();
        if std::mem::take(&mut self.was_cut_off) {
            self.uplink.lane.revive();
        }
        self.connected = Some(self.uplink.gateway.note_connected(self.credentials.pairing.node()));
        let opened_at = Instant::now();
        let ending = self.take_parcels(&mut collection, round).await;
        (round.lasted, round.ended_within_parcel) =
            (opened_at.elapsed(), collection.is_within_parcel());
        self.acks.forget_waiting();
        collection.close().await;
        ending
    }

    async fn open(&mut self) -> Result<Collection, ClientError> {
        let (client, memory) = (&self.uplink.client, self.uplink.gateway.memory().clone());
        let mut opening =
            Box::pin(client.collect(self.credentials.signer(), Mode::KeepAlive, memory));
        if let Ok(opened) = timeout(RECONNECTION, &mut opening).await {
            return opened;
        }
        self.connected = None;
        opening.await
    }

    /// It goes at the disk's pace. The socket is read while parcels are being stored, and when too
    /// many are, the server is shown life in another way, so that a slow disk does not cost the link.
    async fn take_parcels(
        &mut self,
        collection: &mut Collection,
        round: &mut Round,
    ) -> Result<(), ClientError> {
        let uplink = self.uplink.clone();
        let is_clock_disputed = is_disputed(uplink.gateway.now().ok(), collection.server_time);
        let (mut storing, mut pongs) = (FuturesOrdered::new(), interval(PONG_INTERVAL));
        let (mut leave_by, mut delivered_at) = (None::<Instant>, Instant::now());
        let (mut ending, mut has_large) = (None, false);
        loop {
            if leave_by.is_some_and(|limit| limit.min(delivered_at + QUIET) <= Instant::now()) {
                ending.get_or_insert(Ok(()));
            }
            // Acknowledgements are worth waiting for only while the server can still take them.
            let is_done = |ending: &mut Result<_, _>| {
                storing.is_empty() && (ending.is_err() || self.acks.is_empty())
            };
            if let Some(ending) = ending.take_if(is_done) {
                return ending;
            }
            // A large parcel is verified on another thread, where a later one could overtake it.
            has_large &= !storing.is_empty();
            let may_read = ending.is_none()
                && storing.len() < MAX_STORING
                && !has_large
                && !self.acks.is_full();
            tokio::select! {
                biased;
                // If the link has ended, the next read says how.
                Some(id) = self.acks.next() => drop(collection.acknowledge(id).await),
                Some((id, is_settled)) = storing.next() => {
                    delivered_at = Instant::now();
                    if is_settled {
                        self.acks.push(id);
                    } else {
                        round.has_left_one = true;
                        leave_by.get_or_insert_with(|| delivered_at + self.second_chances.next_wait());
                    }
                }
                event = collection.next(), if may_read => match event {
                    Ok(Event::Delivery { id, parcel }) => {
                        self.note_life();
                        round.deliveries += 1;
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
                    Ok(Event::Complete) => ending = Some(Err(ClientError::Closed(NORMAL, "it is complete".into()))),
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
