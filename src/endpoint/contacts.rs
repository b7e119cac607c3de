//! Listing, blocking and removing contacts, and keeping what they authorize us with.

use super::error::{ErrorKind, Result};
use super::names::Name;
use super::records::{Account, Channel, Contact, Db};
use super::views::{ContactKind, ContactState, ContactView, ExportedAuthorization, Failure};
use super::wire::{Authorization, ConnectionParameters};
use super::{Access, Endpoint, outbox};
use crate::gateway::NO_INTERNET_ADDRESS;
use crate::pki::{Hash, NodeId, SessionKey};

const MAX_CONTACTS: usize = 1000;

impl Endpoint {
    pub async fn contacts(&self, access: &Access) -> Result<Vec<ContactView>> {
        let mut db = self.records.read().await?;
        let (account, mut views) = (db.account(access.account).await?, Vec::new());
        for id in db.contact_ids(account.id).await? {
            views.push(self.contact_view(&account, &db.contact(id).await?));
        }
        Ok(views)
    }

    pub(super) fn contact_view(&self, account: &Account, contact: &Contact) -> ContactView {
        ContactView {
            name: contact.name.clone(),
            id: contact.node,
            safety_number: contact.node.map(|node| safety_number(account.node, node)),
            state: self.contact_state(account, contact),
            kind: contact.kind,
            safety_number_changed_at: contact.key_changed_at,
        }
    }

    /// While the clock is plainly wrong, no contact counts as lapsed.
    pub(super) fn contact_state(&self, account: &Account, contact: &Contact) -> ContactState {
        if contact.is_blocked {
            ContactState::Blocked
        } else if contact.node.is_none() {
            ContactState::Invited
        } else if self.now().ok().is_none_or(|now| self.route(account, contact, now).is_some()) {
            ContactState::Active
        } else {
            ContactState::Lapsed
        }
    }

    /// Returns once this gateway refuses the contact's parcels. What waits to go to the contact stays
    /// here until it is unblocked.
    pub async fn block(&self, access: &Access, name: &str) -> Result<ContactView> {
        let mut db = self.records.write().await?;
        let (account, mut contact) = find(&mut db, access, name).await?;
        (contact.is_blocked, contact.ours) = (true, None);
        db.save_contact(&contact).await?;
        db.mark_withdrawn(contact.id, None).await?;
        db.recall_parcels_for(contact.id).await?;
        db.commit().await?;
        self.restart_receiver.notify_one();
        // If the withdrawal fails, the sender tries it again.
        self.renew_soon().await;
        self.withdraw_marked(account.node, contact.id).await?;
        Ok(self.contact_view(&account, &contact))
    }

    /// Gives the contact a new authorization, since a withdrawal cannot be undone.
    pub async fn unblock(&self, access: &Access, name: &str) -> Result<ContactView> {
        let mut db = self.records.write().await?;
        let (account, mut contact) = find(&mut db, access, name).await?;
        if std::mem::take(&mut contact.is_blocked) {
            (contact.channel.needs_authorization, contact.channel.wants_resend) = (true, true);
            db.save_contact(&contact).await?;
        }
        db.commit().await?;
        self.queue_now(contact.id, None).await;
        Ok(self.contact_view(&account, &contact))
    }

    pub async fn rename_named(
        &self,
        access: &Access,
        name: &str,
        new_name: &str,
    ) -> Result<ContactView> {
        let (_, contact) = find(&mut self.records.read().await?, access, name).await?;
        self.rename_contact(access, contact.id, new_name).await
    }

    /// Deletes the contact and the conversation with it, and withdraws its authorizations.
    pub async fn remove_contact(&self, access: &Access, name: &str) -> Result<()> {
        // Blocking comes first, so that no PDA can be issued that would not be withdrawn.
        self.block(access, name).await?;
        let mut db = self.records.write().await?;
        let (_, contact) = find(&mut db, access, name).await?;
        db.remove_contact(contact.id).await?;
        db.commit().await?;
        self.finish_deleting().await
    }

    pub async fn export_authorization(
        &self,
        access: &Access,
        name: &str,
    ) -> Result<ExportedAuthorization> {
        self.registered(access.account).await?;
        let mut db = self.records.write().await?;
        let (account, mut contact) = find(&mut db, access, name).await?;
        check_can_write_to(&contact)?;
        self.authorize_if_due(&mut db, &account, &mut contact).await?;
        let session_key = self.offered_key(&mut db, &account, &mut contact).await?.public();
        let ours = contact.ours.as_ref();
        let exported = ours.and_then(|ours| {
            let (der, expires_at) = (standard_form(ours, &session_key)?, ours.end()?);
            Some(ExportedAuthorization { der, expires_at, local_only: ours.abroad.is_none() })
        });
        db.save_contact(&contact).await?;
        db.commit().await?;
        self.wake_sender.notify_one();
        exported.ok_or_else(|| ErrorKind::Conflict.because("the contact has lapsed; add it again"))
    }

