//! Reads request bodies within the memory budget.
//!
//! A large body is spooled to a file, and stays there. So neither it nor a slow or stalled upload holds
//! memory that another needs.

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::{Instant, timeout, timeout_at};

use crate::address::NodeId;
use crate::files::off_thread;
use crate::memory::{Budget, Held, Slot, Slots, SpoolFile, leased};
use crate::net::stream::MIN_RATE;

/// A body of up to this size is covered by its connection's own meter, so that an ordinary parcel
/// never waits for memory.
const MAX_TINY_BODY: usize = 16 << 10;
/// A body of up to this size goes straight to memory, while the budget has room for it.
const MAX_SMALL_BODY: usize = 256 << 10;
/// How many uploads may have a spool file at once, in all and from one uploader.
const MAX_SPOOLED: usize = 64;
const MAX_SPOOLED_BY_ONE: usize = 16;
/// How much is gathered for each write to a spool file. If the budget has no room for this, each
/// piece is written as it comes.
const SPOOL_BUFFER: usize = 64 << 10;
/// How long an upload may pause, and how long it may wait for a spool file.
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// How long an upload may pause while every spool file is taken.
const MAX_PAUSE_WHEN_FULL: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum UploadError {
    #[error("the body is over the limit of {0} bytes")]
    TooLarge(usize),
    #[error("the body came too slowly")]
    TooSlow,
    #[error("the body is cut short")]
    CutShort,
    #[error("the body is badly framed")]
    Broken,
    #[error("too many uploads are in progress")]
    Busy,
    #[error("the body cannot be held: {0}")]
    Spool(#[from] io::Error),
}

/// The node or the host whose share of the spool files an upload counts against.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Uploader {
    Node(NodeId),
    Host(IpAddr),
}

/// Receives the request bodies of all listeners, which share its spool files.
pub struct Uploads {
    spool_folder: PathBuf,
    budget: Arc<Budget>,
    spooled: Arc<Slots<Uploader>>,
}

impl Uploads {
    pub fn new(spool_folder: PathBuf, budget: Arc<Budget>) -> Self {
        Self { spool_folder, budget, spooled: Slots::new(MAX_SPOOLED, MAX_SPOOLED_BY_ONE) }
    }

    /// Reads a whole body of at most `limit` bytes. It counts against the budget, or against the
    /// spool files, until what is returned is dropped.
    pub async fn receive(
        &self,
        body: Incoming,
        limit: usize,
        uploader: Uploader,
    ) -> Result<Held, UploadError> {
        let declared = body.size_hint().exact().and_then(|size| usize::try_from(size).ok());
        let mut reader = BodyReader::new(body, limit)?;
        // A body of unknown size starts as a tiny one, in case it is.
        let room = declared.unwrap_or(MAX_TINY_BODY);
        // The charge is doubled, because verifying a parcel copies the certificates in it.
        let charge = if room <= MAX_TINY_BODY { 0 } else { room.saturating_mul(2) };
        let slot = self
            .budget
            .small_uploads
            .try_take_many(None, charge)
            .filter(|_| room <= MAX_SMALL_BODY);
        let mut buffer = Vec::new();
        if let Some(slot) = slot {
            buffer.reserve_exact(room);
            if reader.fill(&mut buffer, room + 1).await? {
                return Ok(leased(buffer, slot).into());
            }
        }
        let slot =
            timeout(MAX_PAUSE, self.spooled.take(uploader, 1)).await.or(Err(UploadError::Busy))?;
        reader.restart_clock();
        let file = Arc::new(self.spool(&mut reader, buffer, slot).await?);
        // The store holds a small parcel whole, so it must have its turn at the budget after all.
        if file.size() <= MAX_SMALL_BODY {
            return Ok(file.load(&self.budget).await?.into());
        }
        Ok(Held::InFile(file))
    }

    /// Like [`Self::receive`], but a large body then waits for its turn at the budget.
    pub async fn receive_in_memory(
        &self,
        body: Incoming,
        limit: usize,
        uploader: Uploader,
    ) -> Result<Bytes, UploadError> {
        match self.receive(body, limit, uploader).await? {
            Held::InMemory(bytes) => Ok(bytes),
            Held::InFile(file) => Ok(file.load(&self.budget).await?),
        }
    }

