//! Keeping accounts registered, and their contacts authorized.
//!
//! A certificate ends no later than its issuer's. So whenever the gateway has another certificate,
//! each account registers under it, and then gives each contact a new authorization. An account has two
//! registrations. The one under the gateway's pairing works from anywhere, and ends with the pairing.
//! The one under its self-issued certificate works only in this home, however long a shutdown lasts.

use std::sync::Arc;

use super::error::{ErrorKind, Result};
use super::records::{Account, Contact, Db, Registration};
use super::vault::WrappingKey;
use super::views::ContactKind;
use super::wire::Authorization;
use super::{Endpoint, blocking};
use crate::clock::Timestamp;
use crate::pki::{
    Certificate, CertificateKind, CertificationPath, Issuer, NodeId, PrivateKey, PublicKey,
};

impl Endpoint {
    /// Reads an account, after registering it again if the gateway has another certificate now.
    pub(super) async fn registered(&self, id: i64) -> Result<Account> {
        let _one_at_a_time = self.registering.lock().await;
        let account = self.records.read().await?.account(id).await?;
        account.check_keys()?;
        let issuers = self.gateway.built_in.issuers();
        let (paired, address) = issuers.abroad.unzip();
        let home = self.renewed(&account, account.home(), issuers.home).await?;
        let held_abroad = account.abroad().filter(|_| issuers.has_upstream);
        let abroad = self.renewed(&account, held_abroad, paired).await?;
        if (&home, &abroad) == (&account.home(), &account.abroad()) {
            return Ok(account);
        }
        let mut db = self.records.write().await?;
        let abroad = abroad.zip(address.or(account.address));
        db.set_registrations(id, home.as_ref(), abroad.as_ref()).await?;
        let account = db.account(id).await?;
        db.commit().await?;
        self.restart_receiver.notify_one();
        self.wake_sender.notify_one();
        Ok(account)
    }

    /// Gives a registration under `issuer`. While there is none, as when a new key has not paired
    /// yet, the one that is `held` serves for as long as it is valid.
    async fn renewed(
        &self,
        account: &Account,
        held: Option<Registration>,
        issuer: Option<Certificate>,
    ) -> Result<Option<Registration>> {
        let (built_in, now) = (&self.gateway.built_in, self.now()?);
        let held = held.filter(|held| {
            is_current(&held.leaf, now)
                && held.authorities.first().is_some_and(|gateway| built_in.holds(gateway.subject()))
        });
        let is_new = |issuer: &Certificate| {
            held.as_ref().is_none_or(|held| held.authorities.first() != Some(issuer))
        };
        let Some(issuer) = issuer.filter(is_new) else { return Ok(held) };
        let key = self.private_key(&account.identity_key).await?.public().clone();
        let leaf = built_in.register(key, issuer.clone()).await?;
        Ok(Some(Registration { leaf, authorities: vec![issuer] }))
    }

    /// Gives the contact a new authorization if it is due one, and has that announced. The caller
    /// saves the contact. Returns whether it was due.
    pub(super) async fn authorize_if_due(
        &self,
        db: &mut Db,
        account: &Account,
        contact: &mut Contact,
    ) -> Result<bool> {
        let now = self.now()?;
        // One that was issued while the clock was ahead is of no use until then.
        let is_sound = |ours: &Authorization| {
            ours.paths().all(|path| !path.leaf.period().not_before.is_to_come(now))
        };
        let is_due =
            contact.channel.needs_authorization || !contact.ours.as_ref().is_some_and(is_sound);
        let Some(theirs) = contact.theirs.as_ref().filter(|_| is_due) else { return Ok(false) };
        let mut ours = self.issue(db, account, contact, &theirs.identity_key).await?;
        let earlier = contact.ours.as_ref().map_or(0, |earlier| earlier.serial);
        ours.serial = ours.serial.max(earlier.saturating_add(1));
        ours.wants_resend = contact.channel.wants_resend;
        self.hand_over_at_home(db, contact, &ours).await?;
        contact.ours = Some(ours);
        let channel = &mut contact.channel;
        (channel.needs_authorization, channel.announce_at, channel.announcements) =
            (false, Some(now), 0);
        Ok(true)
    }

