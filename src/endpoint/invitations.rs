//! How an account gains a contact: by inviting, by accepting, or by importing other software's keys.
//!
//! A node can be written to only under a PDA that it has issued for the sender's key, and an inviter
//! does not know that key yet. So an invitation holds a throwaway key, with a PDA for that. Whoever
//! accepts writes under it, and introduces itself in every parcel, until a real PDA comes.

use super::contacts::{self, check_not_blocked};
use super::error::{EndpointError, ErrorKind, Result};
use super::names::Name;
use super::records::{Account, Contact, Db, OpenInvitation};
use super::views::{
    ContactKind, ContactState, ContactView, InvitationRequest, MAX_CONTACT_FILE_SIZE,
    MAX_INVITATION_LIFETIME, NewInvitation,
};
use super::wire::{Authorization, ConnectionParameters, Invitation, InvitationError};
use super::{Access, Endpoint, blocking, compute};
use crate::clock::Timestamp;
use crate::gateway::NO_INTERNET_ADDRESS;
use crate::pki::{PrivateKey, SessionKey, SessionKeyPair};
use crate::text_file;

/// What `contacts add` has been given, whichever of the three forms it had.
struct Offer {
    kind: ContactKind,
    authorization: Authorization,
    session_key: SessionKey,
    /// An invitation has these two.
    throwaway_key: Option<PrivateKey>,
    expires_at: Option<Timestamp>,
}

impl Endpoint {
    /// Making the invitation's key can take a router a minute.
    pub async fn invite(
        &self,
        access: &Access,
        request: InvitationRequest,
    ) -> Result<NewInvitation> {
        let name = Name::new(&request.name)?;
        if request.lifetime.is_zero() || request.lifetime > MAX_INVITATION_LIFETIME {
            return Err(ErrorKind::Invalid.because("an invitation lasts from a second to 60 days"));
        }
        let throwaway = compute(PrivateKey::generate).await?;
        let account = self.registered(access.account).await?;
        let (now, mut db) = (self.now()?, self.records.write().await?);
        let contact = match db.contact_named(account.id, &name).await? {
            Some(contact) => contact,
            None => contacts::add(&mut db, &account, &name).await?,
        };
        check_not_blocked(&contact)?;
        if self.contact_state(&account, &contact) == ContactState::Active && !request.again {
            return Err(is_contact_already(&contact));
        }
        let authorization = self.issue(&mut db, &account, &contact, throwaway.public()).await?;
        let (end, session_key) = (authorization.end().unwrap_or(now), SessionKeyPair::generate());
        db.add_session_key(contact.id, &session_key, end).await?;
        db.add_invitation(&OpenInvitation {
            node: throwaway.id(),
            contact: contact.id,
            serial: authorization.serial,
            is_taken: false,
            expires_at: end,
        })
        .await?;
        db.commit().await?;

        let widest = authorization.paths().next().map_or(end, |path| path.leaf.period().not_after);
        let (expires_at, local_only) =
            (widest.min(now + request.lifetime), authorization.abroad.is_none());
        let (throwaway_key, session_key) =
            (throwaway.pkcs8().to_vec().into(), session_key.public());
        let invitation = Invitation { authorization, throwaway_key, session_key, expires_at };
        let key = self.private_key(&account.identity_key).await?;
        let invitation = compute(move || invitation.encode(&key)).await?;
        Ok(NewInvitation { invitation, expires_at, local_only })
    }

    /// `file` holds an invitation among any other text, or an endpoint's connection parameters.
    pub async fn add_contact(
        &self,
        access: &Access,
        name: &str,
        file: &[u8],
    ) -> Result<ContactView> {
        let name = Name::new(name)?;
        if file.len() > MAX_CONTACT_FILE_SIZE {
            return Err(ErrorKind::TooLarge.because("that is too large to be an invitation"));
        }
        let file = file.to_vec();
        let offer = blocking(move || read_offer(&file)).await?;
        let account = self.registered(access.account).await?;
        let (now, mut db) = (self.now()?, self.records.write().await?);
        self.check_offer(&account, &offer, now)?;

        let node = offer.authorization.issuer();
        let named = db.contact_named(account.id, &name).await?;
        if let Some(same) = db.contact_of(account.id, node).await?
            && named.as_ref().is_none_or(|named| named.id != same.id)
        {
            return Err(ErrorKind::Conflict
                .because(format!("that is the contact {} already", same.name))
                .coded("same-contact"));
        }
        let mut contact = match named {
            Some(contact) => contact,
            None => contacts::add(&mut db, &account, &name).await?,
        };
        check_not_blocked(&contact)?;
        let is_active = self.contact_state(&account, &contact) == ContactState::Active;
        if is_active && contact.node != Some(node) {
            return Err(is_contact_already(&contact));
        }
        // Two people may accept each other's invitations at once, or one may accept the same twice.
        let is_known = |held: &Authorization| {
            offer.kind == ContactKind::Awalad && held.serial >= offer.authorization.serial
        };
        if !(is_active
            && contact.kind == offer.kind
            && contact.theirs.as_ref().is_some_and(is_known))
        {
            self.give_key(&mut db, &mut contact, node, offer.kind).await?;
            self.take_authorization(&mut db, &mut contact, offer.authorization).await?;
            contact.invitation_key = offer.throwaway_key.map(|key| key.pkcs8().into());
            contact.channel.adopt_peer_key(&offer.session_key, 0);
            db.save_contact(&contact).await?;
        }
        db.commit().await?;
        self.renew_soon().await;
        self.queue_now(contact.id, None).await;
        Ok(self.contact_view(&account, &contact))
    }

