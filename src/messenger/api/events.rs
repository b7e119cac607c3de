//! Follows an account's messages as server-sent events. Each event's id is its position in the
//! account, so a client that reconnects with `Last-Event-ID` misses nothing.

use std::time::Duration;

use bytes::Bytes;
use hyper::header::HeaderMap;
use tokio_util::sync::CancellationToken;

use super::caller::Caller;
use super::{Api, Call, PIECE_SIZE};
use crate::endpoint::{ErrorKind, MessageEvent, Result};
use crate::messenger::places::Place;
use crate::messenger::query::whole_number;
use crate::messenger::response::{self, Response, Source, bad_request, write_json};
use crate::net::Problem;

/// How long a stream may be silent. A comment then keeps proxies from closing it, and shows up a
/// client that has vanished.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub(super) async fn serve(api: &Api, call: Call) -> Result<Response, Problem> {
    let Call { caller, head, .. } = call;
    let last_seen = last_event_id(&head.headers)?;
    let _place = api.places.to_wait(&caller.access)?;
    // After a restore, a client may have seen positions that are now still to come.
    let latest = api.endpoint.latest_event(&caller.access).await?;
    let position = last_seen.map_or(latest, |seen| seen.min(latest));
    let stopping = api.places.tasks.stopping.clone();
    let events = Events { caller, position, has_begun: false, stopping, _place };
    response::streamed("text/event-stream", events).await
}

fn last_event_id(headers: &HeaderMap) -> Result<Option<u64>, Problem> {
    let Some(given) = headers.get("last-event-id").filter(|id| !id.is_empty()) else {
        return Ok(None);
    };
    let position = given.to_str().ok().and_then(whole_number);
    position.map(Some).ok_or_else(|| bad_request("Last-Event-ID must be the id of an event"))
}

struct Events {
    caller: Caller,
    /// That of the last event that the client has been sent.
    position: u64,
    has_begun: bool,
    stopping: CancellationToken,
    _place: Place,
}

impl Events {
    /// Returns the next events, or none if it is time for a comment.
    async fn next_page(&mut self) -> Result<Vec<MessageEvent>> {
        let waited = self.read(KEEP_ALIVE).await;
        self.caller.renew().await?;
        match waited {
            // The account was sealed during the wait.
            Err(error) if error.kind == ErrorKind::Unauthorized => self.read(Duration::ZERO).await,
            page => page,
        }
    }

    async fn read(&self, wait: Duration) -> Result<Vec<MessageEvent>> {
        self.caller.endpoint.events(&self.caller.access, self.position, wait).await
    }
}

impl Source for Events {
    async fn next_piece(&mut self) -> Result<Option<Bytes>, Problem> {
        // An id with no data is no event, but gives a client that is cut off a place to resume.
        if !std::mem::replace(&mut self.has_begun, true) {
            return Ok(Some(format!("id: {}\n\n", self.position).into()));
        }
        let page = match self.stopping.clone().run_until_cancelled(self.next_page()).await {
            None => return Ok(None),
            Some(Err(error)) if error.kind == ErrorKind::Unauthorized => return Ok(None),
            Some(page) => page?,
        };
        if page.is_empty() {
            return Ok(Some(": keep-alive\n\n".into()));
        }
        let mut piece = Vec::new();
        for MessageEvent { position, message } in page {
            piece.extend(format!("id: {position}\nevent: message\ndata: ").bytes());
            write_json(&mut piece, &message)?;
            piece.extend(b"\n\n");
            self.position = position;
            if piece.len() >= PIECE_SIZE {
                break;
            }
        }
        Ok(Some(piece.into()))
    }
}
