//! The `invite` and `contacts` commands, and `ping` with a contact.

use std::path::Path;

use serde::Serialize;

use super::accounts::Removed;
use super::arguments::{ContactsCommand, InviteArguments, PingArguments};
use super::destination::Destination;
use super::source::Source;
use super::{advise, open};
use crate::cli::list_printer::ListPrinter;
use crate::cli::output::one_line;
use crate::cli::{CommandError, Output};
use crate::clock::Timestamp;
use crate::control::accounts::operations::{
    AddContact, Block, ExportAuthorization, Invite, ListContacts, PingContact, RemoveContact,
    RenameContact, Unblock,
};
use crate::endpoint::{
    ContactKind, ContactState, ContactView, DEFAULT_INVITATION_LIFETIME, InvitationRequest,
    MAX_CONTACT_FILE_SIZE,
};

const LOCAL_ONLY: &str = "It works only in this home and its neighbours, because this gateway is \
    not paired with an Internet gateway now. For someone elsewhere, make another once it is.";

#[derive(Serialize)]
struct ExportReport {
    file: String,
    expires_at: Timestamp,
    local_only: bool,
}

#[derive(Serialize)]
struct PingReport<'a> {
    contact: &'a str,
    round_trip_ms: f64,
}

pub(super) async fn invite(
    arguments: InviteArguments,
    data_dir: &Path,
    output: Output,
) -> Result<(), CommandError> {
    let InviteArguments { name, lifetime, again, account } = arguments;
    let (mut daemon, access) = open(data_dir, &account.name).await?;
    let (guest, lifetime) = (one_line(&name), lifetime.unwrap_or(DEFAULT_INVITATION_LIFETIME));
    let request = InvitationRequest { name, lifetime, again };
    let invitation = daemon.perform(Invite { access, request }).await?;
    output.report(&invitation, &invitation.invitation)?;
    if !output.json {
        advise(&format!(
            "Give this invitation to {guest} alone, as a file or in a mail or a chat. Whoever uses it first becomes your contact.\n\
             They accept it with `awalad contacts add NAME FILE`, where NAME is what they call you, by {}.",
            invitation.expires_at
        ));
    }
    if invitation.local_only {
        advise(LOCAL_ONLY);
    }
    Ok(())
}

pub(super) async fn run(
    command: ContactsCommand,
    account: &str,
    data_dir: &Path,
    output: Output,
) -> Result<(), CommandError> {
    match command {
        ContactsCommand::Add { name, file } => {
            let file = Source::open(&file)?.read_pasted(MAX_CONTACT_FILE_SIZE, "an invitation")?;
            let (mut daemon, access) = open(data_dir, account).await?;
            let contact = daemon.perform(AddContact { access, name, file }).await?;
            output.report(&contact, &format!("Added {}", describe(&contact)))
        }
        ContactsCommand::Export { name, file } => {
            export(name, &file, account, data_dir, output).await
        }
        ContactsCommand::List => {
            let (mut daemon, access) = open(data_dir, account).await?;
            let mut printer = ListPrinter::of_paragraphs(output);
            for contact in daemon.perform(ListContacts { access }).await? {
                printer.add(&contact, &describe(&contact))?;
            }
            printer.finish("There is no contact yet. `awalad invite NAME` makes an invitation.")
        }
        ContactsCommand::Rename { name, new_name } => {
            let (mut daemon, access) = open(data_dir, account).await?;
            let old = one_line(&name);
            let contact = daemon.perform(RenameContact { access, name, new_name }).await?;
            output.report(&contact, &format!("{old} is now {}.", one_line(&contact.name)))
        }
        ContactsCommand::Block { name } => {
            let (mut daemon, access) = open(data_dir, account).await?;
            let contact = daemon.perform(Block { access, name }).await?;
            output.report(&contact, &format!("Blocked {}.", one_line(&contact.name)))
        }
        ContactsCommand::Unblock { name } => {
            let (mut daemon, access) = open(data_dir, account).await?;
            let contact = daemon.perform(Unblock { access, name }).await?;
            output.report(&contact, &format!("Unblocked {}.", one_line(&contact.name)))
        }
        ContactsCommand::Remove { name } => {
            let (mut daemon, access) = open(data_dir, account).await?;
            daemon.perform(RemoveContact { access, name: name.clone() }).await?;
            let text = format!("Removed {}, and the whole conversation.", one_line(&name));
            output.report(&Removed { name: &name, removed: true }, &text)
        }
    }
}

async fn export(
    name: String,
    file: &Path,
    account: &str,
    data_dir: &Path,
    output: Output,
) -> Result<(), CommandError> {
    let mut destination = Destination::open(file, None)?;
    let (mut daemon, access) = open(data_dir, account).await?;
    let exported = daemon.perform(ExportAuthorization { access, name }).await?;
    destination.write(&exported.der)?;
    let written = destination.finish()?;
    let (expires_at, local_only) = (exported.expires_at, exported.local_only);
    if let Some(file) = written {
        let text = format!("Wrote {}, which is valid until {expires_at}.", one_line(&file));
        output.report(&ExportReport { file, expires_at, local_only }, &text)?;
    }
    if local_only {
        advise(LOCAL_ONLY);
    }
    Ok(())
}

pub async fn ping(
    arguments: PingArguments,
    data_dir: &Path,
    output: Output,
) -> Result<(), CommandError> {
    let PingArguments { contact, timeout, account } = arguments;
    let name = contact.unwrap_or_default();
    let (mut daemon, access) = open(data_dir, &account).await?;
    let round_trip = daemon.perform(PingContact { access, name: name.clone(), timeout }).await?;
    let round_trip_ms = crate::cli::ping::milliseconds(round_trip);
    let text = format!("{} answered in {round_trip_ms} ms.", one_line(&name));
    output.report(&PingReport { contact: &name, round_trip_ms }, &text)
}

fn describe(contact: &ContactView) -> String {
    let state = match contact.state {
        ContactState::Invited => "invited, and has not answered yet",
        ContactState::Active => "active",
        ContactState::Blocked => "blocked",
        ContactState::Lapsed if contact.kind == ContactKind::Awalad => {
            "lapsed, so one of you needs to send the other a new invitation"
        }
        ContactState::Lapsed => "lapsed, so add it again with a new file from that app",
    };
    let mut text = format!("{}: {state}", one_line(&contact.name));
    if let Some(number) = &contact.safety_number {
        text += &format!("\n  Safety number: {number}");
    }
    if let Some(time) = contact.safety_number_changed_at {
        text += &format!(
            "\n  This number changed on {}. Compare it with theirs, in person or by voice.",
            time.date()
        );
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_safety_number_is_pointed_out() {
        let mut contact = ContactView {
            name: "Bob".into(),
            id: None,
            safety_number: Some("12345 67890".into()),
            state: ContactState::Active,
            kind: ContactKind::Awalad,
            safety_number_changed_at: None,
        };
        assert_eq!(describe(&contact), "Bob: active\n  Safety number: 12345 67890");
        contact.safety_number_changed_at = "2027-01-31T09:00:00Z".parse().ok();
        assert!(describe(&contact).contains("67890\n  This number changed on 2027-01-31."));
    }
}
