//! The link to one neighbour: its connections, and dialling for those that it lacks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::connection::{self, Outgoing};
use super::{handshake, receiving};
use crate::clock::MINUTE;
use crate::config::Authority;
use crate::gateway::Gateway;
use crate::message::Flow;
use crate::net::{Backoff, NetError, Stream, Uploads, first_to_connect};
use crate::pki::NodeId;

/// The waits between calls to a neighbour that is away. Such a call costs next to nothing.
const REDIAL: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(10));
/// The waits between calls that are answered and then fail, each of which costs us a signature.
const AFTER_REFUSAL: Backoff = Backoff::new(Duration::from_secs(1), MINUTE);
/// Nothing cuts a wait shorter than this.
const SHORTEST_WAIT: Duration = Duration::from_millis(250);
/// A connection that has lasted this long is dialled again at once when it ends.
const STEADY: Duration = Duration::from_secs(10);
/// Both ends may dial at the same moment. Beyond that, a new connection ends the oldest.
const MAX_EACH_WAY: usize = 2;
/// How many of the addresses that mDNS has given are kept.
const MAX_FOUND: usize = 4;

pub(super) struct Link {
    pub gateway: Arc<Gateway>,
    pub uploads: Arc<Uploads>,
    pub anchor: NodeId,
    pub state: watch::Sender<LinkState>,
    /// Notified when the neighbour has passed something on, and so wants to hear what we carry.
    pub offer_wanted: Notify,
}

/// Each list has its newest last.
#[derive(Default)]
pub(super) struct LinkState {
    pub outgoing: Vec<Outgoing>,
    /// Cancelling one of these ends its connection.
    incoming: Vec<CancellationToken>,
    /// Where mDNS has said that the neighbour listens.
    found: Vec<Authority>,
}

/// Which way the parcels go on a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Out,
    In,
}

impl LinkState {
    fn has(&self, direction: Direction) -> bool {
        match direction {
            Direction::Out => !self.outgoing.is_empty(),
            Direction::In => !self.incoming.is_empty(),
        }
    }

    fn drop_closed(&mut self) {
        let surplus = |count: usize| count.saturating_sub(MAX_EACH_WAY);
        self.outgoing.drain(..surplus(self.outgoing.len())).for_each(|it| it.closed.cancel());
        self.incoming.drain(..surplus(self.incoming.len())).for_each(|closed| closed.cancel());
        self.outgoing.retain(|it| !it.closed.is_cancelled());
        self.incoming.retain(|closed| !closed.is_cancelled());
    }
}

/// A call that has not got through.
struct Missed {
    was_answered: bool,
}

/// Takes a connection off its link's list when it is dropped.
struct Listed<'a> {
    link: &'a Link,
    closed: CancellationToken,
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.closed.cancel();
        self.link.state.send_modify(LinkState::drop_closed);
    }
}

impl Link {
    pub fn new(gateway: Arc<Gateway>, uploads: Arc<Uploads>, anchor: NodeId) -> Arc<Self> {
        let (state, offer_wanted) = Default::default();
        Arc::new(Self { gateway, uploads, anchor, state, offer_wanted })
    }

    /// Dials, sends and shares for as long as the home is a neighbour.
    pub async fn run(self: Arc<Self>) {
        tokio::select! {
            () = self.keep_dialling(Direction::Out) => {}
            () = self.keep_dialling(Direction::In) => {}
            () = self.work_while_connected() => {}
            () = self.until(|| self.is_gone()) => {}
        }
    }

    /// The connection to send on. An older one may be to a neighbour that has restarted since.
    pub fn newest(&self) -> Option<Outgoing> {
        self.state.borrow().outgoing.last().cloned()
    }

    pub fn note_found(&self, address: Authority) {
        self.state.send_if_modified(|LinkState { found, .. }| {
            let was_known = found.extract_if(.., |known| *known == address).count() > 0;
            found.push(address);
            found.drain(..found.len().saturating_sub(MAX_FOUND));
            !was_known
        });
    }

    /// Uses a connection until it ends. It also ends once our key is no longer `own_key`, so that the
    /// next handshake shows the neighbour our new card.
    pub async fn use_connection(
        self: &Arc<Self>,
        stream: Box<dyn Stream>,
        direction: Direction,
        own_key: NodeId,
    ) {
        let is_outdated =
            || self.is_gone() || self.gateway.keyring.current_key().key.id() != own_key;
        tokio::select! {
            () = self.exchange_on(stream, direction) => {}
            () = self.until(is_outdated) => {}
        }
    }

