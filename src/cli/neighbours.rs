//! The `neighbours` commands.

use std::path::Path;

use serde::Serialize;

use super::arguments::NeighboursCommand;
use super::list_printer::ListPrinter;
use super::output::{advise, one_line};
use super::source::Source;
use super::{CommandError, Output};
use crate::clock::{Clock, SystemClock};
use crate::config::{Authority, Config};
use crate::control::operations::{AddNeighbour, GetCard, ListNeighbours, RemoveNeighbour};
use crate::control::{ControlClient, format};
use crate::message::Card;
use crate::text_file;

/// A card may come in a whole mail.
const MAX_FILE_SIZE: usize = 1 << 20;

#[derive(Serialize)]
struct CardReport {
    card: String,
}

pub(super) async fn run(
    command: NeighboursCommand,
    config: &Config,
    output: Output,
) -> Result<(), CommandError> {
    let daemon = || ControlClient::connect(&config.data_dir);
    match command {
        NeighboursCommand::Card => {
            let report = CardReport { card: daemon().await?.perform(GetCard).await? };
            output.report(&report, &report.card)
        }
        NeighboursCommand::Add { name, file, address } => {
            add(name, &file, address, config, output).await
        }
        NeighboursCommand::List => {
            let mut printer = ListPrinter::of_paragraphs(output);
            for neighbour in daemon().await?.perform(ListNeighbours).await? {
                let mut text = one_line(&format::neighbour(&neighbour, SystemClock.now()));
                text += &format!("\n  Id: {}", neighbour.id);
                text.extend(neighbour.address.iter().map(|at| format!("\n  Address: {at}")));
                text.extend(neighbour.last_error.iter().map(|it| format!("\n  Last error: {it}")));
                printer.add(&neighbour, &text)?;
            }
            printer.finish(
                "There is no neighbour yet. `awalad neighbours card` prints this home's card.",
            )
        }
        NeighboursCommand::Remove { name } => {
            let removed = daemon().await?.perform(RemoveNeighbour(name)).await?;
            let mut text = format!("Removed {}.", one_line(&removed.name));
            if removed.queued_parcels > 0 {
                let parcels = format::count(removed.queued_parcels, "parcel");
                text += &format!(
                    "\nStill queued for that home: {parcels}. What cannot go by the Internet waits until it expires, or until you add the card again."
                );
            }
            output.report(&removed, &text)
        }
    }
}

async fn add(
    name: String,
    file: &Path,
    address: Option<Authority>,
    config: &Config,
    output: Output,
) -> Result<(), CommandError> {
    let text = text_file::decode(&Source::open(file)?.read_pasted(MAX_FILE_SIZE, "a card")?);
    let card = Card::find(&text)
        .map_err(|problem| CommandError::new(format!("cannot add it: {problem}")))?;
    let mut daemon = ControlClient::connect(&config.data_dir).await?;
    let added = daemon.perform(AddNeighbour { name, card: card.text(), address }).await?;
    let (name, id) = (one_line(&added.name), added.id);
    let text = match added.replaced {
        true => format!(
            "Replaced the card of {name}, whose id is now {id}. The earlier card no longer counts."
        ),
        false => format!("Added {name}, whose id is {id}."),
    };
    output.report(&added, &text)?;
    if !output.json {
        advise(
            "Check that `awalad status` shows that id at their home. They must add this home's card too.",
        );
        if added.address.is_none()
            && config.neighbours.listen.is_empty()
            && !config.neighbours.discover
        {
            advise(
                "With no --address, neighbours.listen or neighbours.discover, parcels can go only by stick.",
            );
        }
    }
    Ok(())
}
