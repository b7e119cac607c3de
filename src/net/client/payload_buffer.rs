//! Receives large WebSocket messages within the memory budget.
//!
//! tungstenite keeps its read buffer at the size of the largest frame, and joins fragments in a
//! growing buffer that the allocator then keeps. So [`PayloadBuffer`] sits under it, and passes it
//! each data frame without the payload. tungstenite still checks the order of the frames and says
//! when a message is complete, and the caller then takes the message's content from here.

use std::collections::VecDeque;
use std::io::{self, Cursor};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::OpCode;

use crate::asn1;
use crate::memory::{self, Budget, Lease};
use crate::net::Stream;

const READ_SIZE: usize = 16 << 10;
/// Reading pauses in a message that is larger than this, until the budget has room for it.
const SMALL: usize = 64 << 10;
/// The largest payload of a control frame (RFC 6455, section 5.5).
const MAX_CONTROL_SIZE: usize = 125;

/// Wraps the connection under a client's WebSocket, whose messages are ASN.1 values. It cannot be
/// used by a server, since it does not unmask payloads.
pub struct PayloadBuffer<S> {
    stream: BufReader<S>,
    frames: Frames,
    budget: Arc<Budget>,
    waiting: Option<BoxFuture<'static, Lease>>,
}

impl<S: Stream> PayloadBuffer<S> {
    pub fn new(stream: S, max_message_size: usize, budget: Arc<Budget>) -> Self {
        let frames = Frames { max_message_size, ..Frames::default() };
        Self { stream: BufReader::with_capacity(READ_SIZE, stream), frames, budget, waiting: None }
    }

    /// Whether reading has paused until the budget has room for the current message.
    pub fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    /// Whether part of a message has come, and not the rest.
    pub fn is_within_message(&self) -> bool {
        !self.frames.message.is_empty()
    }

    /// Returns the content of the next complete message. Call this once for each text or binary
    /// message that the WebSocket returns, since those are empty.
    pub fn take_message(&mut self) -> Bytes {
        self.frames.messages.pop_front().unwrap_or_default()
    }
}

/// Splits the incoming bytes into frames for tungstenite, and the payloads that are kept here.
#[derive(Default)]
struct Frames {
    max_message_size: usize,
    /// The current frame so far, as tungstenite will see it.
    frame: Vec<u8>,
    /// The current frame's header once it is complete, and how much of its payload is still to
    /// come.
    header: Option<(FrameHeader, usize)>,
    finished_frame: Bytes,
    message: Vec<u8>,
    /// How much memory must be leased before reading goes on. It is set when a message turns out to
    /// be large.
    wanted: Option<usize>,
    lease: Option<Lease>,
    /// The size that the lease was taken for, which the message may not exceed.
    announced_size: Option<usize>,
    messages: VecDeque<Bytes>,
}

impl Frames {
    /// Consumes bytes from `input`, up to the end of one frame at most, and returns their number.
    fn feed(&mut self, input: &[u8]) -> io::Result<usize> {
        let used = if let Some((header, missing)) = &mut self.header {
            let piece = &input[..input.len().min(*missing)];
            let to = if is_data(header) { &mut self.message } else { &mut self.frame };
            to.extend_from_slice(piece);
            *missing -= piece.len();
            piece.len()
        } else {
            self.frame.push(input[0]);
            let parsed = FrameHeader::parse(&mut Cursor::new(&self.frame));
            if let Some((header, len)) = parsed.map_err(io::Error::other)? {
                self.begin(header, usize::try_from(len).unwrap_or(usize::MAX))?;
            }
            1
        };
        if let Some((header, _)) = self.header.take_if(|(_, missing)| *missing == 0) {
            self.finished_frame = std::mem::take(&mut self.frame).into();
            if is_data(&header) && header.is_final {
                let (message, mut lease) = (std::mem::take(&mut self.message), self.lease.take());
                self.announced_size = None;
                lease.iter_mut().for_each(|lease| lease.shrink_to(message.len()));
                self.messages.push_back(memory::leased(message, lease));
            }
        }
        Ok(used)
    }

    fn begin(&mut self, header: FrameHeader, len: usize) -> io::Result<()> {
        if is_data(&header) {
            let limit = self.announced_size.unwrap_or(self.max_message_size);
            if len > limit - self.message.len() {
                return Err(io::Error::other(format!("a message is over {limit} bytes")));
            }
            let mut most = if header.is_final { self.message.len() + len } else { limit };
            if self.message.len() + len > SMALL && self.lease.is_none() {
                // A slow download must not hold more of the budget than it is going to need.
                most = announced_size(&self.message)
                    .filter(|size| (self.message.len() + len..most).contains(size))
                    .unwrap_or(most);
                (self.wanted, self.announced_size) = (Some(most), Some(most));
            }
            memory::reserve(&mut self.message, len, most);
            self.frame.clear();
            header.format(0, &mut self.frame).map_err(io::Error::other)?;
        } else if len > MAX_CONTROL_SIZE {
            return Err(io::Error::other("a control frame is too long"));
        }
        self.header = Some((header, len));
        Ok(())
    }
}

/// Returns the size of an ASN.1 value, according to the header at its `start`.
fn announced_size(start: &[u8]) -> Option<usize> {
    let (length, rest) = asn1::read_header(start).ok()?;
    length.checked_add(start.len() - rest.len())
}

fn is_data(header: &FrameHeader) -> bool {
    matches!(header.opcode, OpCode::Data(_))
}

