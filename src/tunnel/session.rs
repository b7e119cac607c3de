//! Decides what each message means to a proxy, for as long as one link lasts. No I/O.
//!
//! A destination answers each stream in the version in which it was started. A source has a harder
//! job, since AWS's protocol does not say what the destination speaks, and a message of a V3 type
//! makes an older proxy reset the stream or exit. Older proxies do ignore V3's *fields*. So a
//! source that has not been told the destination's version numbers its first connection, and sees
//! whether the answer carries that number too.

use bytes::Bytes;

use super::frame::{Address, Message, Version, Violation};
use super::{Mode, next_stream_id};
use crate::text_file::harmless;

/// The limit on open connections, over all services. It bounds the memory and the sockets that a
/// peer can take up.
pub(super) const MAX_CONNECTIONS: usize = 256;

/// An action that the session asks the proxy to take. Effects must be carried out in the order in
/// which they are returned.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Effect {
    Send(Message),
    /// Connect to the app of the service with this index.
    Connect(usize, Address),
    Write(Address, Bytes),
    Close(Address),
}

/// The state of a proxy's streams and connections on one link.
pub(super) struct ProxySession {
    mode: Mode,
    /// The latest version that this end may use.
    own_version: Version,
    /// What the destination is known or assumed to speak. Only a source needs it.
    peer_version: Option<Version>,
    services: Vec<ServiceState>,
}

struct ServiceState {
    name: String,
    stream: Option<StreamState>,
    has_had_stream: bool,
}

struct StreamState {
    /// The address of the stream's first connection, whose number is 0 unless the stream uses V3.
    first: Address,
    /// The numbers of the open connections.
    open: Vec<u32>,
    last_connection: u32,
    /// Whether the peer's messages on this stream carry connection numbers. It is `None` until one
    /// has arrived.
    peer_numbers: Option<bool>,
}

impl StreamState {
    fn new(first: Address) -> Self {
        let number = first.connection;
        Self { first, open: vec![number], last_connection: number, peer_numbers: None }
    }

    fn is_numbered(&self) -> bool {
        self.first.connection != 0
    }

    /// Returns the connection that a message's `address` means. AWS's V3 guide says that a missing
    /// number counts as 1, and that a number on an older stream is ignored.
    fn connection_of(&self, address: &Address) -> Address {
        self.first.with_connection(if self.is_numbered() { address.connection.max(1) } else { 0 })
    }

    fn remove(&mut self, connection: &Address) -> bool {
        let position = self.open.iter().position(|number| *number == connection.connection);
        position.map(|position| self.open.remove(position)).is_some()
    }
}

impl ProxySession {
    /// `link` is the link's version, `told` is the version that the user says the destination
    /// speaks, and `names` are the tunnel's services.
    pub fn new(mode: Mode, link: Version, told: Option<Version>, names: Vec<String>) -> Self {
        // A tunnel with several services cannot use V1. We assume V3 then, as AWS's proxy does.
        let peer_version = told.or((names.len() > 1).then_some(Version::V3));
        let service = |name| ServiceState { name, stream: None, has_had_stream: false };
        let services = names.into_iter().map(service).collect();
        Self { mode, own_version: told.map_or(link, |told| told.min(link)), peer_version, services }
    }

    /// Whether a source can take a client for this service now.
    pub fn has_room(&self, service: usize) -> bool {
        let stream = self.services[service].stream.as_ref();
        !self.is_full() && stream.is_none_or(|stream| self.is_parallel(stream))
    }

    /// Starts a connection for a source's new client, and gives the message that tells the peer.
    /// `last_stream` outlasts the link, so that no stream id is used twice.
    pub fn start(&mut self, service: usize, last_stream: &mut i32) -> (Address, Message) {
        let ServiceState { name, stream, .. } = &mut self.services[service];
        if let Some(stream) = stream {
            loop {
                stream.last_connection = stream.last_connection.checked_add(1).unwrap_or(1);
                if !stream.open.contains(&stream.last_connection) {
                    break;
                }
            }
            stream.open.push(stream.last_connection);
            let address = stream.first.with_connection(stream.last_connection);
            return (address.clone(), Message::ConnectionStart(address));
        }
        *last_stream = next_stream_id(*last_stream);
        let version = self.own_version.min(self.peer_version.unwrap_or(Version::V3));
        let address = Address {
            service: if self.own_version > Version::V1 { name.clone() } else { String::new() },
            stream: *last_stream,
            connection: (version == Version::V3).into(),
        };
        *stream = Some(StreamState::new(address.clone()));
        (address.clone(), Message::StreamStart(address))
    }