    fn check_offer(&self, account: &Account, offer: &Offer, now: Timestamp) -> Result<()> {
        let (theirs, invalid) = (&offer.authorization, |code, reason| {
            Err(ErrorKind::Invalid.because(reason).coded(code))
        });
        let what = if offer.kind == ContactKind::Awalad { "invitation" } else { "authorization" };
        if theirs.issuer() == account.node {
            return invalid(
                "invitation-own",
                format!("that is this account's own {what}; it is for the other person to add"),
            );
        }
        if offer.kind == ContactKind::InternetEndpoint {
            return Ok(());
        }
        let subject = offer.throwaway_key.as_ref().map_or(account.node, PrivateKey::id);
        if let Err(fault) = theirs.check_issued_to(subject) {
            return invalid(
                "invitation-damaged",
                format!("the {what} is not valid for this account: {fault}"),
            );
        }
        let local = theirs
            .paths()
            .filter(|path| self.leads_here(path) || self.neighbour_on(path).is_some());
        let has_address = theirs.address.as_deref().is_some_and(|at| at != NO_INTERNET_ADDRESS);
        let usable = local.chain(theirs.abroad.as_ref().filter(|_| has_address));
        let Some(period) =
            usable.map(|path| path.leaf.period()).max_by_key(|period| period.not_after)
        else {
            return invalid(
                "invitation-local",
                format!(
                    "the {what} is from a home that had no Internet gateway, and works only in that home and its neighbours; \
                 add that home as a neighbour, or ask for a new one once it has paired"
                ),
            );
        };
        let end = offer.expires_at.map_or(period.not_after, |end| end.min(period.not_after));
        if end < now {
            return invalid(
                "invitation-expired",
                format!("the {what} expired at {end}; ask for a new one"),
            );
        }
        if period.not_before.is_to_come(now) {
            return invalid(
                "invitation-early",
                format!("the {what} is not valid until {}; check the clock", period.not_before),
            );
        }
        Ok(())
    }

    /// Decides which contact a parcel under an invitation's key belongs to, given the authorization of
    /// its real sender. The first key to come takes the invitation, and any other gets nothing. The
    /// caller saves the contact.
    pub(super) async fn introduce(
        &self,
        db: &mut Db,
        invitation: &OpenInvitation,
        theirs: &Authorization,
        session_key_id: &[u8],
    ) -> Result<Option<Contact>> {
        let (mut contact, node) = (db.contact(invitation.contact).await?, theirs.issuer());
        if invitation.is_taken {
            return Ok((contact.node == Some(node)).then_some(contact));
        }
        if let Some(known) = db.contact_of(contact.account, node).await?
            && known.id != contact.id
        {
            if known.is_blocked {
                return Ok(Some(known));
            }
            // One key is one contact, under the name that it has already.
            db.move_invitation(invitation, session_key_id, known.id).await?;
            if contact.node.is_none() {
                db.remove_contact(contact.id).await?;
            }
            contact = known;
        }
        self.give_key(db, &mut contact, node, ContactKind::Awalad).await?;
        Ok(Some(contact))
    }
}

fn read_offer(file: &[u8]) -> Result<Offer> {
    let parameters = ConnectionParameters::decode(file);
    if let Ok(parameters) = &parameters {
        let is_private = parameters.path.is_some();
        if !parameters.identity_key.is_supported() {
            return Err(ErrorKind::Invalid.because(crate::pki::Invalid::UnsupportedKey));
        }
        return Ok(Offer {
            kind: if is_private {
                ContactKind::PrivateEndpoint
            } else {
                ContactKind::InternetEndpoint
            },
            authorization: Authorization::of_other_software(parameters),
            session_key: parameters.session_key.clone(),
            throwaway_key: None,
            expires_at: None,
        });
    }
    let unusable = |fault: &dyn std::fmt::Display| {
        ErrorKind::Invalid.because(format!("that cannot be added, because {fault}"))
    };
    let invitation = match (Invitation::find(&text_file::decode(file)), parameters) {
        // DER of this size starts with these two octets, and text does not.
        (Err(InvitationError::Absent), Err(fault)) if file.starts_with(&[0x30, 0x82]) => {
            return Err(unusable(&format!("it holds no whole connection parameters: {fault}")));
        }
        (found, _) => found.map_err(|fault| unusable(&fault).coded(fault.code()))?,
    };
    let throwaway_key = PrivateKey::from_pkcs8(&invitation.throwaway_key);
    Ok(Offer {
        kind: ContactKind::Awalad,
        authorization: invitation.authorization,
        session_key: invitation.session_key,
        throwaway_key: Some(throwaway_key.map_err(|_| unusable(&InvitationError::Damaged))?),
        expires_at: Some(invitation.expires_at),
    })
}

fn is_contact_already(Contact { name, .. }: &Contact) -> EndpointError {
    ErrorKind::Conflict.because(format!(
        "{name} is a contact already; choose another name, or if they can no longer be reached, \
         invite them with --again"
    )).coded("name-taken")
}
