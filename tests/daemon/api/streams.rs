//! The requests that stay open: event streams, and listings that wait.

use rustix::process::Signal;

use super::*;

const KEEP_ALIVE: &str = ": keep-alive";

/// An open stream of server-sent events.
pub struct Events {
    chunks: Chunks,
    unread: String,
}

impl Events {
    /// Returns once the stream has its starting position.
    pub(super) fn open(client: &Client, headers: &[&str]) -> Self {
        Self::try_open(client, headers).unwrap()
    }

    fn try_open(client: &Client, headers: &[&str]) -> Result<Self, Response> {
        let mut stream = client.begin("GET /events", headers);
        let head = Response::read(&mut stream).unwrap();
        if head.header("content-type") != Some("text/event-stream") {
            return Err(head);
        }
        let mut events = Self { chunks: Chunks::of(stream), unread: String::new() };
        assert!(events.next().unwrap().starts_with("id: "));
        Ok(events)
    }

    /// Returns the id and the data of the next event.
    pub fn next_event(&mut self) -> (String, Value) {
        let block = self.by_ref().take(6).find(|block| block != KEEP_ALIVE).unwrap();
        let (id, data) = block.split_once("\nevent: message\ndata: ").unwrap();
        (id.strip_prefix("id: ").unwrap().into(), serde_json::from_str(data).unwrap())
    }

    /// Checks that the stream ends properly, with nothing more but comments.
    fn assert_ends(self) {
        let rest: Vec<_> = self.take(6).collect();
        assert!(rest.len() < 6 && rest.iter().all(|block| block == KEEP_ALIVE), "{rest:?}");
    }
}

/// Gives each block of lines.
impl Iterator for Events {
    type Item = String;

    fn next(&mut self) -> Option<String> {
        loop {
            if let Some((block, rest)) = self.unread.clone().split_once("\n\n") {
                self.unread = rest.into();
                return Some(block.into());
            }
            self.unread += &String::from_utf8(self.chunks.next()?.unwrap()).unwrap();
        }
    }
}

#[test]
fn events_start_at_the_present_and_resume_after_a_restart() {
    let (mut daemon, alice, mut bob) = home("");
    alice.send("Bob/messages", b"Earlier");
    bob.inbox(1);
    let (mut incoming, mut outgoing) = (Events::open(&bob, &[]), Events::open(&alice, &[]));
    let id = alice.send("Bob/messages", b"Two\n\ndata: lines");
    let (last_seen, message) = incoming.next_event();
    assert_eq!(message["text"], "Two\n\ndata: lines");
    until("the receipt", || {
        let (_, message) = outgoing.next_event();
        (id_of(&message) == id && message["state"] == "delivered").then_some(())
    });
    drop((incoming, outgoing));

    alice.send("Bob/messages", b"Missed");
    daemon.restart(Signal::KILL);
    bob.address = api_address(&daemon);
    let mut resumed = Events::open(&bob, &[&format!("Last-Event-ID: {last_seen}")]);
    assert_eq!(resumed.next_event().1["text"], "Missed");
}

#[test]
fn a_revoked_token_gets_nothing_more() {
    let (daemon, alice, bob) = home("");
    let (phone, token_id) = Client::with_new_token(&daemon, "Bob");
    let (waiting, events) = (phone.begin("GET /messages?wait=300", &[]), Events::open(&phone, &[]));
    assert!(bob.list("/tokens").iter().any(|token| id_of(token) == token_id));
    assert_eq!(bob.call(&format!("DELETE /tokens/{token_id}"), &[], b"").status, 204);
    alice.send("Bob/messages", b"Not for the phone");
    events.assert_ends();
    assert_refused(&answer(waiting), 401, "token");
}

#[test]
fn waits_outlast_the_idle_timer_and_end_when_the_daemon_stops() {
    let (mut daemon, alice, _bob) = home("");
    let waiting = alice.begin("GET /messages?wait=300", &[]);
    let mut events = Events::open(&alice, &[]);
    assert_eq!([events.next().unwrap(), events.next().unwrap()], [KEEP_ALIVE; 2]);
    assert_eq!(daemon.stop(Signal::TERM), Some(0));
    events.assert_ends();
    assert_refused(&answer(waiting), 503, "stopping");
}

#[test]
fn one_account_has_only_some_of_the_waits_and_hanging_up_frees_one() {
    let (_daemon, alice, bob) = home("");
    let mut open: Vec<_> = (0..15).map(|_| Events::open(&alice, &[])).collect();
    // The stream that probes may take the last place first, and then the listing is tried again.
    let waiting = until("a listing to take the last place", || {
        let waiting = alice.begin("GET /messages?wait=300", &[]);
        alice.list("/contacts");
        let refusal = Events::try_open(&alice, &[]).err()?;
        assert_refused(&refusal, 429, "too many");
        Some(waiting)
    });
    open.push(Events::open(&bob, &[]));
    alice.list("/messages");
    drop(waiting);
    until("the place to be free", || Events::try_open(&alice, &[]).ok());
}
