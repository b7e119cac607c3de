//! Neighbours: other homes whose cards have been added here, and to which parcels go straight.
//!
//! This file keeps the list. A neighbour is known by its *anchor*, the id that it had when it was
//! added, since its key may be rotated later. `own_card` makes the card by which they know us, and
//! `proving` has each end of a link show that it holds its card's key. `presence` keeps track of who
//! is connected, and `earlier_parcels` finds the homes of parcels that were queued without one.

mod earlier_parcels;
mod own_card;
mod presence;
mod proving;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

pub use presence::{NeighbourState, NeighbourStatus};
pub use proving::Greeted;

use super::context::Context;
use super::denial::{Cause, Denial};
use super::keyring::Keyring;
use crate::config::Authority;
use crate::message::Card;
use crate::pki::NodeId;
use crate::store::{Neighbour, NeighbourShare, ParcelSet};
use crate::text_file::{is_blank, steers_text};
use own_card::OwnCard;
use presence::Presence;

pub const MAX_NEIGHBOURS: usize = 64;
const MAX_NAME_CHARS: usize = 64;
/// How many of a neighbour's keys are remembered.
const MAX_KEYS: usize = 32;

pub struct Neighbourhood {
    context: Arc<Context>,
    keyring: Arc<Keyring>,
    known: RwLock<Vec<Arc<Neighbour>>>,
    /// Held from deciding on a change to the list until `known` shows it.
    changing: tokio::sync::Mutex<()>,
    own_card: tokio::sync::Mutex<Option<Arc<OwnCard>>>,
    presence: Mutex<HashMap<NodeId, Presence>>,
    discovery_fault: Mutex<Option<String>>,
    are_all_homes_known: AtomicBool,
}

/// What `neighbours add --json` prints.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct AddedNeighbour {
    pub name: String,
    pub id: NodeId,
    /// Whether another home's card had this name until now.
    pub replaced: bool,
    pub address: Option<Authority>,
}

/// What `neighbours remove --json` prints.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct RemovedNeighbour {
    pub name: String,
    pub id: NodeId,
    /// How many parcels for it are still queued.
    pub queued_parcels: u64,
}

impl Neighbourhood {
    pub(super) fn new(
        context: &Arc<Context>,
        keyring: &Arc<Keyring>,
        stored: Vec<Neighbour>,
    ) -> Arc<Self> {
        let is_home = context.policy().role.internet().is_none();
        Arc::new(Self {
            context: context.clone(),
            keyring: keyring.clone(),
            known: RwLock::new(stored.into_iter().filter(|_| is_home).map(Arc::new).collect()),
            changing: Default::default(),
            own_card: Default::default(),
            presence: Mutex::default(),
            discovery_fault: Mutex::default(),
            are_all_homes_known: false.into(),
        })
    }

    /// The neighbours that we deal with, which leaves out any whose key the operator has revoked. A
    /// change to the list is announced as one of [trust](super::Gateway::trust_changes).
    pub fn all(&self) -> Vec<Arc<Neighbour>> {
        self.known.read().iter().filter(|it| !self.is_revoked(it)).cloned().collect()
    }

    pub fn by_anchor(&self, anchor: NodeId) -> Option<Arc<Neighbour>> {
        self.find(|neighbour| neighbour.anchor == anchor)
    }

    /// The neighbour that has, or has had, this key.
    pub(super) fn by_key(&self, key: NodeId) -> Option<Arc<Neighbour>> {
        self.find(|neighbour| neighbour.keys.contains(&key))
    }

    pub(super) fn by_card(&self, card: &Card) -> Option<Arc<Neighbour>> {
        self.find(|neighbour| has_key_of(neighbour, card))
    }

    fn find(&self, is_wanted: impl Fn(&Neighbour) -> bool) -> Option<Arc<Neighbour>> {
        self.known.read().iter().find(|it| is_wanted(it) && !self.is_revoked(it)).cloned()
    }

    fn is_revoked(&self, neighbour: &Neighbour) -> bool {
        neighbour.keys.iter().any(|key| self.context.store.is_revoked(*key))
    }

    /// Takes another home's card. Under a name that is in use, it replaces that neighbour's card, and
    /// keeps its address unless another is given.
    pub async fn add(
        &self,
        name: &str,
        card: &Card,
        address: Option<Authority>,
    ) -> Result<AddedNeighbour, Denial> {
        let name = checked_name(name)?;
        let own = self.own_card().await?;
        if card.ids().any(|id| own.card.ids().any(|ours| ours == id)) {
            return Err(invalid("that is this home's own card; add the other home's here"));
        }
        if let Some(key) = card.ids().find(|key| self.context.store.is_revoked(*key)) {
            return Err(invalid(format!(
                "its key is revoked here; run `awalad nodes restore {key}`"
            )));
        }
        self.find_homes_of_earlier_parcels(&|| {}).await?;
        let _changing = self.changing.lock().await;
        let known = self.known.read().clone();
        let namesake = known.iter().find(|it| is_same_name(&it.name, name));
        let same_home = known.iter().find(|it| has_key_of(it, card));
        if let Some(other) = same_home.filter(|it| Some(*it) != namesake) {
            let name = &other.name;
            return Err(invalid(format!(
                "that home is a neighbour already, under the name {name}"
            )));
        }
        if namesake.is_none() && known.len() >= MAX_NEIGHBOURS {
            return Err(invalid(format!("a home may have {MAX_NEIGHBOURS} neighbours at most")));
        }
        let neighbour = Neighbour {
            anchor: same_home.map_or(card.key().id(), |it| it.anchor),
            name: name.into(),
            keys: keys_after(same_home.map_or(&[], |it| &it.keys), card),
            session_key: card.session_key().clone(),
            address: address.or_else(|| namesake?.address.clone()),
            last_seen: same_home.and_then(|it| it.last_seen),
        };
        let replaced = namesake.filter(|_| same_home.is_none()).map(|it| it.anchor);
        let (id, address) = (neighbour.id(), neighbour.address.clone());
        self.put(neighbour, replaced).await?;
        tracing::info!(%id, "added a neighbour");
        Ok(AddedNeighbour { name: name.into(), id, replaced: replaced.is_some(), address })
    }

