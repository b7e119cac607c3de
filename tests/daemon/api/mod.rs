//! The accounts' HTTP API. Each test has a home in which Alice and Bob are each other's contacts.

mod accounts;
mod guards;
mod messages;
mod streams;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::Value;

use crate::support::*;

const SETTINGS: &str = "messenger.listen = 'http://127.0.0.1:0'\nlog.level = 'debug'\n";

/// Calls the API with one token.
struct Client {
    address: SocketAddr,
    authorization: String,
}

fn api_address(daemon: &Daemon) -> SocketAddr {
    until("the API to listen", || {
        daemon.log().split("the API on http://").nth(1)?.split('/').next()?.parse().ok()
    })
}

fn home(settings: &str) -> (Daemon, Client, Client) {
    let daemon = Daemon::with(&format!("{SETTINGS}{settings}")).started();
    let [alice, bob] = ["Alice", "Bob"].map(|name| Client::of_new_account(&daemon, name));
    introduce(&alice, "Bob", &bob, "Alice");
    (daemon, alice, bob)
}

/// Makes `guest` a contact of `host`. The names are as they go in a path.
fn introduce(host: &Client, guest_name: &str, guest: &Client, host_name: &str) {
    let made = host.json(201, &format!("POST /contacts/{guest_name}/invitation"), b"");
    let invitation = made["invitation"].as_str().unwrap();
    guest.json(201, &format!("POST /contacts/{host_name}"), invitation.as_bytes());
    let is_active = |contact: &Value| contact["state"] == "active";
    until("the contact", || host.list("/contacts").iter().all(is_active).then_some(()));
}

impl Client {
    fn of_new_account(daemon: &Daemon, name: &str) -> Self {
        daemon.json(&["accounts", "add", name]);
        Self::with_new_token(daemon, name).0
    }

    /// Also returns the token's id.
    fn with_new_token(daemon: &Daemon, account: &str) -> (Self, String) {
        let made = daemon.json(&["accounts", "token", account]);
        let authorization = format!("Authorization: Bearer {}", made["token"].as_str().unwrap());
        (Self { address: api_address(daemon), authorization }, id_of(&made))
    }

    /// Sends the head of a request, such as `GET /contacts`.
    fn begin(&self, line: &str, headers: &[&str]) -> TcpStream {
        let headers = [headers, &[&self.authorization]].concat();
        begin(self.address, &line.replacen(' ', " /api/v1", 1), &headers).unwrap()
    }

    fn call(&self, line: &str, headers: &[&str], body: &[u8]) -> Response {
        let length = format!("Content-Length: {}", body.len());
        let mut stream = self.begin(line, &[headers, &[&length]].concat());
        stream.write_all(body).unwrap();
        answer(stream)
    }

    #[track_caller]
    fn json(&self, status: u16, line: &str, body: &[u8]) -> Value {
        json_of(status, &self.call(line, &[], body))
    }

    #[track_caller]
    fn list(&self, path: &str) -> Vec<Value> {
        self.json(200, &format!("GET {path}"), b"").as_array().unwrap().clone()
    }

    /// Takes a path such as `Bob/messages?ttl=60`, and returns the message's id.
    #[track_caller]
    fn send(&self, path: &str, body: &[u8]) -> String {
        id_of(&self.json(202, &format!("POST /contacts/{path}"), body))
    }

    /// Waits until `count` messages have come in whole, and returns all that have.
    fn inbox(&self, count: usize) -> Vec<Value> {
        until("the messages", || {
            let mut messages = self.list("/messages?limit=1000");
            messages.retain(|message| message["state"] == "received");
            (messages.len() >= count).then_some(messages)
        })
    }
}

fn id_of(value: &Value) -> String {
    value["id"].as_str().unwrap().into()
}

#[track_caller]
fn json_of(status: u16, response: &Response) -> Value {
    assert_eq!(response.status, status, "{}", String::from_utf8_lossy(&response.body));
    assert_eq!(response.header("content-type"), Some("application/json"));
    serde_json::from_slice(&response.body).unwrap()
}

#[track_caller]
fn assert_refused(response: &Response, status: u16, words: &str) {
    let error = json_of(status, response);
    assert!(error["message"].as_str().unwrap().contains(words), "{error}");
}

/// Reads a whole response, whether or not its body is chunked.
fn answer(mut stream: TcpStream) -> Response {
    let mut response = Response::read(&mut stream).unwrap();
    if response.header("transfer-encoding") == Some("chunked") {
        response.body = Chunks::of(stream).flat_map(Result::unwrap).collect();
    }
    response
}

/// The chunks of a body. It gives an error if the body is cut off before its last chunk.
struct Chunks(BufReader<TcpStream>);

impl Chunks {
    fn of(stream: TcpStream) -> Self {
        Self(BufReader::new(stream))
    }

    fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let size = usize::from_str_radix(line.trim_end(), 16).map_err(io::Error::other)?;
        let mut chunk = vec![0; size + 2];
        self.0.read_exact(&mut chunk)?;
        chunk.truncate(size);
        Ok((size > 0).then_some(chunk))
    }
}

impl Iterator for Chunks {
    type Item = io::Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}
