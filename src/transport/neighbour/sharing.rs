//! Copying what is carried between two neighbours that are both carriers.
//!
//! Each offers the digests of all that it holds, and sends what the other has never had. Both keep
//! their copies, so a dead end strands nothing. A carrier that has passed an item on says so when it
//! is offered that item, and the other then drops its own copy. So the news spreads as the item did.

use std::collections::HashSet;
use std::time::Duration;

use bytes::Bytes;
use hyper::StatusCode;
use hyper::header::HeaderName;
use tokio::time::{Instant, sleep, sleep_until};

use super::link::Link;
use super::path;
use crate::clock::HOUR;
use crate::gateway::CarriedFrom;
use crate::message::MAX_MESSAGE_SIZE;
use crate::net::http::{self, Request, Response};
use crate::net::{Answer, Backoff, NetError, Post, Problem};
use crate::store::{Carried, CarriedDigest, CarriedState, MAX_CARRIED};

/// The header with the number of the visit on which an item first reached a carrier.
const VISIT: HeaderName = HeaderName::from_static("awalad-visit");
/// The octet for each state, in the answer to an offer, is its place in this list.
const STATES: [CarriedState; 3] =
    [CarriedState::Unknown, CarriedState::Known, CarriedState::PassedOn];
/// Changes come in bursts, which then share one offer.
const PAUSE: Duration = Duration::from_millis(200);
/// The waits while something has not got across, as when the neighbour has no room.
const RETRIES: Backoff = Backoff::new(Duration::from_secs(5), HOUR);

/// What the neighbour has refused, and is not sent again until the next try is due.
#[derive(Default)]
struct Refused {
    items: HashSet<CarriedDigest>,
    /// An item of each share for which it has no room.
    shares: Vec<Carried>,
}

impl Refused {
    fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    fn covers(&self, item: &Carried) -> bool {
        self.items.contains(&item.digest)
            || !item.kind.is_request() && self.shares.iter().any(|other| other.shares_with(item))
    }
}

impl Link {
    /// Makes an offer now, and whenever there may be news. It never returns.
    pub(super) async fn keep_sharing(&self) {
        if !self.gateway.carrier.is_on() {
            return std::future::pending().await;
        }
        let (mut changes, mut state) = (self.gateway.carrier.changes(), self.state.subscribe());
        let (mut told_of, mut retries) = (*changes.borrow(), RETRIES);
        let (mut refused, mut retry_at) = (Refused::default(), None);
        loop {
            let passed_on = *changes.borrow_and_update();
            let shared = self.share(passed_on != told_of, &mut refused).await;
            match &shared {
                Ok(()) => told_of = passed_on,
                Err(error) => {
                    tracing::debug!(neighbour = %self.anchor, "cannot share cargo: {error}")
                }
            }
            if shared.is_ok() && refused.is_empty() {
                (retries, retry_at) = (RETRIES, None);
            } else {
                retry_at.get_or_insert_with(|| Instant::now() + retries.next_wait());
            }
            tokio::select! {
                _ = changes.changed() => {}
                _ = state.changed() => {}
                // The neighbour has passed something on, and so may have room again.
                () = self.offer_wanted.notified() => refused = Refused::default(),
                () = sleep_until(retry_at.unwrap_or_else(Instant::now)), if retry_at.is_some() => {
                    (refused, retry_at) = (Refused::default(), None);
                }
            }
            sleep(PAUSE).await;
        }
    }

    /// With `has_news`, the neighbour is asked for its own offer, so that it learns what has gone.
    async fn share(&self, has_news: bool, refused: &mut Refused) -> Result<(), NetError> {
        let carrier = &self.gateway.carrier;
        let mut items = carrier.list().await.map_err(NetError::new)?;
        items.truncate(MAX_CARRIED);
        if items.is_empty() && !has_news {
            return Ok(());
        }
        let digests = items.iter().flat_map(|item| item.digest);
        let offer: Bytes = [has_news.into()].into_iter().chain(digests).collect();
        let answer = self.post(path::OFFERS, &[], offer).await?;
        match answer.status {
            StatusCode::NOT_FOUND => return Ok(()),
            StatusCode::OK if answer.body.len() == items.len() => {}
            _ => return Err(NetError::new(format!("it answered {}", answer.status))),
        }
        let those = |wanted| {
            let answered = items.iter().zip(answer.body.iter());
            let alike =
                answered.filter(move |(_, it)| STATES.get(usize::from(**it)) == Some(&wanted));
            alike.map(|(item, _)| item).collect::<Vec<_>>()
        };
        let gone: Vec<_> = those(CarriedState::PassedOn).iter().map(|item| item.digest).collect();
        carrier.note_passed_on(&gone).await.map_err(NetError::new)?;
        self.send_carried(those(CarriedState::Unknown), refused).await
    }

    async fn send_carried(
        &self,
        items: Vec<&Carried>,
        refused: &mut Refused,
    ) -> Result<(), NetError> {
        for item in items {
            if refused.covers(item) {
                continue;
            }
            let bytes = self.gateway.carrier.read(item).await.map_err(NetError::new)?;
            let Some(bytes) = bytes else { continue };
            let answer =
                self.post(path::CARRIED, &[(VISIT, &item.visit.to_string())], bytes).await?;
            if !answer.status.is_success() {
                tracing::debug!(neighbour = %self.anchor, "cannot share a cargo: it answered {answer}");
                refused.items.insert(item.digest);
                refused.shares.extend(answer.status.is_server_error().then(|| item.clone()));
            }
        }
        Ok(())
    }

    async fn post(
        &self,
        path: &str,
        headers: &[(HeaderName, &str)],
        body: Bytes,
    ) -> Result<Answer, NetError> {
        let connection = self.newest().ok_or_else(|| NetError::new("the neighbour is away"))?;
        connection.post(path, Post { headers, content: &body }).await
    }

    pub(super) async fn answer_offer(&self, request: Request) -> Result<Response, Problem> {
        let limit = 1 + MAX_CARRIED * size_of::<CarriedDigest>();
        let offer = self.read_body(request.into_body(), limit).await?;
        let parts = offer.split_first().map(|(has_news, digests)| (*has_news, digests.as_chunks()));
        let Some((has_news, (digests, []))) = parts else {
            return Err(Problem::new(StatusCode::BAD_REQUEST, "the offer is malformed"));
        };
        if has_news != 0 {
            self.offer_wanted.notify_one();
        }
        let octet =
            |state| (0..).zip(STATES).find(|(_, it)| *it == state).map_or(0, |(octet, _)| octet);
        let states: Vec<u8> =
            self.gateway.carrier.states(digests).await?.into_iter().map(octet).collect();
        Ok(http::response(StatusCode::OK, "application/octet-stream", states))
    }

    pub(super) async fn take_carried(&self, request: Request) -> Result<Response, Problem> {
        let visit =
            request.headers().get(VISIT).and_then(|visit| visit.to_str().ok()?.parse().ok());
        let visit =
            visit.ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, "it has no visit"))?;
        let bytes = self.read_body(request.into_body(), MAX_MESSAGE_SIZE).await?;
        let verified = self.gateway.carrier.verify(bytes, visit).await?;
        self.gateway.carrier.store(verified, CarriedFrom::Neighbour).await?;
        Ok(http::accepted())
    }
}
