//! The server's side of a collection after its handshake: sending the parcels that the gateway's
//! [`Collector`] gives, when [`Offers`] says so, and passing acknowledgements back to both.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep_until};
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use super::offers::{AckMatch, Offers, Repeat};
use super::socket::{FRAGMENT_SIZE, SocketEnding, SocketHandle};
use crate::gateway::{Cause, Collector, Denial};
use crate::message::ParcelDelivery;
use crate::secret::random_bytes;
use crate::store::QueuedParcel;
use crate::transport::poweb::protocol::{StreamingMode, TRY_AGAIN};

/// How long an acknowledgement may wait for others to share its commit, and how long parcels that
/// were read ahead may wait for an acknowledgement.
const COMMIT_DELAY: Duration = Duration::from_millis(50);

pub(super) struct CollectionSession {
    collector: Collector,
    offers: Offers,
    mode: StreamingMode,
}

impl From<Denial> for SocketEnding {
    fn from(denial: Denial) -> Self {
        let is_our_fault = matches!(denial.cause, Cause::Full | Cause::Failed);
        Self::close(if is_our_fault { CloseCode::Error } else { TRY_AGAIN }, denial)
    }
}

impl CollectionSession {
    pub fn new(collector: Collector, mode: StreamingMode) -> Self {
        Self { collector, offers: Offers::new(random_bytes()), mode }
    }

    /// Serves parcels until the collection must end, and says why it must.
    pub async fn run(&mut self, socket: &mut SocketHandle) -> Result<Infallible, SocketEnding> {
        let shut_out = self.collector.shut_out();
        tokio::select! {
            biased;
            denial = shut_out => Err(denial.into()),
            ending = self.offer_parcels(socket) => ending,
        }
    }

    /// Commits the acknowledgements that have been read, including any that `run` had not yet seen.
    pub async fn finish(
        mut self,
        socket: &mut SocketHandle,
        ending: &SocketEnding,
    ) -> Result<(), SocketEnding> {
        let last_read = self.take_waiting_acknowledgements(socket);
        if matches!(ending, SocketEnding::Broken) {
            self.collector.note_cut();
        }
        self.collector.commit().await?;
        last_read
    }

    async fn offer_parcels(
        &mut self,
        socket: &mut SocketHandle,
    ) -> Result<Infallible, SocketEnding> {
        loop {
            self.take_waiting_acknowledgements(socket)?;
            self.offers.note_in_transit(socket.fragment_received_at());
            if let Some(deadline) = self.offers.busy_until(Instant::now()) {
                self.await_acknowledgement(socket, deadline).await?;
                continue;
            }
            // Boxed, so that an idle collection does not hold the memory for sending.
            if !Box::pin(self.send_next(socket)).await? {
                self.idle(socket).await?;
            }
        }
    }

    /// Waits for an acknowledgement until `deadline`. If none comes soon, it commits the earlier
    /// ones and frees the parcels that were read ahead.
    async fn await_acknowledgement(
        &mut self,
        socket: &mut SocketHandle,
        mut deadline: Instant,
    ) -> Result<(), SocketEnding> {
        if self.collector.has_uncommitted() || self.collector.holds_memory() {
            deadline = deadline.min(Instant::now() + COMMIT_DELAY);
        }
        tokio::select! {
            Some(id) = socket.incoming.recv() => self.take_acknowledgement(&id, socket),
            () = sleep_until(deadline) => {
                self.collector.free_memory();
                Ok(Box::pin(self.collector.commit()).await?)
            }
        }
    }

    /// With nothing to send now, either ends the collection or waits for something to do.
    async fn idle(&mut self, socket: &mut SocketHandle) -> Result<(), SocketEnding> {
        self.collector.free_memory();
        let due = self.offers.next_due().map(|repeat| repeat.due);
        if self.is_finishing() {
            return Err(match due {
                _ if self.collector.has_skipped() => SocketEnding::close(
                    CloseCode::Error,
                    "some parcels cannot be read from the gateway's disk",
                ),
                None => SocketEnding::close(CloseCode::Normal, ""),
                Some(_) => SocketEnding::close(TRY_AGAIN, "some parcels were not acknowledged"),
            });
        }
        tokio::select! {
            Some(id) = socket.incoming.recv() => self.take_acknowledgement(&id, socket),
            () = self.collector.arrival() => Ok(()),
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => Ok(()),
        }
    }

    /// Whether the collection is to end as soon as there is no new parcel.
    fn is_finishing(&self) -> bool {
        self.mode == StreamingMode::CloseUponCompletion && self.offers.has_offered_all_enough()
    }

    /// Sends a new parcel, or one that is due to be offered again. Returns false if there is
    /// neither.
    async fn send_next(&mut self, socket: &mut SocketHandle) -> Result<bool, SocketEnding> {
        let now = Instant::now();
        let is_finishing = self.is_finishing();
        if (is_finishing || !self.offers.is_overdue(now))
            && let Some(parcel) = self.collector.next().await?
        {
            if !self.offers.is_put_aside(parcel.id) {
                self.send(parcel, socket).await?;
            }
            return Ok(true);
        }
        let due = self.offers.next_due().filter(|repeat| repeat.due <= now && !is_finishing);
        let Some(Repeat { parcel: id, .. }) = due else { return Ok(false) };
        match self.collector.again(id).await? {
            Some(parcel) => self.send(parcel, socket).await?,
            None => self.offers.withdraw(id),
        }
        Ok(true)
    }

    /// Sends one parcel in fragments, unless it has gone from the queue meanwhile.
    async fn send(
        &mut self,
        parcel: QueuedParcel,
        socket: &mut SocketHandle,
    ) -> Result<(), SocketEnding> {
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
                // A copy, so that a fragment which is stuck does not keep its whole piece in
                // memory.
                let fragment = [&*prefix.take().unwrap_or_default(), &*part].concat().into();
                socket.send(fragment, is_first, unsent == 0).await?;
                // A large parcel can take minutes, and earlier ones should not wait for it.
                if unsent > 0 {
                    self.take_waiting_acknowledgements(socket)?;
                    self.collector.commit().await?;
                }
            }
        }
        self.offers.note_in_transit(Instant::now());
        Ok(())
    }

    fn take_waiting_acknowledgements(
        &mut self,
        socket: &mut SocketHandle,
    ) -> Result<(), SocketEnding> {
        while let Ok(id) = socket.incoming.try_recv() {
            self.take_acknowledgement(&id, socket)?;
        }
        Ok(())
    }

    fn take_acknowledgement(
        &mut self,
        id: &Bytes,
        socket: &SocketHandle,
    ) -> Result<(), SocketEnding> {
        match self.offers.acknowledge(id) {
            AckMatch::Of(parcel) => {
                socket.note_sign_of_life();
                self.collector.acknowledge(parcel);
                Ok(())
            }
            AckMatch::Repeated => Ok(()),
            AckMatch::Unknown => {
                Err(SocketEnding::close(CloseCode::Unsupported, "that acknowledges no delivery"))
            }
        }
    }
}