    /// Handles a local connection that has ended, or that could not be made.
    pub fn end(&mut self, address: &Address, was_made: bool) -> Vec<Effect> {
        let Some(service) = self.find(address) else { return Vec::new() };
        let Some(stream) = self.stream_of(service, address) else { return Vec::new() };
        // AWS's guides answer a StreamStart that fails with a StreamReset.
        let has_failed_start =
            !was_made && stream.first == *address && stream.open == [address.connection];
        if has_failed_start || !self.is_parallel(stream) {
            return self.reset_stream(service);
        }
        self.reset_connection(service, address.clone())
    }

    /// Handles a message from the link.
    pub fn receive(&mut self, message: Message) -> Result<Vec<Effect>, Violation> {
        let all = 0..self.services.len();
        let service = message.address().and_then(|address| self.find(address));
        Ok(match (message, service) {
            (Message::StreamStart(_), _) if self.mode == Mode::Source => {
                return Err(Violation("a source was sent StreamStart"));
            }
            (Message::StreamStart(address), Some(service)) => self.start_stream(service, address),
            (Message::ConnectionStart(address), Some(service)) => {
                self.start_connection(service, address)
            }
            (Message::StreamStart(address) | Message::ConnectionStart(address), None) => {
                let name = harmless(&address.service, usize::MAX);
                tracing::warn!("refused a stream, since the tunnel has no service {name:?}");
                vec![Effect::Send(address.stream_reset())]
            }
            (Message::Data(address, payload), Some(service)) => {
                self.write(service, &address, payload)
            }
            (Message::ConnectionReset(address), Some(service)) => {
                self.close_connection(service, &address)
            }
            (Message::StreamReset(address), Some(service))
                if self.stream_of(service, &address).is_some() =>
            {
                self.close_stream(service)
            }
            (Message::SessionReset, _) => all.flat_map(|each| self.close_stream(each)).collect(),
            (Message::DestinationVersion(version), _) => {
                self.peer_version = Some(version);
                Vec::new()
            }
            (Message::Unknown { is_ignorable: false }, _) => {
                tracing::warn!("resetting the streams, since a message has an unknown type");
                all.flat_map(|each| self.reset_stream(each)).collect()
            }
            _ => Vec::new(),
        })
    }

    fn is_full(&self) -> bool {
        let streams = self.services.iter().filter_map(|service| service.stream.as_ref());
        streams.map(|stream| stream.open.len()).sum::<usize>() >= MAX_CONNECTIONS
    }

    /// Whether the peer accepts ConnectionStart and ConnectionReset on this stream. Such a stream
    /// is kept when its last connection ends, since AWS's source goes on using it.
    fn is_parallel(&self, stream: &StreamState) -> bool {
        stream.is_numbered()
            && match (self.mode, self.peer_version) {
                (Mode::Destination, _) => true,
                (Mode::Source, None) => stream.peer_numbers == Some(true),
                (Mode::Source, Some(Version::V3)) => stream.peer_numbers != Some(false),
                (Mode::Source, Some(_)) => false,
            }
    }

    /// Returns the index of the service that `address` is for. With only one service, an empty name
    /// on either side matches: a V1 peer names no service, and a V1 link has no list to check a
    /// name against.
    fn find(&self, address: &Address) -> Option<usize> {
        match &self.services[..] {
            [only] if address.service.is_empty() || only.name.is_empty() => Some(0),
            services => services.iter().position(|service| service.name == address.service),
        }
    }

    /// Returns the service's current stream, or `None` if `address` belongs to an earlier one.
    fn stream_of(&self, service: usize, address: &Address) -> Option<&StreamState> {
        self.services[service].stream.as_ref().filter(|it| it.first.stream == address.stream)
    }

    fn stream_of_mut(&mut self, service: usize, address: &Address) -> Option<&mut StreamState> {
        self.services[service].stream.as_mut().filter(|it| it.first.stream == address.stream)
    }

