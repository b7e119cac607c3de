//! The loop that keeps the gateway's queue fed, and the accounts registered.
//!
//! It works in rounds. A round is due when someone has something to send, when a parcel of ours leaves,
//! when the gateway's certificates change, and at the next date that the database has. In between,
//! it only compares the clock with that date, so an idle account writes nothing.

use std::collections::HashMap;

use tokio::time::{Instant, sleep};

use super::departures::Whereabouts;
use super::error::{EndpointError, ErrorKind, Result};
use super::health::Task;
use super::queueing::{Queueing, Scope, WINDOW};
use super::{Endpoint, TICK, outbox};
use crate::clock::{DAY, HOUR, MINUTE, Timestamp};
use crate::gateway::Issuers;
use crate::net::Backoff;

/// The waits before a contact is tried again, after the queue was full or the disk failed.
const BACKOFF: Backoff = Backoff::new(TICK, MINUTE.saturating_mul(10));

#[derive(Default)]
pub(super) struct SenderState {
    pub parcels: Whereabouts,
    /// The gateway's certificates when the accounts were last renewed, and when that was. It is
    /// absent while a renewal is due for any other reason.
    renewed: Option<(Issuers, Timestamp)>,
    retries: HashMap<i64, Retry>,
    /// The contact whose turn was the last.
    last_turn: i64,
}

/// A contact for which nothing is tried before a time, or nothing bulky.
struct Retry {
    at: Instant,
    only_bulk: bool,
    /// Absent if the queue was only full.
    error: Option<EndpointError>,
    backoff: Backoff,
}

/// The gateway's state when a round began. A change in it starts another round.
#[derive(PartialEq)]
struct Outlook {
    issuers: Issuers,
    is_cut_off: bool,
    share: u64,
}

impl Endpoint {
    pub(super) async fn keep_sending(&self) {
        let (built_in, mut trust) = (&self.gateway.built_in, self.gateway.trust_changes());
        let mut departures = built_in.departures();
        let outlook = || Outlook {
            issuers: built_in.issuers(),
            is_cut_off: built_in.is_cut_off(),
            share: built_in.share(),
        };
        loop {
            let (seen, started) = (outlook(), self.now().ok());
            departures.mark_unchanged();
            let next_due = self.record_outcome(Task::Sending, self.send_round().await);
            let (is_watching, retry_at) = {
                let state = self.sender.lock().await;
                (!state.parcels.is_empty(), state.retries.values().map(|retry| retry.at).min())
            };
            loop {
                tokio::select! {
                    () = self.wake_sender.notified() => break,
                    _ = trust.changed() => break,
                    _ = departures.changed(), if is_watching => break,
                    () = sleep(TICK) => {}
                }
                let quiet = started.zip(next_due).map(|(from, to)| from..to);
                let is_quiet =
                    quiet.zip(self.now().ok()).is_some_and(|(quiet, now)| quiet.contains(&now));
                if !is_quiet || retry_at.is_some_and(|at| at <= Instant::now()) || seen != outlook()
                {
                    break;
                }
            }
        }
    }

    /// Does all that is due, and says when the next round is.
    pub(super) async fn send_round(&self) -> Result<Timestamp> {
        let started = self.now()?;
        let is_renewed = self.record_outcome(Task::Renewing, self.renew_if_due().await).is_some();
        let mut failure = None;
        let mut stranded = Vec::new();
        loop {
            self.follow_clock().await?;
            let mut state = self.sender.lock().await;
            self.follow_departures(&mut state).await?;
            let now = self.now()?;
            let mut contacts = self.records.read().await?.contacts_with_work(now).await?;
            state.retries.retain(|contact, _| contacts.contains(contact));
            let last_turn = state.last_turn;
            contacts.sort_by_key(|contact| (*contact <= last_turn, *contact));
            drop(state);

            stranded.clear();
            let mut has_queued = false;
            for contact in contacts {
                // The lock is taken for each parcel, so that a `send` never waits for more than one.
                match self.take_turn(&mut *self.sender.lock().await, contact).await {
                    Ok(Queueing::Queued) => has_queued = true,
                    Ok(Queueing::Stranded) => stranded.push(contact),
                    Ok(_) => {}
                    Err(error) if error.kind == ErrorKind::NotFound => {}
                    Err(error) => failure = Some(error),
                }
            }
            if !has_queued {
                break;
            }
        }
        let mut state = self.sender.lock().await;
        if !self.gateway.built_in.is_cut_off() {
            // Pieces that were queued for a courier must not hold up a text now that the link is back.
            let mut db = self.records.write().await?;
            if db.recall_bulk_beyond(WINDOW).await? {
                self.wake_sender.notify_one();
            }
            db.commit().await?;
        }
        self.follow_departures(&mut state).await?;
        let (now, mut db) = (self.now()?, self.records.read().await?);
        let (status, losses) = (db.status().await?, db.losses(now).await?);
        let next_due = db.next_due(started).await?;
        let mut health = self.health.lock();
        (health.status, health.losses, health.stranded) = (status, losses, stranded.len());
        let latest = now + if is_renewed { HOUR } else { MINUTE };
        failure.map_or(Ok(next_due.map_or(latest, |due| due.min(latest))), Err)
    }

