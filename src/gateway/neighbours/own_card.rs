//! The card by which our neighbours know us.
//!
//! Its session key lasts through `key rotate`, after which the card also has the earlier identity key.
//! `key revoke` leaves no such trace, so the card then starts afresh, with a new session key.

use std::sync::Arc;

use super::Neighbourhood;
use crate::gateway::context::compute;
use crate::gateway::denial::{Cause, Denial};
use crate::message::{Card, EarlierKey, MAX_EARLIER_KEYS};
use crate::pki::{NodeId, SessionKeyPair};
use crate::store::{CardKey, IdentityKey};

pub(in crate::gateway) struct OwnCard {
    pub card: Card,
    pub identity: Arc<IdentityKey>,
    pub session_key: Arc<SessionKeyPair>,
}

impl Neighbourhood {
    pub async fn card(&self) -> Result<Card, Denial> {
        Ok(self.own_card().await?.card.clone())
    }

    /// The first call makes the card's session key, so a home that never asks stores none.
    pub(in crate::gateway) async fn own_card(&self) -> Result<Arc<OwnCard>, Denial> {
        if self.context.policy().role.internet().is_some() {
            return Err(Cause::Invalid.because("an Internet gateway has no neighbours"));
        }
        let (mut cached, identity) = (self.own_card.lock().await, self.keyring.current_key());
        let (id, store) = (identity.key.id(), &self.context.store);
        if let Some(own) = cached.as_ref().filter(|own| own.identity.key.id() == id) {
            return Ok(own.clone());
        }
        let stored = store.card_key().await?;
        if stored.is_none() {
            self.keyring.link_earlier_keys().await?;
        }
        let (ids, mut earlier_keys) = self.lineage(id).await?;
        let session_key = match stored.filter(|key| ids.contains(&key.identity)) {
            Some(key) => key.pair,
            None => {
                if !self.all().is_empty() {
                    tracing::warn!("this home has a new card, which each neighbour must add");
                }
                let key = CardKey { identity: id, pair: SessionKeyPair::generate() };
                store.set_card_key(&key).await.map(|()| key.pair)?
            }
        };
        earlier_keys.truncate(MAX_EARLIER_KEYS);
        earlier_keys.reverse();
        let own = compute(move || {
            let card = Card::sign(&identity.key, earlier_keys, session_key.public());
            let card = card.map_err(|fault| Cause::Failed.because(fault))?;
            Ok(Arc::new(OwnCard { card, identity, session_key: session_key.into() }))
        });
        Ok(cached.insert(own.await?).clone())
    }

    /// Our key `current` and those that have led to it by rotation, newest first. The second list has
    /// all but the current one.
    async fn lineage(&self, current: NodeId) -> Result<(Vec<NodeId>, Vec<EarlierKey>), Denial> {
        let mut predecessors = self.context.store.predecessors().await?;
        let (mut ids, mut earlier_keys, mut successor) = (vec![current], Vec::new(), current);
        while let Some(earlier) = predecessors.remove(&successor)
            && let Ok(id) = earlier.check(successor)
        {
            ids.push(id);
            earlier_keys.push(earlier);
            successor = id;
        }
        Ok((ids, earlier_keys))
    }
}