    async fn exchange_on(self: &Arc<Self>, stream: Box<dyn Stream>, direction: Direction) {
        if direction == Direction::In {
            let closed = CancellationToken::new();
            let _listed = self.list(&closed, |state| state.incoming.push(closed.clone()));
            let answer = |request| receiving::answer(self.clone(), request);
            closed.run_until_cancelled(connection::serve(stream, answer)).await;
        } else if let Ok((outgoing, driver)) = Outgoing::start(stream).await {
            let _present = self.gateway.neighbours.note_connected(self.anchor);
            let closed = outgoing.closed.clone();
            let _listed = self.list(&closed, |state| state.outgoing.push(outgoing));
            closed.run_until_cancelled(driver).await;
        }
    }

    fn list(&self, closed: &CancellationToken, add: impl FnOnce(&mut LinkState)) -> Listed<'_> {
        self.state.send_modify(|state| {
            add(state);
            state.drop_closed();
        });
        Listed { link: self, closed: closed.clone() }
    }

    fn is_gone(&self) -> bool {
        self.gateway.neighbours.by_anchor(self.anchor).is_none()
    }

    /// Waits for a condition that only a change of trust can make true.
    async fn until(&self, holds: impl Fn() -> bool) {
        let mut changes = self.gateway.trust_changes();
        while !holds() && changes.changed().await.is_ok() {}
    }

    async fn work_while_connected(self: &Arc<Self>) {
        let mut state = self.state.subscribe();
        while state.wait_for(|state| state.has(Direction::Out)).await.is_ok() {
            tokio::select! {
                () = Box::pin(self.keep_sending()) => {}
                () = Box::pin(self.keep_sharing()) => {}
                _ = async { state.wait_for(|state| !state.has(Direction::Out)).await.is_ok() } => {}
            }
        }
    }

    async fn keep_dialling(self: &Arc<Self>, direction: Direction) {
        let (mut state, mut trust) = (self.state.subscribe(), self.gateway.trust_changes());
        let (mut waits, mut after_refusal) = (REDIAL, AFTER_REFUSAL);
        while state.wait_for(|state| !state.has(direction)).await.is_ok() {
            trust.mark_unchanged();
            let (addresses, own_key) =
                (self.addresses(), self.gateway.keyring.current_key().key.id());
            let stream = match Box::pin(self.dial(&addresses, direction)).await {
                Ok(stream) => stream,
                Err(Missed { was_answered }) => {
                    let waits = if was_answered { &mut after_refusal } else { &mut waits };
                    // A new address, or the other direction's success, is a reason to try again sooner.
                    sleep(SHORTEST_WAIT).await;
                    tokio::select! {
                        () = sleep(waits.next_wait()), if !addresses.is_empty() => {}
                        _ = state.changed() => {}
                        _ = trust.changed() => {}
                    }
                    continue;
                }
            };
            let opened = Instant::now();
            Box::pin(self.use_connection(stream, direction, own_key)).await;
            waits.reset();
            if opened.elapsed() < STEADY {
                sleep(after_refusal.next_wait().min(STEADY)).await;
            } else {
                after_refusal.reset();
            }
        }
    }

    /// Where the neighbour may be. What mDNS has said last is the likeliest.
    fn addresses(&self) -> Vec<Authority> {
        let given =
            self.gateway.neighbours.by_anchor(self.anchor).and_then(|it| it.address.clone());
        let found = self.state.borrow().found.clone();
        let found = found.into_iter().rev().filter(|address| Some(address) != given.as_ref());
        found.chain(given.clone()).collect()
    }

    /// An address that does not answer delays the next only for a moment.
    async fn dial(
        &self,
        addresses: &[Authority],
        direction: Direction,
    ) -> Result<Box<dyn Stream>, Missed> {
        let neighbour =
            self.gateway.neighbours.by_anchor(self.anchor).filter(|_| !addresses.is_empty());
        let neighbour = &neighbour.ok_or(Missed { was_answered: false })?;
        let flow = if direction == Direction::Out { Flow::FromDialler } else { Flow::ToDialler };
        let was_answered = &AtomicBool::new(false);
        let attempt = |address| async move {
            let connection = handshake::connect(address).await?;
            was_answered.store(true, Ordering::Relaxed);
            handshake::greet(&self.gateway, neighbour.clone(), connection, address, flow).await
        };
        let dialled = first_to_connect(addresses.iter().map(attempt).collect()).await;
        dialled.map_err(|error: NetError| {
            self.gateway.neighbours.note_dial_error(self.anchor, error.to_string());
            Missed { was_answered: was_answered.load(Ordering::Relaxed) }
        })
    }
}
