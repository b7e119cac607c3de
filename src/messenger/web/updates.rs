//! Keeps an open page current. The page asks what has changed since it last heard, and the answer
//! waits until something has, or for a few seconds.
//!
//! So a page that gets no answer in time knows that it has lost the router, and one that comes back
//! after a restart needs no other way to catch up.

use std::time::Duration;

use hyper::StatusCode;
use serde::Serialize;
use tokio::time::Instant;

use super::visit::SignedIn;
use super::{Result, bubble, chats};
use crate::endpoint::ErrorKind;
use crate::messenger::query::whole_number;
use crate::messenger::response;
use crate::pki::Hash;

/// The script waits a little longer than this for an answer.
const LONGEST_WAIT: Duration = Duration::from_secs(15);
/// How often the way out is looked at meanwhile.
const TICK: Duration = Duration::from_secs(3);

/// Each part is markup for the page to put in place.
#[derive(Default, Serialize)]
struct Update {
    position: u64,
    way: String,
    /// The page sends this back, so that we know when its way out is no longer true.
    way_digest: String,
    list: Option<String>,
    messages: Vec<String>,
    /// The numbers of the conversation's latest messages. The page drops any other that it has from
    /// the first of them on, since that has been deleted on another phone.
    latest: Option<Vec<i64>>,
    /// See [`chats::standing`]. It is empty once the contact has been removed.
    standing: Option<String>,
}

pub(super) async fn wait(person: &SignedIn<'_>) -> Result {
    let SignedIn { web, visit, access, .. } = person;
    let query = visit.query(&["position", "way", "open", "reading"])?;
    let number = |name| query.text(name).as_deref().and_then(whole_number);
    let (known, open) =
        (number("position").unwrap_or(0), number("open").and_then(|id| id.try_into().ok()));
    let (_place, deadline) = (web.places.to_wait(access)?, Instant::now() + LONGEST_WAIT);
    let mut update = Update { position: known, ..Update::default() };
    loop {
        update.way = web.way_out.bar(person).await?.into_string();
        update.way_digest = hex::encode(&Hash::sha256([update.way.as_bytes()])[..8]);
        if update.position != known
            || query.text("way").as_ref() != Some(&update.way_digest)
            || Instant::now() >= deadline
        {
            break;
        }
        update.position =
            web.places.unless_stopping(web.endpoint.await_event(access, known, TICK)).await??;
    }
    person.check_session().await?;
    update.position = web.endpoint.latest_event(access).await?;
    if update.position != known {
        if let Some((id, part)) = open.zip(query.text("reading")) {
            // A page that shows an earlier part has not shown what is new. A full disk must not keep
            // anyone from reading.
            if add_conversation(person, id, known, &mut update).await? && part == "end" {
                web.endpoint.mark_read(access, id, update.position).await.ok();
            }
        }
        update.list = Some(chats::list(person, open).await?.into_string());
    }
    Ok(response::json(StatusCode::OK, &update)?)
}

/// Adds what has changed in the open conversation after the event `known`. Returns whether any
/// of it is unread.
async fn add_conversation(
    person: &SignedIn<'_>,
    id: i64,
    known: u64,
    update: &mut Update,
) -> Result<bool> {
    let SignedIn { web, access, .. } = person;
    let conversation = match web.endpoint.conversation(access, id).await {
        Err(error) if error.kind == ErrorKind::NotFound => {
            update.standing = Some(String::new());
            return Ok(false);
        }
        found => found?,
    };
    update.standing = Some(chats::standing(&conversation));
    // If there is more than a page of events, the position says so, and the page asks again at once.
    let events = web.endpoint.events(access, known, Duration::ZERO).await?;
    if let Some(last) = events.last()
        && !web.endpoint.events(access, last.position, Duration::ZERO).await?.is_empty()
    {
        update.position = last.position.min(update.position);
    }
    let own = events.iter().filter(|event| event.message.contact == conversation.contact.name);
    update.messages =
        own.map(|event| bubble::render(person, id, &event.message, false).into_string()).collect();
    update.latest = Some(web.endpoint.latest_numbers(access, id).await?);
    Ok(conversation.unread > 0)
}
