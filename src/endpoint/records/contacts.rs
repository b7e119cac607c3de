//! Contacts, and the state of the channel to each.

use sqlx::FromRow;
use sqlx::sqlite::SqliteRow;

use super::Db;
use crate::clock::Timestamp;
use crate::endpoint::error::{ErrorKind, Result};
use crate::endpoint::names::Name;
use crate::endpoint::views::ContactKind;
use crate::endpoint::wire::Authorization;
use crate::pki::NodeId;

/// It has no `Debug`, since it may hold a private key.
#[derive(FromRow)]
pub struct Contact {
    pub id: i64,
    pub account: i64,
    pub name: String,
    pub kind: ContactKind,
    /// Absent while the contact is only invited.
    pub node: Option<NodeId>,
    pub is_blocked: bool,
    pub key_changed_at: Option<Timestamp>,
    /// The contact's latest authorization for us.
    #[sqlx(skip)]
    pub theirs: Option<Authorization>,
    /// Our latest authorization for the contact.
    #[sqlx(skip)]
    pub ours: Option<Authorization>,
    /// The key from the contact's invitation, while `theirs` is for that key and not for our own.
    pub invitation_key: Option<Vec<u8>>,
    #[sqlx(flatten)]
    pub channel: Channel,
}

/// How far the exchange with one contact has got.
#[derive(Clone, Default, PartialEq, FromRow)]
pub struct Channel {
    /// The session key that our parcels offer for replies, and when it was made.
    pub own_key_id: Option<Vec<u8>>,
    pub own_key_serial: i64,
    /// The contact's session key, to which we encrypt.
    pub peer_key_id: Vec<u8>,
    pub peer_key: Vec<u8>,
    /// Only a key with a higher serial replaces it. For other software, this is a parcel's date.
    pub peer_key_serial: i64,
    /// How many parcels we have encrypted to it, and when the last of them expires.
    pub peer_key_uses: i64,
    pub peer_key_until: i64,
    pub peer_key_carried_messages: bool,
    /// The same for the key before it, encoded as the contact is told it.
    pub spent_key: Option<Vec<u8>>,
    /// The last key that a parcel was for and we did not have, and when that was.
    pub lacked_key_id: Option<Vec<u8>>,
    pub lacked_at: i64,
    /// Whether the contact is due a new authorization.
    pub needs_authorization: bool,
    /// Whether that is to ask for all that has no receipt.
    pub wants_resend: bool,
    /// When our authorization is next sent. It is absent once the contact is known to have it.
    pub announce_at: Option<Timestamp>,
    pub announcements: u32,
    /// Whether the contact is due a packet, even an empty one, to learn what we hold.
    pub owes_note: bool,
}

macro_rules! contacts_where {
    ($condition:literal) => {
        sqlx::query(concat!(
            "SELECT * FROM contacts JOIN channels ON contact = id WHERE ",
            $condition
        ))
    };
}

/// A damaged authorization counts as absent. Ours is then issued again, and the lack of the contact's
/// shows as a lapse until its next one comes.
fn contact(row: SqliteRow) -> sqlx::Result<Contact> {
    let authorization = |column| {
        let stored: Option<&[u8]> = sqlx::Row::try_get(&row, column)?;
        Ok::<_, sqlx::Error>(stored.and_then(|bytes| Authorization::decode(bytes).ok()))
    };
    let (theirs, ours) = (authorization("theirs")?, authorization("ours")?);
    Ok(Contact { theirs, ours, ..Contact::from_row(&row)? })
}

impl Db {
    pub async fn add_contact(&mut self, account: i64, name: &Name) -> Result<Contact> {
        let insert =
            sqlx::query("INSERT INTO contacts (account, name, folded_name) VALUES (?, ?, ?)");
        let insert = insert.bind(account).bind(&name.shown).bind(&name.folded);
        let id = insert.execute(self.connection()).await?.last_insert_rowid();
        self.contact(id).await
    }

    /// The ids of an account's contacts, in the order of their names.
    pub async fn contact_ids(&mut self, account: i64) -> Result<Vec<i64>> {
        let select = "SELECT id FROM contacts WHERE account = ? ORDER BY folded_name";
        Ok(sqlx::query_scalar(select).bind(account).fetch_all(self.connection()).await?)
    }

