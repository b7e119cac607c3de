//! Finding out what has become of the parcels that we have handed to the gateway.
//!
//! A parcel that was seen in the queue and is no longer there has left, unless the gateway has told
//! of its refusal. One that was never seen there, as after a crash or a repair of the queue, is
//! queued again.

use std::collections::{HashMap, HashSet};

use super::Endpoint;
use super::error::{ErrorKind, Result};
use super::outbox::{self, Fate};
use super::records::{Db, ParcelRecord};
use crate::clock::Timestamp;
use crate::store::{ParcelFilter, ParcelId};

/// Where our parcels are, by their names. Each also has a [`ParcelRecord`] on disk.
#[derive(Default)]
pub(super) struct Whereabouts {
    is_loaded: bool,
    queued: HashMap<String, ParcelId>,
    /// Those that are no longer queued, until that has been recorded.
    gone: HashMap<String, Fate>,
}

impl Whereabouts {
    pub fn is_empty(&self) -> bool {
        self.queued.is_empty() && self.gone.is_empty()
    }

    pub fn note_queued(&mut self, name: String, id: ParcelId) {
        self.gone.remove(&name);
        self.queued.insert(name, id);
    }

    pub fn note_gone(&mut self, name: String, fate: Fate) {
        self.queued.remove(&name);
        self.gone.insert(name, fate);
    }
}

impl Endpoint {
    /// Finds the parcels that an earlier run has recorded, unless that has been done.
    pub(super) async fn find_recorded(&self, parcels: &mut Whereabouts) -> Result<()> {
        if parcels.is_loaded {
            return Ok(());
        }
        self.gateway.built_in.take_refusals();
        let names = self.records.read().await?.parcel_names().await?;
        parcels.gone = names.into_iter().map(|name| (name, Fate::Unknown)).collect();
        let (everything, mut after) = (ParcelFilter::default(), ParcelId::default());
        parcels.queued.clear();
        while !parcels.gone.is_empty() {
            let page = self.gateway.inventory.list_parcels(&everything, after).await?;
            let Some(last) = page.last() else { break };
            after = last.id;
            for listed in page {
                if parcels.gone.contains_key(&listed.message_id) {
                    parcels.note_queued(listed.message_id, listed.id);
                }
            }
        }
        parcels.is_loaded = true;
        Ok(())
    }

    /// Takes back the parcels that are not wanted, and records the fate of all that are no longer queued.
    /// Returns whether any has left.
    pub(super) async fn record_departures(&self, parcels: &mut Whereabouts) -> Result<bool> {
        self.find_recorded(parcels).await?;
        let (built_in, now) = (&self.gateway.built_in, self.now()?);
        if !parcels.queued.is_empty() {
            let ids: Vec<_> = parcels.queued.values().copied().collect();
            let present: HashSet<_> =
                built_in.still_queued(&ids).await?.iter().map(|p| p.id).collect();
            let left = parcels.queued.extract_if(|_, id| !present.contains(id));
            parcels.gone.extend(left.map(|(name, _)| (name, Fate::Left)));
        }
        // A refusal is listed before its parcel goes, so by now it is known for each that has gone.
        for refused in built_in.take_refusals() {
            let name = refused.message_id;
            if parcels.queued.contains_key(&name) || parcels.gone.contains_key(&name) {
                parcels.note_gone(name, Fate::Refused(refused.reason));
            }
        }
        let mut unwanted = self.records.read().await?.parcels_to_recall(now).await?;
        unwanted.retain(|name| parcels.queued.contains_key(name));
        if !unwanted.is_empty() {
            built_in
                .recall(&unwanted.iter().map(|name| parcels.queued[name]).collect::<Vec<_>>())
                .await?;
            unwanted.into_iter().for_each(|name| parcels.note_gone(name, Fate::Recalled));
        }
        if parcels.gone.is_empty() {
            return Ok(false);
        }
        let mut db = self.records.write().await?;
        for (name, fate) in &parcels.gone {
            let Some(record) = db.take_parcel(name).await? else { continue };
            let judged = self.judge(&mut db, &record, fate, now).await?;
            outbox::apply_fate(&mut db, &record, judged.as_ref().unwrap_or(fate), now).await?;
        }
        db.commit().await?;
        Ok(std::mem::take(&mut parcels.gone).values().any(|fate| matches!(fate, Fate::Left)))
    }

    /// Gives the parcel's real fate, if that is not what the queue has shown.
    async fn judge(
        &self,
        db: &mut Db,
        record: &ParcelRecord,
        fate: &Fate,
        now: Timestamp,
    ) -> Result<Option<Fate>> {
        let reason = match fate {
            Fate::Left | Fate::Unknown if record.expires_at < now => {
                return Ok(Some(Fate::Recalled));
            }
            Fate::Refused(_) if record.made_at.is_to_come(now) => return Ok(Some(Fate::Recalled)),
            Fate::Refused(reason) => reason,
            _ => return Ok(None),
        };
        let contact = match db.contact(record.contact).await {
            Err(error) if error.kind == ErrorKind::NotFound => return Ok(None),
            found => found?,
        };
        // A refusal under an authorization that has expired or been replaced says nothing of the next.
        let account = db.account(contact.account).await?;
        let is_latest = contact
            .theirs
            .as_ref()
            .is_some_and(|theirs| theirs.serial == record.authorization_serial);
        if !is_latest || self.route(&account, &contact, now).is_none() {
            return Ok(Some(Fate::Recalled));
        }
        let cause = match contact.invitation_key {
            Some(_) => {
                "the invitation may have been used by someone else, or withdrawn; ask for a new one"
            }
            None => "the contact may have blocked or removed this account",
        };
        Ok(Some(Fate::Refused(format!("a gateway refused it, so {cause} ({reason})"))))
    }
}
