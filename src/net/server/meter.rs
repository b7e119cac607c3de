//! Charges the memory in a connection's buffers to the memory budget.
//!
//! hyper, tungstenite and rustls each buffer what they have read until it makes a whole head,
//! message or record, and they keep that capacity afterwards. So a connection is charged for the
//! largest amount of unfinished input that it has had at once. The charge is made before reading,
//! and the read fails if the budget cannot cover it.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::memory::{Slot, Slots};
use crate::net::Stream;

const KIB: usize = 1 << 10;
/// Charges grow by this many bytes at a time. The first step is included in the base cost, and
/// holds an ordinary request's head.
const STEP: usize = 4 * KIB;

/// The memory that one layer of a connection uses, as measured.
#[derive(Clone, Copy)]
pub struct BufferCost {
    /// The bytes that the layer uses just for being open.
    base: usize,
    /// How many copies of its input the layer may come to hold.
    copies: usize,
    /// The layer's own limits keep it from buffering more input than this.
    max_buffered: usize,
}

impl BufferCost {
    pub const HTTP: Self = Self { base: 24 * KIB, copies: 3, max_buffered: 40 * KIB };
    /// The cost of a WebSocket on which a node collects parcels.
    pub const COLLECTION: Self = Self { base: 20 * KIB, copies: 4, max_buffered: 132 * KIB };
    /// No charge, for a protocol whose peers are few and are held to limits of its own.
    pub const UNMETERED: Self = Self { base: 0, copies: 0, max_buffered: 0 };
    const TLS: Self = Self { base: 12 * KIB, copies: 2, max_buffered: 68 * KIB };
}

#[derive(Clone, Copy)]
pub(super) enum Layer {
    Plaintext,
    Ciphertext,
}

/// Counts the input that one connection has buffered, and charges the budget for it.
#[derive(Clone)]
pub struct Meter(Arc<Mutex<MeterState>>);

struct MeterState {
    /// The connection's share of the budget. A connection that is only being refused has none, so
    /// it can read no more than it started with.
    slot: Option<Slot<IpAddr>>,
    /// The state of each layer, indexed by [`Layer`].
    buffers: [Buffer; 2],
}

#[derive(Clone, Copy)]
struct Buffer {
    cost: BufferCost,
    /// How many bytes have been read, and are still in the layer's buffer.
    unfinished: usize,
    /// How many unfinished bytes the current charge covers.
    paid_for: usize,
}

impl Buffer {
    fn new(cost: BufferCost) -> Self {
        Self { cost, unfinished: 0, paid_for: STEP }
    }
}

fn total_cost(buffers: &[Buffer; 2]) -> usize {
    buffers.iter().map(|one| one.cost.base + one.cost.copies * (one.paid_for - STEP)).sum()
}

impl Meter {
    /// Charges the base cost of a new connection, or returns `None` if the budget cannot cover it.
    pub(super) fn open(
        memory: &Arc<Slots<IpAddr>>,
        host: Option<IpAddr>,
        has_tls: bool,
    ) -> Option<Self> {
        let buffers =
            [BufferCost::HTTP, if has_tls { BufferCost::TLS } else { BufferCost::UNMETERED }]
                .map(Buffer::new);
        let slot = Some(memory.try_take_many(host, total_cost(&buffers))?);
        Some(Self(Arc::new(Mutex::new(MeterState { slot, buffers }))))
    }

    /// Makes a meter that charges nothing, and lets just enough be read to refuse a request.
    pub(super) fn for_refusal() -> Self {
        let buffers = [BufferCost::HTTP, BufferCost::TLS]
            .map(|cost| Buffer { paid_for: 2 * STEP, ..Buffer::new(cost) });
        Self(Arc::new(Mutex::new(MeterState { slot: None, buffers })))
    }

    /// Changes the charge when the connection goes on in a cheaper protocol, with new buffers.
    pub fn switch_to(&self, cost: BufferCost) {
        let MeterState { slot, buffers } = &mut *self.0.lock();
        buffers[Layer::Plaintext as usize] = Buffer::new(cost);
        if let Some(slot) = slot {
            slot.try_resize(total_cost(buffers));
        }
    }

    /// Records that `length` bytes of plaintext have been handled, and have left the buffers.
    pub fn finish(&self, length: usize) {
        let plaintext = &mut self.0.lock().buffers[Layer::Plaintext as usize];
        plaintext.unfinished = plaintext.unfinished.saturating_sub(length);
    }

    pub fn finish_all(&self) {
        self.finish(usize::MAX);
    }

    pub(super) fn attach<S>(&self, layer: Layer, stream: S) -> Metered<S> {
        Metered { stream, meter: self.clone(), layer }
    }

    /// Returns how many bytes may be read now, after raising the charge if that is needed.
    fn read_limit(&self, layer: Layer) -> io::Result<usize> {
        let MeterState { slot, buffers } = &mut *self.0.lock();
        let Buffer { cost, unfinished, paid_for } = buffers[layer as usize];
        if paid_for >= cost.max_buffered {
            return Ok(usize::MAX);
        }
        if unfinished >= paid_for {
            let mut larger = *buffers;
            larger[layer as usize].paid_for += STEP;
            if !slot.as_mut().is_some_and(|slot| slot.try_resize(total_cost(&larger))) {
                return Err(io::Error::new(io::ErrorKind::OutOfMemory, "memory is short just now"));
            }
            *buffers = larger;
        }
        Ok(buffers[layer as usize].paid_for.saturating_sub(unfinished).max(1))
    }

    fn count(&self, layer: Layer, length: usize) {
        let buffers = &mut self.0.lock().buffers;
        // Plaintext appears only when a TLS record is complete, which empties that layer's buffer.
        if let Layer::Plaintext = layer {
            buffers[Layer::Ciphertext as usize].unfinished = 0;
        }
        let unfinished = &mut buffers[layer as usize].unfinished;
        *unfinished = unfinished.saturating_add(length);
    }
}

/// A stream whose reads are limited and counted by a [`Meter`].
pub(super) struct Metered<S> {
    stream: S,
    meter: Meter,
    layer: Layer,
}

impl<S: Stream> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        output: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (read_limit, before) = (self.meter.read_limit(self.layer)?, output.filled().len());
        if read_limit >= output.remaining() {
            ready!(Pin::new(&mut self.stream).poll_read(context, output))?;
        } else {
            let mut part = ReadBuf::new(output.initialize_unfilled_to(read_limit));
            ready!(Pin::new(&mut self.stream).poll_read(context, &mut part))?;
            let length = part.filled().len();
            output.advance(length);
        }
        self.meter.count(self.layer, output.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl<S: Stream> AsyncWrite for Metered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn a_connection_pays_for_what_it_leaves_unfinished_until_it_closes() {
        let BufferCost { base, copies, .. } = BufferCost::HTTP;
        let memory = Slots::new(base + copies * 2 * STEP, usize::MAX);
        let meter = Meter::open(&memory, None, false).unwrap();
        let endless = tokio::io::join(tokio::io::repeat(0), tokio::io::sink());
        let (mut stream, mut buffer) = (meter.attach(Layer::Plaintext, endless), [0; 3 * STEP]);
        for _ in 0..100 {
            stream.read_exact(&mut buffer).await.unwrap();
            meter.finish_all();
        }
        stream.read_exact(&mut buffer).await.unwrap();
        assert_eq!(stream.read_u8().await.unwrap_err().kind(), io::ErrorKind::OutOfMemory);
        assert!(Meter::open(&memory, None, false).is_none());
        drop((meter, stream));
        assert!(Meter::open(&memory, None, false).is_some());
    }
}
