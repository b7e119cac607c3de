//! The two messages with which the ends of a new connection prove that they are neighbours.
//!
//! The dialler speaks first. Its *greeting* is sealed to the key on the listener's card, so whoever
//! else has answered the call learns nothing. The listener says nothing to a stranger.

use std::sync::Arc;

use super::Neighbourhood;
use crate::gateway::context::compute;
use crate::gateway::denial::{Cause, Denial};
use crate::message::{Flow, LinkEnd, LinkProof, sealed_box};
use crate::net::tls::ChannelBinding;
use crate::pki::NodeId;
use crate::store::Neighbour;

/// A dialler that has proved to be a neighbour.
pub struct Greeted {
    pub anchor: NodeId,
    pub flow: Flow,
    /// Our own proof, which it may now be sent.
    pub reply: Vec<u8>,
}

impl Neighbourhood {
    pub async fn greet(
        &self,
        neighbour: Arc<Neighbour>,
        flow: Flow,
        binding: ChannelBinding,
    ) -> Result<Vec<u8>, Denial> {
        let proof = self.prove(LinkEnd::Dialler, flow, binding).await?;
        compute(move || {
            sealed_box::seal(proof, &neighbour.session_key, &binding)
                .ok_or_else(|| Cause::Failed.because("its card is damaged; add it again"))
        })
        .await
    }

    /// The caller must not tell the other end why this has failed.
    pub async fn take_greeting(
        &self,
        greeting: Vec<u8>,
        binding: ChannelBinding,
    ) -> Result<Greeted, Denial> {
        let own = self.own_card().await?;
        let LinkProof { card, flow } = compute(move || {
            let proof = sealed_box::open(&greeting, &own.session_key, &binding);
            let proof = proof.ok_or_else(|| forbidden("it does not have our present card"))?;
            LinkProof::verify(&proof, LinkEnd::Dialler, &binding).map_err(forbidden)
        })
        .await?;
        let neighbour = self.by_card(&card);
        let anchor = neighbour.ok_or_else(|| forbidden("its card has not been added here"))?.anchor;
        self.adopt(anchor, &card).await?;
        Ok(Greeted { anchor, flow, reply: self.prove(LinkEnd::Listener, flow, binding).await? })
    }

    /// Checks that the listener is the neighbour that was dialled.
    pub async fn take_reply(
        &self,
        anchor: NodeId,
        reply: Vec<u8>,
        binding: ChannelBinding,
    ) -> Result<(), Denial> {
        let verify =
            move || LinkProof::verify(&reply, LinkEnd::Listener, &binding).map_err(forbidden);
        let LinkProof { card, .. } = compute(verify).await?;
        if self.by_card(&card).is_none_or(|neighbour| neighbour.anchor != anchor) {
            return Err(forbidden("another home has answered"));
        }
        self.adopt(anchor, &card).await
    }

    async fn prove(
        &self,
        end: LinkEnd,
        flow: Flow,
        binding: ChannelBinding,
    ) -> Result<Vec<u8>, Denial> {
        let own = self.own_card().await?;
        let proof = LinkProof { card: own.card.clone(), flow };
        compute(move || Ok(proof.sign(&own.identity.key, end, &binding))).await
    }
}

fn forbidden(reason: impl std::fmt::Display) -> Denial {
    Cause::Forbidden.because(reason)
}