    /// Keeps a new authorization from the contact. The caller saves the contact.
    pub(super) async fn take_authorization(
        &self,
        db: &mut Db,
        contact: &mut Contact,
        theirs: Authorization,
    ) -> Result<()> {
        let way_to = |authorization: &Authorization| {
            let first = authorization.paths().next();
            let gateway = first.and_then(|path| path.authorities.get(1)).map(|own| own.subject());
            (authorization.address.clone(), gateway)
        };
        let has_moved = contact.theirs.as_ref().is_none_or(|held| way_to(held) != way_to(&theirs));
        let must_resend = has_moved || theirs.wants_resend || contact.invitation_key.is_some();
        if must_resend {
            db.recall_parcels_for(contact.id).await?;
            outbox::resend_all(db, contact.id).await?;
            // If our own authorization is not confirmed yet, it may have been lost with the rest.
            if contact.channel.announce_at.is_some() {
                contact.channel.announce_at = Some(self.now()?);
            }
        } else if contact.kind == ContactKind::Awalad {
            db.recall_short_lived(contact.id).await?;
        }
        (contact.theirs, contact.invitation_key) = (Some(theirs), None);
        Ok(())
    }

    /// Gives the contact the key `node`. If it had another, the history stays, but nothing that was
    /// meant for the earlier key goes to the new one. The caller saves the contact.
    pub(super) async fn give_key(
        &self,
        db: &mut Db,
        contact: &mut Contact,
        node: NodeId,
        kind: ContactKind,
    ) -> Result<()> {
        if contact.node.is_some() && (contact.node, contact.kind) != (Some(node), kind) {
            let reason =
                "the contact has another key now; compare safety numbers, and send it again";
            outbox::fail_all(db, contact.id, Failure::KeyChanged, reason).await?;
            db.forget_receipts(contact.id).await?;
            db.recall_parcels_for(contact.id).await?;
            (contact.theirs, contact.invitation_key, contact.channel) =
                (None, None, Channel::default());
        }
        if contact.node.is_some_and(|earlier| earlier != node) {
            db.mark_withdrawn(contact.id, contact.node).await?;
            (contact.ours, contact.key_changed_at) = (None, Some(self.now()?));
        }
        (contact.node, contact.kind, contact.channel.needs_authorization) =
            (Some(node), kind, true);
        db.take_invitations(contact.id).await
    }
}

/// Finds an account's contact by its name.
pub(super) async fn find(db: &mut Db, access: &Access, name: &str) -> Result<(Account, Contact)> {
    let account = db.account(access.account).await?;
    let unknown = || {
        ErrorKind::NotFound.because(format!(
            "the account {} has no contact {name}; look at its list of contacts",
            account.name
        ))
    };
    let name =
        Name::new(name).map_err(|_| ErrorKind::NotFound.because("there is no such contact"))?;
    let contact = db.contact_named(account.id, &name).await?.ok_or_else(unknown)?;
    Ok((account, contact))
}

pub(super) async fn add(db: &mut Db, account: &Account, name: &Name) -> Result<Contact> {
    if db.contact_ids(account.id).await?.len() >= MAX_CONTACTS {
        let reason = "an account may have 1,000 contacts; remove one first";
        return Err(ErrorKind::Conflict.because(reason));
    }
    db.add_contact(account.id, name).await
}

pub(super) fn check_not_blocked(Contact { name, is_blocked, .. }: &Contact) -> Result<()> {
    if *is_blocked {
        return Err(ErrorKind::Conflict
            .because(format!("{name} is blocked; unblock them first"))
            .coded("blocked"));
    }
    Ok(())
}

pub(super) fn check_can_write_to(contact: &Contact) -> Result<()> {
    check_not_blocked(contact)?;
    if contact.node.is_none() {
        let reason = "has not accepted the invitation yet, or the news of that is still on its way";
        return Err(ErrorKind::Conflict.because(format!("{} {reason}", contact.name)));
    }
    Ok(())
}

/// Encodes our authorization as other Awala software reads it.
pub(super) fn standard_form(ours: &Authorization, session_key: &SessionKey) -> Option<Vec<u8>> {
    let (path, address) = (ours.paths().next()?, ours.address.as_deref());
    let address = address.unwrap_or(NO_INTERNET_ADDRESS);
    Some(ConnectionParameters::encode_private(&ours.identity_key, address, path, session_key))
}

/// Twelve groups of five digits, which are the same at both ends only if each has the other's key.
fn safety_number(one: NodeId, other: NodeId) -> String {
    let (first, second) = (one.min(other), one.max(other));
    let digest = Hash::Sha512.of([&b"awalad safety number 1\0"[..], &first.0, &second.0]);
    let group = |octets: &[u8; 5]| {
        let number = octets.iter().fold(0, |number, octet| number << 8 | u64::from(*octet));
        format!("{:05}", number % 100_000)
    };
    digest.as_ref().as_chunks().0.iter().map(group).collect::<Vec<_>>().join(" ")
}
