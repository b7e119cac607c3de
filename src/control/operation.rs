//! The three shapes that an operation's answer can have, and how the server is asked for each.

use std::time::Duration;

use futures_util::{Stream, TryStreamExt, stream};

use super::server::ControlServer;
use crate::gateway::Denial;

/// An operation that has one answer.
pub trait Operation: Send {
    type Answer: Send;

    /// How long a command waits for the answer before it gives up.
    const TIMEOUT: Duration = Duration::from_secs(30);

    fn run(
        self,
        server: &ControlServer,
    ) -> impl Future<Output = Result<Self::Answer, Denial>> + Send;
}

/// An operation whose answer is one page of a list. An empty page marks the end of the list.
///
/// The `list` methods of the server and of the client join the pages into a stream. They fetch a
/// page only when the one before it has been read, so a long list needs no more memory than a
/// short one, and a slow reader holds nothing open in the database.
pub trait Listing: Operation<Answer = Vec<Self::Item>> + Clone {
    type Item: Send;

    /// Returns the operation that fetches the page which follows the item `last`.
    fn page_after(self, last: &Self::Item) -> Self;
}

/// An operation that reports items as they happen, with no deadline. Dropping the stream cancels
/// the operation.
pub trait StreamingOperation {
    type Item: Send;

    fn run(self, server: &ControlServer) -> impl Stream<Item = Self::Item> + Send;
}

impl ControlServer {
    pub async fn perform<O: Operation>(&self, operation: O) -> Result<O::Answer, Denial> {
        operation.run(self).await
    }

    /// Yields every item of a listing, from the page that `first_page` asks for to the end.
    pub fn list<L: Listing>(&self, first_page: L) -> impl Stream<Item = Result<L::Item, Denial>> {
        let pages = stream::try_unfold(first_page, move |listing| async move {
            let page = self.perform(listing.clone()).await?;
            let next = page.last().map(|last| listing.page_after(last));
            Ok::<_, Denial>(next.map(|next| (stream::iter(page.into_iter().map(Ok)), next)))
        });
        pages.try_flatten()
    }

    pub fn stream<S: StreamingOperation>(&self, operation: S) -> impl Stream<Item = S::Item> {
        operation.run(self)
    }
}
