//! The two things that the built-in endpoint and the rest of the gateway must tell each other. Both
//! lists stay empty on a gateway that has no accounts.

use parking_lot::Mutex;

use super::denial::{Cause, Denial};
use crate::message::VerifiedRamf;
use crate::pki::NodeId;

/// The endpoint empties the list at each departure, so it fills only while the endpoint is failing.
const MAX_REFUSALS: usize = 4096;

#[derive(Default)]
pub(super) struct EndpointNotices {
    held: Mutex<Vec<HeldSender>>,
    /// Absent until the endpoint first asks.
    refusals: Mutex<Option<Vec<RefusedParcel>>>,
}

/// A contact whose parcels wait for room in an account, and must not fill that account's share.
pub struct HeldSender {
    pub recipient: NodeId,
    pub sender: NodeId,
    /// Parcels up to this size still pass.
    pub max_size: usize,
}

/// An outbound parcel that the next hop will never take.
pub struct RefusedParcel {
    pub message_id: String,
    pub reason: String,
}

impl EndpointNotices {
    pub fn hold(&self, senders: Vec<HeldSender>) {
        *self.held.lock() = senders;
    }

    pub fn hold_too(&self, senders: Vec<HeldSender>) {
        let mut held = self.held.lock();
        for new in senders {
            held.retain(|old| (old.recipient, old.sender) != (new.recipient, new.sender));
            held.push(new);
        }
    }

    /// Refuses, for now, a parcel of `size` for one of our nodes from a sender that is held.
    pub fn check_not_held(&self, message: &VerifiedRamf, size: usize) -> Result<(), Denial> {
        let applies = |held: &HeldSender| {
            held.sender == message.sender().subject()
                && size > held.max_size
                && held.recipient.to_string() == message.header().recipient_id
        };
        if self.held.lock().iter().any(applies) {
            return Err(Cause::Full.because("its recipient has no room for more from its sender"));
        }
        Ok(())
    }

    pub fn wants_refusals(&self) -> bool {
        self.refusals.lock().as_ref().is_some_and(|list| list.len() < MAX_REFUSALS)
    }

    pub fn note_refusal(&self, refusal: RefusedParcel) {
        if let Some(list) = &mut *self.refusals.lock() {
            list.push(refusal);
        }
    }

    pub fn take_refusals(&self) -> Vec<RefusedParcel> {
        self.refusals.lock().replace(Vec::new()).unwrap_or_default()
    }
}
