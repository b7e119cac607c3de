//! Withdrawing an endpoint's authorizations (PDAs), with the parcel delivery deauthorizations (PDDs)
//! of RS-000.
//!
//! A PDA is named by the endpoint that issued it and by its serial number. The store refuses the
//! parcels under a withdrawn one as it admits them.
//!
//! That is all that a home needs. But the parcels would still take its share of the queue at its
//! Internet gateway, and room in its cargo. So the home sends a signed notice (`telling`), after which
//! an Internet gateway that knows such notices (`taking`) refuses them too.

mod taking;
mod telling;

use std::sync::Arc;

pub use telling::Notice;

use super::context::Context;
use super::denial::{Cause, Denial};
use super::keyring::Keyring;
use super::nodes::NodeRegistry;
use crate::pki::{Certificate, NodeId};
use crate::store::{Withdrawal, WithdrawnPda};

/// The most withdrawn PDAs that an Internet gateway keeps for one key of a home.
const MAX_PER_HOME: usize = 1000;

/// It has no state of its own: all that it must remember is in the store.
pub struct Deauthorizations {
    pub(super) context: Arc<Context>,
    pub(super) keyring: Arc<Keyring>,
    pub(super) nodes: Arc<NodeRegistry>,
}

impl Deauthorizations {
    /// Withdraws PDAs that `endpoint`, one of our apps, has issued. When it returns, that is on disk
    /// and in force here, and the Internet gateway is told as soon as it can be. It writes nothing
    /// for PDAs that are withdrawn already, or have expired.
    #[cfg_attr(not(feature = "messenger"), allow(dead_code))]
    pub async fn withdraw(&self, endpoint: NodeId, pdas: &[Certificate]) -> Result<(), Denial> {
        // A PDA that only looks expired would work again once the clock was put right.
        let settled = self.context.time.read().settled;
        let mut withdrawn = Vec::new();
        for pda in pdas {
            let expires_at = pda.period().not_after;
            if !settled.is_some_and(|settled| expires_at.has_passed(settled)) {
                let unnamed = || Cause::Invalid.because("a PDA has no usable serial number");
                let serial = Some(pda.serial_number().ok_or_else(unnamed)?);
                withdrawn.push(WithdrawnPda { endpoint, serial, expires_at });
            }
        }
        let outcome = self.context.store.withdraw(endpoint, &withdrawn, u64::MAX).await?;
        if outcome != Withdrawal::AlreadyKnown {
            tracing::debug!(%endpoint, pdas = withdrawn.len(), "withdrew authorizations");
        }
        Ok(())
    }
}
