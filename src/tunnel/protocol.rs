//! What each message means to a proxy, and to the service between two. No I/O.

use bytes::Bytes;

use super::frame::{Frame, Message, Violation};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Source,
    Destination,
}

impl Mode {
    pub fn name(self) -> &'static str {
        if self == Self::Source { "source" } else { "destination" }
    }

    pub(super) fn other(self) -> Self {
        if self == Self::Source { Self::Destination } else { Self::Source }
    }
}

/// What a proxy must do about its local connection.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Effect {
    Nothing,
    /// In place of the one that it has.
    Open(i32),
    Write(Bytes),
    Close,
    /// End the stream, and tell the peer.
    Abort,
}

/// A proxy's state. It outlasts its connections to the service, so that no id is used twice.
pub(super) struct Session {
    mode: Mode,
    active: Option<i32>,
    last_id: i32,
}

impl Session {
    /// Ids follow `last_id`.
    pub fn new(mode: Mode, last_id: i32) -> Self {
        Self { mode, active: None, last_id }
    }

    /// A source's new stream.
    pub fn start(&mut self) -> i32 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        *self.active.insert(self.last_id)
    }

    /// The local connection, or the one to the service, has ended.
    pub fn end(&mut self) -> Option<i32> {
        self.active.take()
    }

    pub fn receive(&mut self, message: Message) -> Result<Effect, Violation> {
        Ok(match message {
            Message::Start(_) if self.mode == Mode::Source => {
                return Err(Violation("a source was sent StreamStart"));
            }
            Message::Start(id) => Effect::Open(*self.active.insert(id)),
            Message::Data(id, payload) if self.active == Some(id) => Effect::Write(payload),
            Message::Reset(id) if self.active != Some(id) => Effect::Nothing,
            Message::Reset(_) | Message::SessionReset => {
                self.end().map_or(Effect::Nothing, |_| Effect::Close)
            }
            Message::Unknown { is_ignorable: false } => Effect::Abort,
            Message::Data(..) | Message::Unknown { .. } => Effect::Nothing,
        })
    }
}

/// The service's state for one tunnel.
#[derive(Default)]
pub(super) struct Switch {
    active: Option<i32>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Routing {
    Forward,
    /// Send this back instead.
    Bounce(Message),
    Discard,
}

impl Switch {
    pub fn route(
        &mut self,
        from: Mode,
        frame: &Frame,
        has_peer: bool,
    ) -> Result<Routing, Violation> {
        let broken = match frame.message {
            _ if frame.is_extended => "a message has fields that V1 lacks; give AWS's proxy -y V1",
            Message::SessionReset => "a client sent SessionReset",
            Message::Unknown { is_ignorable: false } => "a message has a type that V1 lacks",
            Message::Start(_) if from == Mode::Destination => "a destination sent StreamStart",
            Message::Start(id) if !has_peer => return Ok(Routing::Bounce(Message::Reset(id))),
            _ if !has_peer => return Ok(Routing::Discard),
            ref message => {
                match *message {
                    Message::Start(id) => self.active = Some(id),
                    Message::Reset(id) => _ = self.active.take_if(|active| *active == id),
                    _ => {}
                }
                return Ok(Routing::Forward);
            }
        };
        Err(Violation(broken))
    }

    /// One peer has gone or been replaced. Gives what the other must be told.
    pub fn interrupt(&mut self) -> Option<Message> {
        self.active.take().map(Message::Reset)
    }
}