impl<S: Stream> AsyncRead for PayloadBuffer<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        output: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, frames, budget, waiting } = self.get_mut();
        while frames.finished_frame.is_empty() {
            if let Some(size) = frames.wanted {
                let lease = waiting.get_or_insert_with(|| budget.for_message(size).boxed());
                frames.lease = Some(ready!(lease.poll_unpin(context)));
                (frames.wanted, *waiting) = (None, None);
            }
            let input = ready!(Pin::new(&mut *stream).poll_fill_buf(context))?;
            if input.is_empty() {
                return Poll::Ready(Ok(()));
            }
            let used = frames.feed(input)?;
            Pin::new(&mut *stream).consume(used);
        }
        let len = frames.finished_frame.len().min(output.remaining());
        output.put_slice(&frames.finished_frame[..len]);
        frames.finished_frame.advance(len);
        Poll::Ready(Ok(()))
    }
}

impl<S: Stream> AsyncWrite for PayloadBuffer<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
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
    use futures_util::StreamExt;
    use tokio::io::AsyncWriteExt;
    use tokio_tungstenite::WebSocketStream;
    use tokio_tungstenite::tungstenite::Message;
    use tokio_tungstenite::tungstenite::protocol::Role;

    use super::*;

    const LIMIT: usize = 70_000;
    const FIRST: u8 = 0x02;
    const MIDDLE: u8 = 0x00;
    const LAST: u8 = 0x80;
    const WHOLE: u8 = 0x82;
    const TEXT: u8 = 0x81;
    const PING: u8 = 0x89;

    fn frame(first_octet: u8, payload: &[u8]) -> Vec<u8> {
        let length = match payload.len() {
            len @ ..126 => vec![u8::try_from(len).unwrap()],
            len @ ..65_536 => [&[126], &u16::try_from(len).unwrap().to_be_bytes()[..]].concat(),
            len => [&[127], &(len as u64).to_be_bytes()[..]].concat(),
        };
        [&[first_octet], &length[..], payload].concat()
    }

    /// The payloads of messages and pings, and the error that ends them.
    async fn read(frames: &[Vec<u8>], piece_size: usize) -> (Vec<Bytes>, String) {
        let (stream, mut server) = tokio::io::duplex(piece_size);
        let bytes = frames.concat();
        tokio::spawn(async move { server.write_all(&bytes).await });
        let stream = PayloadBuffer::new(
            tokio::io::join(stream, tokio::io::sink()),
            LIMIT,
            Budget::new(4, 2 * LIMIT),
        );
        let mut socket = WebSocketStream::from_raw_socket(stream, Role::Client, None).await;
        let mut payloads = Vec::new();
        loop {
            match socket.next().await.unwrap() {
                Ok(Message::Ping(payload)) => payloads.push(payload),
                Ok(message) => {
                    assert!(message.is_empty());
                    payloads.push(socket.get_mut().take_message());
                }
                Err(error) => return (payloads, error.to_string()),
            }
        }
    }

    #[tokio::test]
    async fn messages_and_pings_arrive_whole_however_they_are_cut() {
        let large: Vec<u8> = (0..=250).cycle().take(LIMIT).collect();
        let frames = [
            frame(WHOLE, &large),
            frame(FIRST, &large[..300]),
            frame(PING, b"ping"),
            frame(MIDDLE, b""),
            frame(LAST, &large[300..]),
            frame(WHOLE, b""),
            frame(TEXT, b"text"),
            frame(WHOLE, b"cut short")[..5].to_vec(),
        ];
        for piece_size in [1, 2, 7, 4096, 1 << 20] {
            let (payloads, _) = read(&frames, piece_size).await;
            assert_eq!(payloads, [&large[..], b"ping", &large, b"", b"text"]);
        }
    }

    #[tokio::test]
    async fn a_large_message_waits_until_the_one_before_it_has_been_dropped() {
        let frames = io::Cursor::new(frame(WHOLE, &vec![0; LIMIT]).repeat(2));
        let stream = PayloadBuffer::new(
            tokio::io::join(frames, tokio::io::sink()),
            LIMIT,
            Budget::new(4, LIMIT),
        );
        let mut socket = WebSocketStream::from_raw_socket(stream, Role::Client, None).await;
        socket.next().await.unwrap().unwrap();
        let first = socket.get_mut().take_message();
        assert!(socket.next().now_or_never().is_none() && socket.get_ref().is_waiting());
        drop(first);
        socket.next().await.unwrap().unwrap();
        assert_eq!(socket.get_mut().take_message().len(), LIMIT);
    }

    #[tokio::test]
    async fn limits_and_the_protocol_are_enforced() {
        for (frames, reason) in [
            (vec![frame(WHOLE, &vec![0; LIMIT + 1])], "over 70000 bytes"),
            (vec![frame(FIRST, &vec![0; LIMIT]), frame(LAST, b"1")], "over 70000 bytes"),
            (vec![vec![WHOLE, 127], vec![0xff; 8]], "over 70000 bytes"),
            (vec![frame(PING, &[0; 126])], "control frame is too long"),
            (vec![frame(LAST, b"end")], "nothing to continue"),
            (vec![frame(FIRST, b"one"), frame(WHOLE, b"two")], "more fragments"),
            (vec![vec![WHOLE, 0x81, 1, 2, 3, 4, 5]], "masked frame"),
        ] {
            let (payloads, error) = read(&frames, 4096).await;
            assert!(payloads.is_empty() && error.contains(reason), "{reason}: {error}");
        }
    }
}
