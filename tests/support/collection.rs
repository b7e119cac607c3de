//! A client for PoWeb's parcel collection, which a test drives one WebSocket frame at a time.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpStream};

use awalad::message::{Challenge, ChallengeResponse, ParcelDelivery, Purpose};
use tokio_tungstenite::tungstenite::client::ClientRequestBuilder;
use tokio_tungstenite::tungstenite::{self, HandshakeError, Message, WebSocket};

use super::http::connect;
use super::{App, Daemon};

pub const CLOSE_UPON_COMPLETION: &[(&str, &str)] =
    &[("X-Awala-Streaming-Mode", "close-upon-completion")];

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Delivery {
        id: String,
        parcel: Vec<u8>,
    },
    Closed(u16),
    /// The connection ended without a close frame.
    Broken,
}

pub struct Collection {
    pub socket: WebSocket<TcpStream>,
}

impl Collection {
    pub fn try_connect(address: SocketAddr, headers: &[(&str, &str)]) -> Option<Self> {
        let request = ClientRequestBuilder::new(
            format!("ws://{address}/v1/parcel-collection").parse().unwrap(),
        );
        let request = headers
            .iter()
            .fold(request, |request, (name, value)| request.with_header(*name, *value));
        loop {
            match tungstenite::client(request.clone(), connect(address).ok()?) {
                Err(HandshakeError::Failure(error)) if is_interruption(&error) => {}
                result => return result.ok().map(|(socket, _)| Self { socket }),
            }
        }
    }

    pub fn connect(daemon: &Daemon, headers: &[(&str, &str)]) -> Self {
        Self::try_connect(daemon.address(), headers).unwrap()
    }

    /// Connects, and answers the challenge in the name of all of `apps`.
    pub fn open(daemon: &Daemon, apps: &[&App], headers: &[(&str, &str)]) -> Self {
        let mut collection = Self::connect(daemon, headers);
        let nonce = collection.nonce().unwrap();
        collection.respond(apps, &nonce);
        collection
    }

    pub fn nonce(&mut self) -> Option<Vec<u8>> {
        Some(Challenge::decode(&self.read().ok()?.into_data()).ok()?.nonce.to_vec())
    }

    pub fn respond(&mut self, apps: &[&App], nonce: &[u8]) {
        let signatures: Vec<_> =
            apps.iter().map(|app| app.sign(Purpose::CollectionHandshake, nonce)).collect();
        let response =
            ChallengeResponse { signatures: signatures.iter().map(Vec::as_slice).collect() };
        self.send(Message::binary(response.encode()));
    }

    /// Sends a message. If that fails, the next [`Self::event`] shows it.
    pub fn send(&mut self, message: Message) {
        self.socket.send(message).ok();
    }

    pub fn acknowledge(&mut self, id: &str) {
        self.send(Message::text(id));
    }

    /// Waits for the next parcel or for the end of the connection, and answers pings meanwhile.
    pub fn event(&mut self) -> Event {
        let deadline = std::time::Instant::now() + super::PATIENCE;
        while std::time::Instant::now() < deadline {
            match self.read() {
                Ok(Message::Binary(bytes)) => {
                    let ParcelDelivery { id, parcel } = ParcelDelivery::decode(&bytes).unwrap();
                    return Event::Delivery { id: id.into(), parcel: parcel.into() };
                }
                Ok(Message::Close(frame)) => {
                    self.socket.flush().ok();
                    return Event::Closed(frame.map_or(1005, |frame| frame.code.into()));
                }
                Ok(_) => {}
                Err(_) => return Event::Broken,
            }
        }
        panic!("nothing but pings came");
    }

    /// Checks that `expected` comes next, and returns its delivery id.
    #[track_caller]
    pub fn expect(&mut self, expected: &[u8]) -> String {
        match self.event() {
            Event::Delivery { id, parcel } => {
                assert!(parcel == expected, "another parcel came");
                id
            }
            other => panic!("{other:?} came instead of a parcel"),
        }
    }

    /// Reads the next message, which may be a ping or a pong.
    pub fn read(&mut self) -> tungstenite::Result<Message> {
        loop {
            match self.socket.read() {
                Err(error) if is_interruption(&error) => {}
                result => return result,
            }
        }
    }
}

/// The SIGCHLD from another test's process can interrupt a read that has a timeout.
fn is_interruption(error: &tungstenite::Error) -> bool {
    matches!(error, tungstenite::Error::Io(error) if error.kind() == ErrorKind::Interrupted)
}