    /// The parcels for it stay queued, and go upstream if they can.
    pub async fn remove(&self, name: &str) -> Result<RemovedNeighbour, Denial> {
        let (_changing, store) = (self.changing.lock().await, &self.context.store);
        let named = self.known.read().iter().find(|it| is_same_name(&it.name, name)).cloned();
        let neighbour = named.ok_or_else(|| {
            invalid("there is no neighbour of that name; `awalad neighbours list` shows them")
        })?;
        let queued = store.queued_for_homes(&neighbour.keys, self.context.time.read().now).await?;
        store.remove_neighbour(neighbour.anchor).await?;
        self.known.write().retain(|it| it.anchor != neighbour.anchor);
        store.changes().announce_trust();
        let (name, id) = (neighbour.name.clone(), neighbour.id());
        tracing::info!(%id, "removed a neighbour");
        Ok(RemovedNeighbour { name, id, queued_parcels: queued.parcels })
    }

    /// Takes up the keys on a neighbour's present card. It writes nothing if they are known.
    pub(super) async fn adopt(&self, anchor: NodeId, card: &Card) -> Result<(), Denial> {
        let _changing = self.changing.lock().await;
        let Some(known) = self.by_anchor(anchor) else { return Ok(()) };
        let (keys, session_key) = (keys_after(&known.keys, card), card.session_key().clone());
        let updated = Neighbour { keys, session_key, ..Neighbour::clone(&known) };
        if updated != *known {
            tracing::info!(id = %updated.id(), "a neighbour has a new key");
            self.put(updated, None).await?;
        }
        Ok(())
    }

    /// The caller holds `changing`.
    async fn put(&self, neighbour: Neighbour, in_place_of: Option<NodeId>) -> Result<(), Denial> {
        self.context.store.put_neighbour(&neighbour, in_place_of).await?;
        let mut known = self.known.write();
        known.retain(|it| Some(it.anchor) != in_place_of);
        match known.iter_mut().find(|it| it.anchor == neighbour.anchor) {
            Some(earlier) => *earlier = neighbour.into(),
            None => known.push(neighbour.into()),
        }
        self.context.store.changes().announce_trust();
        Ok(())
    }

    /// The parcels that a neighbour is sent, which are also the only ones that it may have deleted.
    pub(super) fn parcels_for(&self, anchor: NodeId) -> ParcelSet {
        ParcelSet::ForHomes(self.by_anchor(anchor).map(|it| it.keys.clone()).unwrap_or_default())
    }

    /// The parcels that our Internet gateway is sent. Those of a connected neighbour go only there.
    pub(super) fn parcels_for_upstream(&self) -> ParcelSet {
        let connected = self.all().into_iter().filter(|it| self.is_connected(it.anchor));
        ParcelSet::ForUpstream { except: connected.flat_map(|it| it.keys.clone()).collect() }
    }

    /// Half of an app's share, so that a neighbour alone cannot keep an app from its other parcels.
    pub(super) fn share_of(&self, anchor: NodeId) -> NeighbourShare {
        NeighbourShare { anchor, bytes: self.context.policy().share_of_app() / 2 }
    }
}

fn has_key_of(neighbour: &Neighbour, card: &Card) -> bool {
    card.ids().any(|id| neighbour.keys.contains(&id))
}

/// The keys of a neighbour once it has shown this card, which may have left out the oldest.
fn keys_after(known: &[NodeId], card: &Card) -> Vec<NodeId> {
    let others = known.iter().copied().filter(|key| card.ids().all(|id| id != *key));
    let mut keys: Vec<_> = others.chain(card.ids()).collect();
    keys.split_off(keys.len().saturating_sub(MAX_KEYS))
}

fn checked_name(text: &str) -> Result<&str, Denial> {
    let name = text.trim_matches(is_blank);
    if !(1..=MAX_NAME_CHARS).contains(&name.chars().count()) || name.chars().any(steers_text) {
        let rule = format!("a name is 1 to {MAX_NAME_CHARS} printable characters on one line");
        return Err(invalid(rule));
    }
    Ok(name)
}

fn is_same_name(known: &str, typed: &str) -> bool {
    known.to_lowercase() == typed.trim_matches(is_blank).to_lowercase()
}

fn invalid(reason: impl std::fmt::Display) -> Denial {
    Cause::Invalid.because(reason)
}
