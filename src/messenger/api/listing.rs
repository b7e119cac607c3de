//! Lists messages as one JSON array, which is written a page at a time however long it is.

use std::time::Duration;

use bytes::Bytes;

use super::caller::Caller;
use super::{Api, Call, PIECE_SIZE};
use crate::clock::MINUTE;
use crate::endpoint::{ErrorKind, MessageQuery};
use crate::messenger::response::{self, JSON, Response, Source, write_json};
use crate::net::Problem;

const DEFAULT_LIMIT: u64 = 100;
const MAX_WAIT: Duration = MINUTE.saturating_mul(5);

pub(super) async fn serve(api: &Api, call: Call) -> Result<Response, Problem> {
    let Call { caller, query, .. } = call;
    let wait = query.seconds_cut_to("wait", MAX_WAIT)?;
    let remaining = query.count("limit")?.unwrap_or(DEFAULT_LIMIT);
    let (with, after) = (query.text("with"), query.text("after"));
    let query = MessageQuery { with, after, ..MessageQuery::default() };
    if !wait.is_zero() {
        wait_for_one(api, &caller, query.clone(), wait).await?;
    }
    let listing =
        Listing { caller, query, remaining, page_size: 100, has_begun: false, has_ended: false };
    response::streamed(JSON, listing).await
}

/// Returns when the listing would not be empty, or at the end of `wait`.
async fn wait_for_one(
    api: &Api,
    caller: &Caller,
    query: MessageQuery,
    wait: Duration,
) -> Result<(), Problem> {
    let _place = api.places.to_wait(&caller.access)?;
    let query = MessageQuery { limit: Some(1), wait, ..query };
    match api.places.unless_stopping(api.endpoint.messages(&caller.access, &query)).await? {
        // The listing checks the token again, which tells a sealed account from a revoked token.
        Err(error) if error.kind != ErrorKind::Unauthorized => Err(error.into()),
        _ => Ok(()),
    }
}

struct Listing {
    caller: Caller,
    /// Its `after` moves on with each page.
    query: MessageQuery,
    /// How many more messages the client wants at most.
    remaining: u64,
    /// How many messages to ask for. It follows how many fit in a piece, so that few are read twice.
    page_size: usize,
    has_begun: bool,
    has_ended: bool,
}

impl Source for Listing {
    async fn next_piece(&mut self) -> Result<Option<Bytes>, Problem> {
        if self.has_ended {
            return Ok(None);
        }
        self.caller.renew().await?;
        let limit = self.page_size.min(self.remaining.try_into().unwrap_or(usize::MAX));
        self.query.limit = Some(limit);
        let page = self.caller.endpoint.messages(&self.caller.access, &self.query).await?;

        let mut piece = if self.has_begun { Vec::new() } else { b"[".to_vec() };
        let mut written = 0;
        for message in page.into_iter().take(limit) {
            if std::mem::replace(&mut self.has_begun, true) {
                piece.extend(b",\n");
            }
            write_json(&mut piece, &message)?;
            self.query.after = Some(message.id);
            (written, self.remaining) = (written + 1, self.remaining - 1);
            if piece.len() >= PIECE_SIZE {
                break;
            }
        }
        self.page_size = written + written / 2 + 1;
        self.has_ended = written == 0 || self.remaining == 0;
        if self.has_ended {
            piece.extend(b"]\n");
        }
        Ok(Some(piece.into()))
    }
}
