//! What the relay does with each message of one tunnel. No I/O.
//!
//! The two peers may speak different versions, so a message is rewritten where that is needed: each
//! peer gets the fields that it expects, and no others. Where a V3 source meets an older
//! destination, each of its connections becomes a stream there, one at a time.

use crate::tunnel::frame::{Address, Frame, Message, Version, Violation};
use crate::tunnel::{Mode, next_stream_id};

/// Tracks the streams of one tunnel, and routes its messages.
#[derive(Default)]
pub(in crate::tunnel) struct Switch {
    /// The current streams, of which each service has at most one.
    streams: Vec<RelayedStream>,
}

struct RelayedStream {
    /// The tunnel's name for the stream's service, which a V1 peer leaves out.
    service: String,
    /// The stream's address as the source started it.
    at_source: Address,
    /// The stream's address as the destination was last told to start it.
    at_destination: Address,
    /// If the destination cannot tell connections apart, the number of the source's connection that
    /// it is carrying now.
    carried: Option<u32>,
}

impl RelayedStream {
    /// Whether the source numbers its connections and the destination does not.
    fn is_bridged(&self) -> bool {
        self.at_source.connection != 0 && self.at_destination.connection == 0
    }

    fn at(&self, mode: Mode) -> &Address {
        if mode == Mode::Source { &self.at_source } else { &self.at_destination }
    }
}

/// What to do with a frame from one peer.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::tunnel) enum Routing {
    /// Pass the frame on as it came.
    Forward,
    /// Pass this message on instead of the frame.
    Rewrite(Message),
    /// Pass nothing on, and send this message back to the sender.
    Bounce(Message),
    Discard,
}

/// The versions of the two links that a frame passes between.
#[derive(Clone, Copy)]
pub(in crate::tunnel) struct LinkVersions {
    /// The version of the sender's link.
    pub own: Version,
    /// The version of the other peer's link, if that peer is connected.
    pub other: Option<Version>,
}

impl Switch {
    /// Decides what to do with a frame from the peer `from`. Fails if the frame breaks the
    /// protocol.
    pub fn route(
        &mut self,
        from: Mode,
        frame: &Frame,
        LinkVersions { own, other }: LinkVersions,
        services: &[String],
    ) -> Result<Routing, Violation> {
        check(from, frame, own)?;
        let message = &frame.message;
        let Some(address) = message.address() else {
            let is_passed = matches!(message, Message::Unknown { .. })
                && other.is_some_and(|other| frame.version <= other);
            return Ok(if is_passed { Routing::Forward } else { Routing::Discard });
        };
        let is_start = matches!(message, Message::StreamStart(_) | Message::ConnectionStart(_));
        let (Some(service), Some(other)) = (service_of(address, services)?, other) else {
            return Ok(if is_start {
                Routing::Bounce(address.stream_reset())
            } else {
                Routing::Discard
            });
        };
        let routing = match message {
            Message::StreamStart(_) => self.start(service, address, other),
            _ => self.pass(from, service, message, address),
        };
        Ok(match routing {
            Routing::Rewrite(same) if same == *message && frame.version <= other => {
                Routing::Forward
            }
            routing => routing,
        })
    }

    /// Ends every stream, because one peer has left or been replaced. Returns the resets to send to
    /// the `remaining` peer.
    pub fn interrupt(&mut self, remaining: Mode) -> Vec<Message> {
        self.streams.drain(..).map(|stream| stream.at(remaining).stream_reset()).collect()
    }

    fn start(&mut self, service: &str, address: &Address, destination: Version) -> Routing {
        // AWS's proxy refuses a stream without its service's name, even if there is only one.
        let mut at_destination = Address {
            service: if destination > Version::V1 { service.into() } else { String::new() },
            stream: address.stream,
            connection: if destination == Version::V3 { address.connection } else { 0 },
        };
        for replaced in self.streams.extract_if(.., |stream| stream.service == service) {
            // Data from the connection that last had this id may still be on its way.
            if replaced.is_bridged() && replaced.at_destination.stream == address.stream {
                at_destination.stream = next_stream_id(address.stream);
            }
        }
        self.streams.push(RelayedStream {
            service: service.into(),
            at_source: address.clone(),
            at_destination: at_destination.clone(),
            carried: Some(address.connection),
        });
        Routing::Rewrite(Message::StreamStart(at_destination))
    }

