//! A collection after its handshake: deliveries out, acknowledgements in.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep_until};
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use super::link::{Ending, FRAGMENT_SIZE, Link, TRY_AGAIN};
use super::offers::{Acknowledgement, Offers};
use crate::gateway::{Cause, Collector, Denial};
use crate::message::ParcelDelivery;
use crate::pki::random_bytes;
use crate::store::QueuedParcel;

/// How long an acknowledgement may wait for others to share its commit, and how long parcels that
/// were read ahead may wait for an acknowledgement.
const COMMIT_DELAY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    KeepAlive,
    CloseUponCompletion,
}

pub(super) struct Session {
    collector: Collector,
    offers: Offers,
    mode: Mode,
}

impl From<Denial> for Ending {
    fn from(denial: Denial) -> Self {
        let is_our_fault = matches!(denial.cause, Cause::Full | Cause::Failed);
        Self::close(if is_our_fault { CloseCode::Error } else { TRY_AGAIN }, denial)
    }
}

impl Session {
    pub fn new(collector: Collector, mode: Mode) -> Self {
        Self { collector, offers: Offers::new(random_bytes()), mode }
    }

    pub async fn run(&mut self, link: &mut Link) -> Result<Infallible, Ending> {
        let shut_out = self.collector.shut_out();
        tokio::select! {
            biased;
            denial = shut_out => Err(denial.into()),
            ending = self.offer_parcels(link) => ending,
        }
    }

    pub async fn finish(mut self, link: &mut Link) -> Result<(), Ending> {
        let last_read = self.take_waiting(link);
        self.collector.commit().await?;
        last_read
    }

    async fn offer_parcels(&mut self, link: &mut Link) -> Result<Infallible, Ending> {
        loop {
            self.take_waiting(link)?;
            self.offers.still_travelling_at(link.fragment_received_at());
            if let Some(deadline) = self.offers.busy_until(Instant::now()) {
                self.await_acknowledgement(link, deadline).await?;
                continue;
            }
            // Boxed, so that an idle collection does not hold the memory for sending.
            if !Box::pin(self.send_next(link)).await? {
                self.idle(link).await?;
            }
        }
    }

    async fn await_acknowledgement(
        &mut self,
        link: &mut Link,
        mut deadline: Instant,
    ) -> Result<(), Ending> {
        if self.collector.has_uncommitted() || self.collector.holds_memory() {
            deadline = deadline.min(Instant::now() + COMMIT_DELAY);
        }
        tokio::select! {
            Some(id) = link.incoming.recv() => self.take(&id, link),
            () = sleep_until(deadline) => {
                self.collector.free_memory();
                Ok(Box::pin(self.collector.commit()).await?)
            }
        }
    }

    async fn idle(&mut self, link: &mut Link) -> Result<(), Ending> {
        self.collector.free_memory();
        let due = self.offers.next_due().map(|(_, due)| due);
        if self.is_finishing() {
            return Err(match due {
                _ if self.collector.has_skipped() => Ending::close(
                    CloseCode::Error,
                    "some parcels cannot be read from the gateway's disk",
                ),
                None => Ending::close(CloseCode::Normal, ""),
                Some(_) => Ending::close(TRY_AGAIN, "some parcels were not acknowledged"),
            });
        }
        tokio::select! {
            Some(id) = link.incoming.recv() => self.take(&id, link),
            () = self.collector.arrival() => Ok(()),
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => Ok(()),
        }
    }

    /// Whether the collection is to end as soon as there is no new parcel.
    fn is_finishing(&self) -> bool {
        self.mode == Mode::CloseUponCompletion && self.offers.is_hopeless()
    }

    /// Returns false if there was nothing to do.
    async fn send_next(&mut self, link: &mut Link) -> Result<bool, Ending> {
        let now = Instant::now();
        let is_finishing = self.is_finishing();
        if (is_finishing || !self.offers.is_overdue(now))
            && let Some(parcel) = self.collector.next().await?
        {
            if !self.offers.is_put_aside(parcel.id) {
                self.send(parcel, link).await?;
            }
            return Ok(true);
        }
        let due = self.offers.next_due().filter(|(_, due)| *due <= now && !is_finishing);
        let Some((id, _)) = due else { return Ok(false) };
        match self.collector.again(id).await? {
            Some(parcel) => self.send(parcel, link).await?,
            None => _ = self.offers.withdraw(id),
        }
        Ok(true)
    }

    async fn send(&mut self, parcel: QueuedParcel, link: &mut Link) -> Result<(), Ending> {
        let id = parcel.id;
        let Some(mut body) = self.collector.read(parcel).await? else {
            self.offers.withdraw(id);
            return Ok(());
        };
        let (delivery_id, mut unsent) = (self.offers.offer(id, Instant::now()), body.size());
        let mut prefix = Some(ParcelDelivery::prefix(&delivery_id, unsent));
        while let Some(mut piece) = self.collector.next_piece(&mut body).await? {
            while !piece.is_empty() {
                let part = piece.split_to(piece.len().min(FRAGMENT_SIZE));
                unsent -= part.len();
                let is_first = prefix.is_some();
                // A copy, so that a fragment which is stuck does not keep its whole piece in memory.
                let fragment = [&*prefix.take().unwrap_or_default(), &*part].concat().into();
                link.send(fragment, is_first, unsent == 0).await?;
                // A large parcel can take minutes, and earlier ones should not wait for it.
                if unsent > 0 {
                    self.take_waiting(link)?;
                    self.collector.commit().await?;
                }
            }
        }
        self.offers.still_travelling_at(Instant::now());
        Ok(())
    }

    fn take_waiting(&mut self, link: &mut Link) -> Result<(), Ending> {
        while let Ok(id) = link.incoming.try_recv() {
            self.take(&id, link)?;
        }
        Ok(())
    }

    fn take(&mut self, id: &Bytes, link: &Link) -> Result<(), Ending> {
        match self.offers.acknowledge(id) {
            Acknowledgement::Of(parcel) => {
                link.note_life();
                self.collector.acknowledge(parcel);
                Ok(())
            }
            Acknowledgement::Repeated => Ok(()),
            Acknowledgement::Unknown => {
                Err(Ending::close(CloseCode::Unsupported, "that acknowledges no delivery"))
            }
        }
    }
}
