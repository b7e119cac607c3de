//! Awala's ping (RS-014), from an account to a contact and back.
//!
//! There are two generations of pong server. The older wants JSON with an id and our PDA, and answers
//! with the id. The newer has our PDA from an earlier message, and answers with all that it was sent.
//! One ping in JSON suits both.

use std::collections::HashMap;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::contacts::{self, check_can_write_to};
use super::error::{ErrorKind, Result};
use super::records::{Account, Contact};
use super::views::ContactState;
use super::wire::{PING_TYPE, PONG_TYPE};
use super::{Access, Endpoint};
use crate::clock::{DAY, HOUR};
use crate::gateway::NO_INTERNET_ADDRESS;
use crate::pki::PathForm;
use crate::secret::random_bytes;

/// A ping that overtakes our authorization gets no answer, so it is repeated, ever more slowly.
const FIRST_REPEAT: Duration = Duration::from_secs(3);
/// The most of a ping that is read as JSON. RS-014's has little more than three certificates.
const MAX_JSON_SIZE: usize = 64 << 10;
/// A pong takes our share at the Internet gateway, so a contact cannot have a large one made, and only
/// a small one lasts long enough for a courier.
const MAX_ECHO_SIZE: usize = 256 << 10;
const SMALL_PONG: usize = 1024;
const PONG_LIFETIME: Duration = DAY.saturating_mul(14);
/// How many characters of a ping's id are random. The rest are the account's tag.
const RANDOM_LEN: usize = 24;

/// The pings that wait for their pongs, by contact and id.
#[derive(Default)]
pub(super) struct PendingPings(Mutex<HashMap<(i64, String), oneshot::Sender<()>>>);

impl PendingPings {
    /// Returns whether the pong answers one of the account's pings, even if nobody waits for it now.
    /// Any other pong answers a ping that was sent as a service message, and is a message too.
    pub fn take_pong(&self, account: &Account, contact: i64, content: &[u8]) -> bool {
        let id = id_in(content)
            .or_else(|| str::from_utf8(content).ok().filter(|id| id.len() < 64).map(Into::into));
        let is_ours = |id: &String| {
            id.split_at_checked(RANDOM_LEN).is_some_and(|(random, tag)| account.tag(random) == tag)
        };
        let Some(id) = id.filter(is_ours) else { return false };
        if let Some(waiter) = self.0.lock().remove(&(contact, id)) {
            waiter.send(()).ok();
        }
        true
    }
}

impl Endpoint {
    /// Gives the time of the round trip.
    pub async fn ping(&self, access: &Access, name: &str, limit: Duration) -> Result<Duration> {
        let (account, contact) =
            contacts::find(&mut self.records.read().await?, access, name).await?;
        check_can_write_to(&contact)?;
        let now = self.now()?;
        if self.contact_state(&account, &contact) == ContactState::Lapsed {
            return Err(ErrorKind::Conflict
                .because(format!("{name} has lapsed; exchange a new invitation")));
        }
        // RS-014 wants 36 characters, and its software uses a UUID.
        let digits = hex::encode(random_bytes::<10>());
        let random =
            format!("{}-{}-{}-{}-", &digits[..8], &digits[8..12], &digits[12..16], &digits[16..]);
        let id = format!("{random}{}", account.tag(&random));
        let (waiter, mut pong) = oneshot::channel();
        {
            let mut pending = self.pings.0.lock();
            pending.retain(|_, waiter| !waiter.is_closed());
            pending.insert((contact.id, id.clone()), waiter);
        }
        let exchange = async {
            let (mut first_sent, mut wait) = (None, FIRST_REPEAT);
            loop {
                let (content, sent_at) =
                    (|contact: &Contact| ping_json(&id, contact), Instant::now());
                let is_due = first_sent.is_none() || !self.gateway.built_in.is_cut_off();
                if is_due && self.post(contact.id, PING_TYPE, content, now + limit + DAY).await? {
                    first_sent.get_or_insert(sent_at);
                }
                if timeout(if first_sent.is_some() { wait } else { FIRST_REPEAT / 10 }, &mut pong)
                    .await
                    .is_ok()
                {
                    return Ok(first_sent.unwrap_or(sent_at).elapsed());
                }
                if first_sent.is_some() {
                    wait = wait.saturating_mul(3);
                }
            }
        };
        let late =
            || ErrorKind::TimedOut.because(format!("{} did not answer in time", contact.name));
        timeout(limit, exchange).await.unwrap_or_else(|_| Err(late()))
    }

    /// Answers with the id of a ping in RS-014's JSON, and with the content of any other.
    pub(super) async fn answer_ping(&self, contact: i64, ping: &[u8]) -> Result<()> {
        if ping.len() > MAX_ECHO_SIZE {
            return Ok(());
        }
        let pong = id_in(ping).map_or_else(|| ping.into(), String::into_bytes);
        let until = self.now()? + if pong.len() <= SMALL_PONG { PONG_LIFETIME } else { HOUR };
        // A pong is not worth holding up its ping's place in the queue for.
        if let Err(error) = self.post(contact, PONG_TYPE, |_| pong, until).await {
            tracing::debug!("did not answer a ping: {error}");
        }
        Ok(())
    }
}

fn ping_json(id: &str, Contact { ours, .. }: &Contact) -> Vec<u8> {
    let path = ours.as_ref().and_then(|ours| ours.paths().next());
    let address = ours.as_ref().and_then(|ours| ours.address.as_deref());
    let ping = serde_json::json!({
        "id": id,
        "endpoint_internet_address": address.unwrap_or(NO_INTERNET_ADDRESS),
        "pda_path": path.map(|path| BASE64.encode(path.encode(PathForm::Wrapped))),
    });
    ping.to_string().into()
}

fn id_in(content: &[u8]) -> Option<String> {
    #[derive(Deserialize)]
    struct Ping {
        id: String,
    }
    let is_object = content.len() <= MAX_JSON_SIZE && content.trim_ascii_start().starts_with(b"{");
    is_object.then(|| serde_json::from_slice(content).ok().map(|Ping { id }| id)).flatten()
}