    fn pass(&mut self, from: Mode, service: &str, message: &Message, address: &Address) -> Routing {
        let is_meant = |stream: &RelayedStream| {
            stream.service == service && stream.at(from).stream == address.stream
        };
        let Some(position) = self.streams.iter().position(is_meant) else {
            let is_start = matches!(message, Message::ConnectionStart(_));
            return if is_start {
                Routing::Bounce(address.stream_reset())
            } else {
                Routing::Discard
            };
        };
        let stream = &mut self.streams[position];
        let ends_stream = match message {
            Message::StreamReset(_) => from == Mode::Source || !stream.is_bridged(),
            Message::ConnectionReset(_) => stream.at_source.connection == 0,
            _ => false,
        };
        if ends_stream {
            return Routing::Rewrite(self.streams.remove(position).at(from.other()).stream_reset());
        }
        if stream.is_bridged() {
            return bridge(stream, from, message, address);
        }
        let is_numbered = stream.at_source.connection != 0;
        let number = if is_numbered { address.connection } else { 0 };
        let to = stream.at(from.other()).with_connection(number);
        match message {
            Message::Data(_, payload) => Routing::Rewrite(Message::Data(to, payload.clone())),
            Message::ConnectionReset(_) => Routing::Rewrite(Message::ConnectionReset(to)),
            _ if is_numbered => Routing::Rewrite(Message::ConnectionStart(to)),
            _ => Routing::Bounce(Message::ConnectionReset(address.clone())),
        }
    }
}

/// Translates a message between a source that numbers its connections, and a destination that
/// handles one at a time.
fn bridge(stream: &mut RelayedStream, from: Mode, message: &Message, address: &Address) -> Routing {
    let number = address.connection.max(1);
    let carried = stream.carried.filter(|carried| from == Mode::Destination || *carried == number);
    let rewritten = match (message, carried) {
        (Message::ConnectionStart(_), _) if stream.carried.is_some() => {
            tracing::debug!("refused a second connection, since the destination does not speak V3");
            return Routing::Bounce(Message::ConnectionReset(address.clone()));
        }
        (Message::ConnectionStart(_), _) => {
            stream.carried = Some(number);
            stream.at_destination.stream = next_stream_id(stream.at_destination.stream);
            Message::StreamStart(stream.at_destination.clone())
        }
        (_, None) => return Routing::Discard,
        (Message::Data(_, payload), Some(carried)) => {
            let to = match from {
                Mode::Source => stream.at_destination.clone(),
                Mode::Destination => stream.at_source.with_connection(carried),
            };
            Message::Data(to, payload.clone())
        }
        // What is left is the source's ConnectionReset, or the destination's StreamReset.
        (_, Some(carried)) => {
            stream.carried = None;
            match from {
                Mode::Source => stream.at_destination.stream_reset(),
                Mode::Destination => {
                    Message::ConnectionReset(stream.at_source.with_connection(carried))
                }
            }
        }
    };
    Routing::Rewrite(rewritten)
}

/// Refuses a frame that a proxy in this mode may not send on a link of this version.
fn check(from: Mode, frame: &Frame, link: Version) -> Result<(), Violation> {
    Err(Violation(match frame.message {
        _ if frame.is_extended => "a message has a field that no version has",
        _ if frame.version > link => "a message is of a later version than its subprotocol",
        Message::SessionReset => "a client sent SessionReset",
        Message::Services(_) => "a client sent a list of services",
        Message::Unknown { is_ignorable: false } => "a message has an unknown type",
        Message::StreamStart(_) if from == Mode::Destination => "a destination sent StreamStart",
        Message::ConnectionStart(_) if from == Mode::Destination => {
            "a destination sent ConnectionStart"
        }
        _ => return Ok(()),
    }))
}

/// Returns the tunnel's name for the service in `address`. It is `None` if the address names no
/// service, and the tunnel has several.
fn service_of<'a>(address: &Address, services: &'a [String]) -> Result<Option<&'a str>, Violation> {
    match (address.service.as_str(), services) {
        ("", []) => Ok(Some("")),
        ("", [only]) => Ok(Some(only)),
        ("", _) => Ok(None),
        (name, _) => match services.iter().find(|service| *service == name) {
            Some(service) => Ok(Some(service)),
            None => Err(Violation("a message names a service that the tunnel does not have")),
        },
    }
}