    /// Makes an authorization for `subject`, which is the contact's key or that of an invitation. It
    /// uses the contact's present PDAs again if they are under the account's present registrations.
    pub(super) async fn issue(
        &self,
        db: &mut Db,
        account: &Account,
        contact: &Contact,
        subject: &PublicKey,
    ) -> Result<Authorization> {
        account.check_keys()?;
        let (now, key) = (self.now()?, self.private_key(&account.identity_key).await?);
        let abroad = account.abroad().filter(|abroad| is_current(&abroad.leaf, now));
        // Other software holds one PDA at a time.
        let wants_home = contact.kind == ContactKind::Awalad
            || Some(subject.id()) != contact.node
            || abroad.is_none();
        let home = account.home().filter(|home| wants_home && is_current(&home.leaf, now));
        if abroad.is_none() && home.is_none() {
            let reason = "the account is not registered with the gateway; see `awalad status`";
            return Err(ErrorKind::Unavailable.because(reason));
        }
        let mut paths = [None, None];
        for (path, registration) in paths.iter_mut().zip([abroad, home]) {
            let Some(registration) = registration else { continue };
            let fits = |held: &&CertificationPath| {
                held.leaf.subject() == subject.id()
                    && held.authorities.first() == Some(&registration.leaf)
                    && is_current(&held.leaf, now)
            };
            *path = contact.ours.iter().flat_map(Authorization::paths).find(fits).cloned();
            if path.is_none() {
                let issued = issue_pda(key.clone(), registration, subject.clone(), now).await?;
                db.add_pda(contact.id, &issued.leaf).await?;
                *path = Some(issued);
            }
        }
        let [abroad, home] = paths;
        Ok(Authorization {
            serial: db.next_serial(account.id, now).await?,
            identity_key: key.public().clone(),
            address: abroad.as_ref().and(account.address.clone()),
            abroad,
            home,
            transfer_key: Some(WrappingKey::derive(&account.transfer_key).public),
            wants_resend: false,
        })
    }

    /// `key revoke` voids the PDAs with which two accounts in this home would send each other their
    /// new ones, and so does blocking each other. So such a contact is given ours without a parcel.
    async fn hand_over_at_home(
        &self,
        db: &mut Db,
        contact: &Contact,
        ours: &Authorization,
    ) -> Result<()> {
        let Some(node) = contact.node.filter(|_| contact.kind == ContactKind::Awalad) else {
            return Ok(());
        };
        let Some(other) = db.account_of(node).await? else { return Ok(()) };
        let Some(mut us) = db.contact_of(other.id, ours.issuer()).await? else { return Ok(()) };
        let now = self.now()?;
        let is_void = |home: &CertificationPath| {
            is_current(&home.leaf, now) && (ours.wants_resend || !self.leads_here(home))
        };
        if us.theirs.as_ref().and_then(|held| held.home.as_ref()).is_some_and(is_void) {
            self.take_authorization(db, &mut us, ours.clone()).await?;
            db.save_contact(&us).await?;
        }
        Ok(())
    }

    /// Withdraws every PDA of a contact's, its invitations' too, at this gateway and so at the
    /// Internet gateway.
    pub(super) async fn shut_out(&self, account: &Account, contact: i64) -> Result<()> {
        let mut db = self.records.write().await?;
        db.mark_withdrawn(contact, None).await?;
        db.commit().await?;
        self.withdraw_marked(account.node, contact).await
    }

    /// Tells the gateway of a contact's PDAs that are marked as withdrawn. It is safe to repeat.
    pub(super) async fn withdraw_marked(&self, account: NodeId, contact: i64) -> Result<()> {
        let pdas = self.records.read().await?.withdrawn_pdas(contact).await?;
        Ok(self.gateway.deauthorizations.withdraw(account, &pdas).await?)
    }
}

/// Whether anything can be issued or sent under the certificate now.
pub(super) fn is_current(certificate: &Certificate, now: Timestamp) -> bool {
    !certificate.period().not_before.is_to_come(now) && now < certificate.period().not_after
}

async fn issue_pda(
    key: Arc<PrivateKey>,
    registration: Registration,
    subject: PublicKey,
    now: Timestamp,
) -> Result<CertificationPath> {
    blocking(move || {
        let Registration { leaf: own, mut authorities } = registration;
        let issuer = Issuer { key: &key, certificate: Some(&own) };
        let issued = issuer.issue(CertificateKind::DeliveryAuthorization(None), &subject, now);
        let leaf = issued.map_err(|error| ErrorKind::Failed.because(error))?;
        authorities.insert(0, own);
        Result::<_>::Ok(CertificationPath { leaf, authorities })
    })
    .await
}