    pub async fn contact(&mut self, id: i64) -> Result<Contact> {
        let found = contacts_where!("id = ?").bind(id).try_map(contact);
        let found = found.fetch_optional(self.connection()).await?;
        found.ok_or_else(|| ErrorKind::NotFound.because("the contact has been removed"))
    }

    pub async fn contact_named(&mut self, account: i64, name: &Name) -> Result<Option<Contact>> {
        let select = contacts_where!("account = ? AND folded_name = ?");
        Ok(select
            .bind(account)
            .bind(&name.folded)
            .try_map(contact)
            .fetch_optional(self.connection())
            .await?)
    }

    pub async fn contact_of(&mut self, account: i64, node: NodeId) -> Result<Option<Contact>> {
        let select = contacts_where!("account = ? AND node = ?");
        Ok(select
            .bind(account)
            .bind(node)
            .try_map(contact)
            .fetch_optional(self.connection())
            .await?)
    }

    /// Saves all that can change in a contact, its channel included.
    pub async fn save_contact(&mut self, contact: &Contact) -> Result<()> {
        let update = sqlx::query(
            "UPDATE contacts SET kind = ?, node = ?, is_blocked = ?, key_changed_at = ?, theirs = ?,
                 ours = ?, invitation_key = ? WHERE id = ?",
        )
        .bind(contact.kind)
        .bind(contact.node)
        .bind(contact.is_blocked)
        .bind(contact.key_changed_at)
        .bind(contact.theirs.as_ref().map(Authorization::encode))
        .bind(contact.ours.as_ref().map(Authorization::encode))
        .bind(&contact.invitation_key)
        .bind(contact.id);
        update.execute(self.connection()).await?;
        self.save_channel(contact).await
    }

    pub async fn save_channel(&mut self, Contact { id, channel, .. }: &Contact) -> Result<()> {
        let update = sqlx::query(
            "UPDATE channels SET own_key_id = ?, own_key_serial = ?, peer_key_id = ?, peer_key = ?,
                 peer_key_serial = ?, peer_key_uses = ?, peer_key_until = ?,
                 peer_key_carried_messages = ?, spent_key = ?, lacked_key_id = ?, lacked_at = ?,
                 needs_authorization = ?, wants_resend = ?, announce_at = ?, announcements = ?,
                 owes_note = ?
             WHERE contact = ?",
        )
        .bind(&channel.own_key_id)
        .bind(channel.own_key_serial)
        .bind(&channel.peer_key_id)
        .bind(&channel.peer_key)
        .bind(channel.peer_key_serial)
        .bind(channel.peer_key_uses)
        .bind(channel.peer_key_until)
        .bind(channel.peer_key_carried_messages)
        .bind(&channel.spent_key)
        .bind(&channel.lacked_key_id)
        .bind(channel.lacked_at)
        .bind(channel.needs_authorization)
        .bind(channel.wants_resend)
        .bind(channel.announce_at)
        .bind(channel.announcements)
        .bind(channel.owes_note)
        .bind(id);
        Ok(update.execute(self.connection()).await.map(drop)?)
    }

    /// Deletes a contact with its conversation and its keys.
    pub async fn remove_contact(&mut self, id: i64) -> Result<()> {
        self.has_deleted_secrets = true;
        let delete = sqlx::query("DELETE FROM contacts WHERE id = ?").bind(id);
        Ok(delete.execute(self.connection()).await.map(drop)?)
    }

    /// The contacts that are due an authorization or a note, or have a message ready to be queued.
    pub async fn contacts_with_work(&mut self, now: Timestamp) -> Result<Vec<i64>> {
        let select = sqlx::query_scalar(
            "SELECT id FROM contacts WHERE node IS NOT NULL AND NOT is_blocked AND id IN (
                 SELECT contact FROM channels WHERE needs_authorization OR owes_note OR announce_at <= ?1
                 UNION SELECT contact FROM receipts WHERE parcel IS NULL AND due_at <= ?1
                 UNION SELECT DISTINCT contact FROM outbox WHERE is_ready)",
        );
        Ok(select.bind(now).fetch_all(self.connection()).await?)
    }
}