    async fn spool(
        &self,
        reader: &mut BodyReader,
        mut buffer: Vec<u8>,
        permit: Slot<Uploader>,
    ) -> Result<SpoolFile, UploadError> {
        let folder = self.spool_folder.clone();
        let mut file = off_thread(move || SpoolFile::create(&folder, permit)).await?;
        let slot = self.budget.small_uploads.try_take_many(None, 2 * SPOOL_BUFFER);
        let enough = if slot.is_some() { SPOOL_BUFFER } else { 1 };
        loop {
            let is_complete = loop {
                let before = reader.received;
                match timeout(MAX_PAUSE_WHEN_FULL, reader.fill(&mut buffer, enough)).await {
                    Ok(filled) => break filled?,
                    Err(_) if reader.received == before && self.spooled.is_exhausted() => {
                        return Err(UploadError::Busy);
                    }
                    Err(_) => {}
                }
            };
            (file, buffer) =
                off_thread(move || file.append(&buffer).map(|()| (file, buffer))).await?;
            buffer.clear();
            if is_complete {
                return Ok(file);
            }
        }
    }
}

/// Reads a body whose `limit` is so small that it need not count against the budget.
pub async fn read_small(body: Incoming, limit: usize) -> Result<Vec<u8>, UploadError> {
    let mut buffer = Vec::new();
    BodyReader::new(body, limit)?.fill(&mut buffer, usize::MAX).await?;
    Ok(buffer)
}

/// Refuses a body whose declared length is over `limit`, before any of it is read. Reading enforces
/// the limit too.
pub fn check_size(body: &Incoming, limit: usize) -> Result<(), UploadError> {
    (body.size_hint().lower() <= limit as u64).then_some(()).ok_or(UploadError::TooLarge(limit))
}

/// Classifies a failure to read a body. A connection that breaks must not make the sender think
/// that its parcel is at fault.
fn classify(error: &hyper::Error) -> UploadError {
    let cause =
        std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<io::Error>());
    match cause.map(io::Error::kind) {
        Some(io::ErrorKind::InvalidInput) => UploadError::Broken,
        Some(io::ErrorKind::OutOfMemory) => UploadError::Busy,
        _ => UploadError::CutShort,
    }
}

/// Reads a request's body, and enforces its limits of size and time.
pub struct BodyReader {
    body: Incoming,
    limit: usize,
    received: usize,
    started: Instant,
    last_piece_at: Instant,
}

impl BodyReader {
    pub fn new(body: Incoming, limit: usize) -> Result<Self, UploadError> {
        check_size(&body, limit)?;
        Ok(Self {
            body,
            limit,
            received: 0,
            started: Instant::now(),
            last_piece_at: Instant::now(),
        })
    }

    /// Restarts the time limits, so that time spent waiting for us is not held against the client.
    pub fn restart_clock(&mut self) {
        (self.started, self.last_piece_at) = (Instant::now(), Instant::now());
    }

    /// Reads until `buffer` holds `enough` bytes or the body ends. Returns whether the body has
    /// ended.
    pub async fn fill(&mut self, buffer: &mut Vec<u8>, enough: usize) -> Result<bool, UploadError> {
        while buffer.len() < enough {
            let earned = Duration::from_secs(self.received as u64) / MIN_RATE;
            let deadline = (self.started + earned).min(self.last_piece_at) + MAX_PAUSE;
            let frame =
                timeout_at(deadline, self.body.frame()).await.or(Err(UploadError::TooSlow))?;
            let Some(frame) = frame else { return Ok(true) };
            let piece = frame.map_err(|error| classify(&error))?.into_data().unwrap_or_default();
            (self.received, self.last_piece_at) = (self.received + piece.len(), Instant::now());
            if self.received > self.limit {
                return Err(UploadError::TooLarge(self.limit));
            }
            buffer.extend_from_slice(&piece);
        }
        Ok(false)
    }
}