    /// Records which parcels have gone. If any has left, there may be room again for others.
    async fn follow_departures(&self, state: &mut SenderState) -> Result<()> {
        if self.record_departures(&mut state.parcels).await? {
            let now = Instant::now();
            state.retries.values_mut().for_each(|retry| retry.at = retry.at.min(now));
            self.wake_sender.notify_one();
        }
        Ok(())
    }

    /// Queues one parcel for a contact, unless its last try has failed too recently.
    async fn take_turn(&self, state: &mut SenderState, contact: i64) -> Result<Queueing> {
        let waiting = state.retries.get(&contact).filter(|retry| retry.at > Instant::now());
        if let Some(retry) = waiting.filter(|retry| !retry.only_bulk) {
            return retry.error.clone().map_or(Ok(Queueing::NothingNow), Err);
        }
        let with_bulk = waiting.is_none();
        let outcome = self.queue_next(&mut state.parcels, contact, Scope::All { with_bulk }).await;
        let only_bulk = match outcome {
            Ok(Queueing::Full { is_bulky }) => is_bulky,
            Err(_) => false,
            Ok(ref queueing) => {
                if *queueing == Queueing::Queued {
                    state.last_turn = contact;
                }
                if with_bulk {
                    state.retries.remove(&contact);
                }
                return outcome;
            }
        };
        let mut backoff = state.retries.remove(&contact).map_or(BACKOFF, |retry| retry.backoff);
        let at = Instant::now() + backoff.next_wait();
        state.retries.insert(
            contact,
            Retry { at, only_bulk, error: outcome.as_ref().err().cloned(), backoff },
        );
        outcome
    }

    /// Queues a contact's note, and as much of one message as there is room for, before returning.
    /// What fails here is on disk all the same, and is the loop's to retry and to warn of.
    pub(super) async fn queue_now(&self, contact: i64, message: Option<i64>) {
        loop {
            let parcels = &mut self.sender.lock().await.parcels;
            if self.queue_next(parcels, contact, Scope::Only(message)).await != Ok(Queueing::Queued)
            {
                return self.wake_sender.notify_one();
            }
        }
    }

    /// Takes the parcels of deleted messages out of the queue before returning.
    pub(super) async fn recall_now(&self) -> Result<()> {
        self.wake_sender.notify_one();
        self.follow_departures(&mut *self.sender.lock().await).await
    }

    /// Has the next round look at every account's registrations and withdrawals.
    pub(super) async fn renew_soon(&self) {
        self.sender.lock().await.renewed = None;
        self.wake_sender.notify_one();
    }

    async fn renew_if_due(&self) -> Result<()> {
        let (now, issuers) = (self.now()?, self.gateway.built_in.issuers());
        let is_fresh = |(seen, at): &(Issuers, Timestamp)| {
            *seen == issuers && (*at..*at + HOUR).contains(&now)
        };
        let mut state = self.sender.lock().await;
        if state.renewed.as_ref().is_some_and(is_fresh) {
            return Ok(());
        }
        state.renewed = Some((issuers, now));
        drop(state);
        let renewed = self.renew(now).await;
        if renewed.is_err() {
            self.sender.lock().await.renewed = None;
        }
        renewed
    }

    async fn renew(&self, now: Timestamp) -> Result<()> {
        let (were_restored, mut db) = (self.records.were_restored()?, self.records.write().await?);
        if were_restored {
            db.resume_after_restore(now).await?;
        }
        db.correct_schedule(now, now + outbox::LONGEST_WAIT + DAY).await?;
        let accounts = db.accounts().await?;
        db.commit().await?;
        if were_restored {
            self.records.unmark_restored()?;
        }
        let mut outcome = Ok(());
        for account in accounts {
            // One account's fault must not stop the others.
            outcome = outcome.and(self.registered(account.id).await.map(drop));
            let contacts = self.records.read().await?.contacts_with_withdrawals(account.id).await?;
            for contact in contacts {
                outcome = outcome.and(self.withdraw_marked(account.node, contact).await);
            }
        }
        outcome
    }

    /// Expires the messages whose time is over, and sends again those whose receipts are overdue.
    async fn follow_clock(&self) -> Result<()> {
        let now = self.now()?;
        let settled = self.gateway.built_in.settled_time().unwrap_or(Timestamp::from_unix(0));
        loop {
            let mut db = self.records.write().await?;
            let due = db.outbox_due(now, settled).await?;
            for message in &due {
                outbox::follow_clock(&mut db, *message, now, settled).await?;
            }
            db.commit().await?;
            if due.is_empty() {
                return Ok(());
            }
        }
    }
}
