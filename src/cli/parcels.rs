//! The `parcels list` and `parcels delete` commands.

use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use bytesize::ByteSize;
use futures_util::TryStreamExt;
use serde::Serialize;

use super::list_printer::ListPrinter;
use super::{CommandError, Output};
use crate::control::operations::{DeleteParcels, ListParcels};
use crate::control::{ControlClient, ControlError, format};
use crate::gateway::BEING_CHECKED;
use crate::store::{ListedParcel, ParcelFilter, ParcelId, Queue};

/// How many times, at one a second, a deletion is tried while the gateway repairs its database.
const MAX_TRIES: u32 = 120;

#[derive(Serialize)]
struct DeletionReport {
    deleted: u64,
}

struct DeletedPage {
    /// The last parcel that was listed, after which the next page starts.
    last: ParcelId,
    count: u64,
}

pub(super) async fn list(
    daemon: ControlClient,
    filter: ParcelFilter,
    output: Output,
) -> Result<(), CommandError> {
    let heading = format!("{:>8}  {:8}  {:>9}  {:20}  RECIPIENT", "ID", "QUEUE", "SIZE", "EXPIRES");
    let mut printer = ListPrinter::new(output, heading);
    let mut parcels = pin!(daemon.list(ListParcels { filter, after: ParcelId::default() }));
    while let Some(parcel) = &parcels.try_next().await? {
        let (queue, address) = match (parcel.queue, &parcel.recipient_internet_address) {
            (Queue::Outbound, Some(address)) => ("outbound", format!(" at {address}")),
            _ => ("local", String::new()),
        };
        let ListedParcel { id, expires_at, recipient_id, .. } = parcel;
        let size = ByteSize(parcel.bytes).to_string();
        printer.add(
            parcel,
            &format!("{:8}  {queue:8}  {size:>9}  {expires_at}  {recipient_id}{address}", id.0),
        )?;
    }
    printer.finish("No such parcel is queued.")
}

/// Deletes the matching parcels a page at a time. Unless `all` is set, it is an error if none match.
pub(super) async fn delete(
    data_dir: &Path,
    filter: ParcelFilter,
    all: bool,
    output: Output,
) -> Result<(), CommandError> {
    let (mut daemon, mut deleted, mut after) =
        (ControlClient::connect(data_dir).await?, 0, ParcelId::default());
    let mut tries = 0;
    loop {
        match delete_page(&mut daemon, &filter, after).await {
            Ok(None) => break,
            Ok(Some(DeletedPage { last, count })) => {
                (after, deleted, tries) = (last, deleted + count, 0)
            }
            // A damaged row makes the gateway repair itself, and drop its connections for that.
            Err(error) if is_worth_retrying(&error, tries) => {
                tries += 1;
                tokio::time::sleep(Duration::from_secs(1)).await;
                daemon = ControlClient::connect(data_dir).await?;
            }
            Err(error) => return Err(error.into()),
        }
    }
    if deleted == 0 && !all {
        return Err(CommandError::new(
            "no such parcel is queued; `awalad parcels list` shows those that are",
        ));
    }
    output.report(
        &DeletionReport { deleted },
        &format!("Deleted {}.", format::count(deleted, "parcel")),
    )
}

/// Deletes the next page of matching parcels. Returns `None` if there are no more.
async fn delete_page(
    daemon: &mut ControlClient,
    filter: &ParcelFilter,
    after: ParcelId,
) -> Result<Option<DeletedPage>, ControlError> {
    let page = daemon.perform(ListParcels { filter: filter.clone(), after }).await?;
    let Some(last) = page.last() else { return Ok(None) };
    // A daemon of an earlier release ignores the filter's owner, and would delete every node's
    // parcels. It is known by leaving the owner out of its listing.
    if filter.owner.is_some() && last.node_id.is_none() {
        return Err(ControlError::Failed(
            "the running gateway does not know --node; restart it to upgrade it".into(),
        ));
    }
    let ids = page.iter().map(|parcel| parcel.id).collect();
    let count = daemon.perform(DeleteParcels(ParcelFilter { ids, ..filter.clone() })).await?;
    Ok(Some(DeletedPage { last: last.id, count }))
}

/// Whether the error shows that a repair has begun, or comes while we are waiting for one to end.
fn is_worth_retrying(error: &ControlError, tries: u32) -> bool {
    let has_begun = matches!(error, ControlError::Failed(reason) if reason == BEING_CHECKED);
    (has_begun || tries > 0) && tries < MAX_TRIES
}
