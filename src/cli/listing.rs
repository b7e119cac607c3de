//! `nodes list`, `parcels list` and `parcels delete`. Lists are printed page by page, so that a
//! long queue needs no more memory than a short one.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Serialize;
use serde_json::json;

use super::Failure;
use super::output::{self, Output};
use crate::daemon::control::{Channel, ControlError, Request};
use crate::daemon::words::counted;
use crate::gateway::BEING_CHECKED;
use crate::store::{ListedNode, ListedParcel, ParcelFilter, ParcelId, Queue};

/// How often, at one a second, a deletion is tried while the gateway repairs its database.
const MAX_TRIES: u32 = 120;

pub(super) async fn nodes(mut daemon: Channel, output: Output) -> Result<(), Failure> {
    let heading = format!(
        "{:65}  {:20}  {:20}  {:10}  {:20}  {:>7}  {:>9}  {:>7}",
        "ID", "REGISTERED", "EXPIRES", "STATE", "LAST SEEN", "PARCELS", "SIZE", "RECORDS"
    );
    let (mut list, mut after) = (List::new(output, heading), None);
    loop {
        let page: Vec<ListedNode> = daemon.ask(&Request::ListNodes { after }).await?;
        let Some(last) = page.last() else { return list.finish("No node is registered.") };
        after = Some(last.id);
        for node in &page {
            let [registered, expires, seen] = [node.registered_at, node.expires_at, node.last_seen]
                .map(|time| time.map_or("-".into(), |time| time.to_string()));
            let state = if node.revoked { "revoked" } else { "registered" };
            let size = ByteSize(node.queued_bytes).to_string();
            let usage = format!("{:7}  {size:>9}  {:7}", node.queued_parcels, node.replay_records);
            list.add(
                node,
                &format!(
                    "{}  {registered:20}  {expires:20}  {state:10}  {seen:20}  {usage}",
                    node.id
                ),
            )?;
        }
    }
}

pub(super) async fn parcels(
    mut daemon: Channel,
    filter: ParcelFilter,
    output: Output,
) -> Result<(), Failure> {
    let heading = format!("{:>8}  {:8}  {:>9}  {:20}  RECIPIENT", "ID", "QUEUE", "SIZE", "EXPIRES");
    let (mut list, mut after) = (List::new(output, heading), Default::default());
    loop {
        let page: Vec<ListedParcel> =
            daemon.ask(&Request::ListParcels { filter: filter.clone(), after }).await?;
        let Some(last) = page.last() else { return list.finish("No such parcel is queued.") };
        after = last.id;
        for parcel in &page {
            let (queue, address) = match (parcel.queue, &parcel.recipient_internet_address) {
                (Queue::Outbound, Some(address)) => ("outbound", format!(" at {address}")),
                _ => ("local", String::new()),
            };
            let ListedParcel { id, expires_at, recipient_id, .. } = parcel;
            let size = ByteSize(parcel.bytes).to_string();
            list.add(
                parcel,
                &format!("{:8}  {queue:8}  {size:>9}  {expires_at}  {recipient_id}{address}", id.0),
            )?;
        }
    }
}

pub(super) async fn delete_parcels(
    data_dir: &Path,
    filter: ParcelFilter,
    all: bool,
    output: Output,
) -> Result<(), Failure> {
    let (mut daemon, mut deleted, mut after) =
        (Channel::connect(data_dir).await?, 0, ParcelId::default());
    let mut tries = 0;
    loop {
        match delete_page(&mut daemon, &filter, after).await {
            Ok(None) => break,
            Ok(Some((last, count))) => (after, deleted, tries) = (last, deleted + count, 0),
            // A damaged row makes the gateway repair itself, and drop its connections for that.
            Err(error) if is_worth_retrying(&error, tries) => {
                tries += 1;
                tokio::time::sleep(Duration::from_secs(1)).await;
                daemon = Channel::connect(data_dir).await?;
            }
            Err(error) => return Err(error.into()),
        }
    }
    if deleted == 0 && !all {
        return Err(Failure::new(
            "no such parcel is queued; `awalad parcels list` shows those that are",
        ));
    }
    output
        .report(&json!({ "deleted": deleted }), &format!("Deleted {}.", counted(deleted, "parcel")))
}

/// Gives the last parcel of the page, and how many were deleted.
async fn delete_page(
    daemon: &mut Channel,
    filter: &ParcelFilter,
    after: ParcelId,
) -> Result<Option<(ParcelId, u64)>, ControlError> {
    let page: Vec<ListedParcel> =
        daemon.ask(&Request::ListParcels { filter: filter.clone(), after }).await?;
    let Some(last) = page.last() else { return Ok(None) };
    // A gateway of an earlier release ignores that part of the filter, and would delete them all.
    if filter.owner.is_some() && last.node_id.is_none() {
        return Err(ControlError::Failed(
            "the running gateway does not know --node; restart it to upgrade it".into(),
        ));
    }
    let ids = page.iter().map(|parcel| parcel.id).collect();
    Ok(Some((
        last.id,
        daemon.ask(&Request::DeleteParcels(ParcelFilter { ids, ..filter.clone() })).await?,
    )))
}

fn is_worth_retrying(error: &ControlError, tries: u32) -> bool {
    let has_begun = matches!(error, ControlError::Failed(reason) if reason == BEING_CHECKED);
    (has_begun || tries > 0) && tries < MAX_TRIES
}

/// A table, or a JSON array with one item on each line.
struct List {
    output: Output,
    /// Until the first item has been printed.
    heading: Option<String>,
}

impl List {
    fn new(output: Output, heading: String) -> Self {
        Self { output, heading: Some(heading) }
    }

    fn add(&mut self, item: &impl Serialize, row: &str) -> Result<(), Failure> {
        let heading = self.heading.take();
        if self.output.json {
            let separator = if heading.is_some() { '[' } else { ',' };
            return Ok(write!(io::stdout(), "{separator}\n  {}", json!(item))?);
        }
        heading.as_deref().map(output::line).transpose()?;
        output::line(&output::printable(row))
    }

    fn finish(self, if_empty: &str) -> Result<(), Failure> {
        match (self.output.json, self.heading.is_some()) {
            (true, true) => output::line("[]"),
            (true, false) => output::line("\n]"),
            (false, true) => output::line(if_empty),
            (false, false) => Ok(()),
        }
    }
}