    fn start_stream(&mut self, service: usize, mut address: Address) -> Vec<Effect> {
        // The relay would cut us off for an answer with a field that our link's version lacks.
        if self.own_version < Version::V3 {
            address.connection = 0;
        }
        if self.own_version < Version::V2 {
            address.service.clear();
        }
        let mut effects = self.close_stream(service);
        self.services[service].has_had_stream = true;
        if self.is_full() {
            tracing::warn!("refused a stream, since {MAX_CONNECTIONS} connections are open");
            effects.push(Effect::Send(address.stream_reset()));
        } else {
            self.services[service].stream = Some(StreamState::new(address.clone()));
            effects.push(Effect::Connect(service, address));
        }
        effects
    }

    fn start_connection(&mut self, service: usize, address: Address) -> Vec<Effect> {
        let (mode, is_full) = (self.mode, self.is_full());
        let can_number = self.own_version == Version::V3;
        // A source may not know that we have reconnected, and go on with the stream that it has.
        if mode == Mode::Destination && can_number && !self.services[service].has_had_stream {
            return self.start_stream(service, address.with_connection(address.connection.max(1)));
        }
        let Some(stream) = self.stream_of_mut(service, &address) else {
            let service = if self.own_version > Version::V1 { address.service } else { "".into() };
            return vec![Effect::Send(Address { service, ..address }.stream_reset())];
        };
        let address = stream.connection_of(&address);
        if !stream.is_numbered() {
            tracing::warn!("resetting a stream, since only one of V3 can have a second connection");
            self.reset_stream(service)
        } else if mode == Mode::Source || stream.open.contains(&address.connection) {
            self.reset_connection(service, address)
        } else if is_full {
            tracing::warn!("refused a connection, since {MAX_CONNECTIONS} are open");
            self.reset_connection(service, address)
        } else {
            stream.open.push(address.connection);
            vec![Effect::Connect(service, address)]
        }
    }

    fn write(&mut self, service: usize, address: &Address, payload: Bytes) -> Vec<Effect> {
        let is_source = self.mode == Mode::Source;
        let Some(stream) = self.stream_of_mut(service, address) else { return Vec::new() };
        let has_number = address.connection != 0;
        if is_source && !has_number && stream.last_connection > 1 {
            tracing::warn!("resetting a stream, since the destination does not speak V3; give -y");
            return self.reset_stream(service);
        }
        stream.peer_numbers = Some(has_number);
        let address = stream.connection_of(address);
        let is_open = stream.open.contains(&address.connection);
        is_open.then(|| Effect::Write(address, payload)).into_iter().collect()
    }

    /// Handles the peer's reset of a connection. AWS's proxy echoes each reset that it gets, so one
    /// for a connection that is already closed is ignored.
    fn close_connection(&mut self, service: usize, address: &Address) -> Vec<Effect> {
        let Some(stream) = self.stream_of_mut(service, address) else { return Vec::new() };
        stream.peer_numbers = Some(true);
        let address = stream.connection_of(address);
        if !stream.remove(&address) {
            return Vec::new();
        }
        let is_kept = self.stream_of(service, &address).is_some_and(|it| self.is_parallel(it));
        let mut effects = vec![Effect::Close(address)];
        if !is_kept {
            effects.extend(self.reset_stream(service));
        }
        effects
    }

    fn reset_connection(&mut self, service: usize, address: Address) -> Vec<Effect> {
        let was_open = self.stream_of_mut(service, &address).is_some_and(|it| it.remove(&address));
        let close = was_open.then(|| Effect::Close(address.clone()));
        close.into_iter().chain([Effect::Send(Message::ConnectionReset(address))]).collect()
    }

    fn close_stream(&mut self, service: usize) -> Vec<Effect> {
        let Some(stream) = self.services[service].stream.take() else { return Vec::new() };
        let close = |number: &u32| Effect::Close(stream.first.with_connection(*number));
        stream.open.iter().map(close).collect()
    }

    /// Closes the stream, and tells the peer.
    fn reset_stream(&mut self, service: usize) -> Vec<Effect> {
        let reset = self.services[service].stream.as_ref().map(|it| it.first.stream_reset());
        self.close_stream(service).into_iter().chain(reset.map(Effect::Send)).collect()
    }
}
