//! Shutting a key out, be it a local app's or a remote sender's.

use super::{Cause, Denial, Gateway};
use crate::message::VerifiedRamf;
use crate::pki::{Certificate, NodeId};

impl Gateway {
    /// Returns false if it was revoked already. Parcels that have been accepted stay.
    pub async fn revoke_node(&self, node: NodeId) -> Result<bool, Denial> {
        if self.identities.get().holds(node) {
            return Err(
                Cause::Invalid.because("that is the gateway's own key; use `awalad key revoke`")
            );
        }
        let is_new = self.store.revoke(node, self.time.read().now).await?;
        self.trust_changed.send_replace(());
        tracing::info!(%node, "revoked a node");
        Ok(is_new)
    }

    /// Returns false if it was not revoked.
    pub async fn restore_node(&self, node: NodeId) -> Result<bool, Denial> {
        let was_revoked = self.store.unrevoke(node).await?;
        if was_revoked {
            tracing::info!(%node, "restored a node");
        }
        Ok(was_revoked)
    }

    pub(super) fn check_not_revoked(&self, node: NodeId) -> Result<(), Denial> {
        if self.store.is_revoked(node) {
            return Err(Cause::Forbidden.because("the node's key has been revoked"));
        }
        Ok(())
    }

    /// Any path for the parcel is made of its recipient, the certificates that it carries and ours.
    pub(super) fn check_none_revoked(&self, message: &VerifiedRamf) -> Result<(), Denial> {
        let carried = message.certificates().iter().map(Certificate::subject);
        let mut keys = carried.chain(message.header().recipient_id.parse().ok());
        match keys.find(|key| self.store.is_revoked(*key)) {
            Some(key) => Err(Cause::Invalid.because(format!("the key {key} has been revoked"))),
            None => Ok(()),
        }
    }
}
