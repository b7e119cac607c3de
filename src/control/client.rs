//! A command's end of the control socket.

use std::io;
use std::marker::PhantomData;
use std::path::Path;
use std::time::Duration;

use futures_util::{Stream, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::courier_syncs::SyncOutcome;
use super::operation::{Listing, Operation, StreamingOperation};
use super::remote_stick;
use super::request::{ControlRequest, SyncTarget};
use super::socket::{ControlConnection, ControlError, JsonLine};
use crate::transport::courier::{Stick, StickOptions, Summary};

/// Has the running daemon perform operations, as the methods of the same names on
/// [`ControlServer`](super::ControlServer) do inside it.
pub struct ControlClient {
    pub(super) connection: ControlConnection,
}

impl ControlClient {
    /// Connects to the daemon that is running on this data folder.
    pub async fn connect(data_dir: &Path) -> Result<Self, ControlError> {
        Ok(Self { connection: ControlConnection::connect(data_dir).await? })
    }

    pub async fn perform<O>(&mut self, operation: O) -> Result<O::Answer, ControlError>
    where
        O: Operation<Answer: DeserializeOwned> + Into<ControlRequest>,
    {
        self.exchange(operation.into(), O::TIMEOUT).await
    }

    /// Kept apart from [`Self::perform`] so that operations with one type of answer share its code.
    pub(super) async fn exchange<T: DeserializeOwned>(
        &mut self,
        request: ControlRequest,
        limit: Duration,
    ) -> Result<T, ControlError> {
        let line = JsonLine::of(&request)?;
        if !line.fits() {
            return Err(ControlError::TooLong);
        }
        self.connection.send_line(&line).await?;
        timeout(limit, self.connection.receive_answer()).await.map_err(io::Error::from)?
    }

    /// Yields every item of a listing, from the page that `first_page` asks for to the end.
    pub fn list<L>(self, first_page: L) -> impl Stream<Item = Result<L::Item, ControlError>>
    where
        L: Listing<Item: DeserializeOwned> + Into<ControlRequest>,
    {
        let pages = stream::try_unfold((self, first_page), |(mut client, listing)| async move {
            let page = client.perform(listing.clone()).await?;
            let next = page.last().map(|last| (client, listing.page_after(last)));
            Ok::<_, ControlError>(next.map(|next| (stream::iter(page.into_iter().map(Ok)), next)))
        });
        pages.try_flatten()
    }

    /// Starts an operation whose items come as they happen. It takes over the connection.
    pub async fn stream<S>(mut self, operation: S) -> Result<ItemReceiver<S::Item>, ControlError>
    where
        S: StreamingOperation + Into<ControlRequest>,
    {
        self.connection.send(&operation.into()).await?;
        Ok(ItemReceiver { connection: self.connection, item: PhantomData })
    }

    /// Has the daemon sync with a stick that this process has open, and does the file work for it.
    pub async fn sync_with_stick(
        mut self,
        stick: &mut impl Stick,
        options: StickOptions,
        on_progress: impl FnMut(Summary),
    ) -> Result<SyncOutcome, ControlError> {
        let target = if options == StickOptions::default() {
            SyncTarget::Stick
        } else {
            SyncTarget::StickWith(options)
        };
        self.connection.send(&ControlRequest::Sync(target)).await?;
        remote_stick::obey_orders(&mut self.connection, stick, on_progress).await
    }
}

/// The items of a [`StreamingOperation`]. Dropping this cancels the operation.
pub struct ItemReceiver<T> {
    connection: ControlConnection,
    item: PhantomData<T>,
}

impl<T: DeserializeOwned> ItemReceiver<T> {
    /// Waits for the next item, with no deadline. An operation that ends says so in its last item,
    /// so it is an error if the daemon hangs up instead.
    pub async fn next(&mut self) -> Result<T, ControlError> {
        self.connection.receive_answer().await
    }
}
