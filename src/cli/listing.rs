//! `nodes list`, `parcels list` and `parcels delete`. Lists are printed page by page, so that a
//! long queue needs no more memory than a short one.

use std::io::{self, Write};

use bytesize::ByteSize;
use serde::Serialize;
use serde_json::json;

use super::Failure;
use super::output::{self, Output};
use crate::daemon::control::{Channel, Request};
use crate::daemon::words::counted;
use crate::store::{ListedNode, ListedParcel, ParcelFilter, Queue};

pub(super) async fn nodes(mut daemon: Channel, output: Output) -> Result<(), Failure> {
    let heading = format!("{:65}  {:20}  {:20}  STATE", "ID", "REGISTERED", "EXPIRES");
    let (mut list, mut after) = (List::new(output, heading), None);
    loop {
        let page: Vec<ListedNode> = daemon.ask(&Request::ListNodes { after }).await?;
        let Some(last) = page.last() else { return list.finish("No node is registered.") };
        after = Some(last.id);
        for node in &page {
            let [registered, expires] = [node.registered_at, node.expires_at]
                .map(|time| time.map_or("-".into(), |time| time.to_string()));
            let state = if node.revoked { "revoked" } else { "registered" };
            list.add(node, &format!("{}  {registered:20}  {expires:20}  {state}", node.id))?;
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
    mut daemon: Channel,
    filter: ParcelFilter,
    all: bool,
    output: Output,
) -> Result<(), Failure> {
    let deleted: u64 = daemon.ask(&Request::DeleteParcels(filter)).await?;
    if deleted == 0 && !all {
        return Err(Failure::new(
            "no such parcel is queued; `awalad parcels list` shows those that are",
        ));
    }
    output
        .report(&json!({ "deleted": deleted }), &format!("Deleted {}.", counted(deleted, "parcel")))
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
