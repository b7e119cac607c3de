//! Checking a parcel's signature, and the countersignature of the node that delivers it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::{Admission, VERIFIED_IN_PLACE};
use crate::clock::Timestamp;
use crate::gateway::context::compute;
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::nodes::{Deliverer, bad_countersignature};
use crate::memory::{Held, SpoolFile};
use crate::message::{ParcelError, Purpose, VerifiedParcel};

impl Admission {
    pub(super) async fn verify(
        self: &Arc<Self>,
        deliverer: Option<Deliverer>,
        bytes: Held,
    ) -> Result<VerifiedParcel, Denial> {
        let now = self.context.time.now()?;
        if let Some(Deliverer { certificate, .. }) = &deliverer {
            // The node is checked again, since it may have been revoked during a long upload.
            self.nodes.check_certificate(certificate, now)?;
        }
        match bytes {
            Held::InMemory(bytes) => self.verify_in_memory(deliverer, bytes, now).await,
            Held::InFile(file) => Box::pin(self.verify_in_file(deliverer, file, now)).await,
        }
    }

    async fn verify_in_memory(
        self: &Arc<Self>,
        deliverer: Option<Deliverer>,
        bytes: Bytes,
        now: Timestamp,
    ) -> Result<VerifiedParcel, Denial> {
        let (size, context) = (bytes.len(), self.context.clone());
        let verify = move || {
            if let Some(Deliverer { claim, .. }) = deliverer {
                claim.verify(Purpose::ParcelDelivery, &bytes).map_err(bad_countersignature)?;
            }
            VerifiedParcel::verify(bytes, now, &context.signatures).map_err(|error| match error {
                ParcelError::Malformed(_) => Cause::Malformed.because(error),
                ParcelError::Invalid(_) => Cause::Invalid.because(error),
            })
        };
        if size <= VERIFIED_IN_PLACE { verify() } else { compute(verify).await }
    }

    /// Verifies a parcel where it lies. One that does not pass there is read into memory and judged
    /// again, since it may only be unusually encoded.
    async fn verify_in_file(
        self: &Arc<Self>,
        deliverer: Option<Deliverer>,
        file: Arc<SpoolFile>,
        now: Timestamp,
    ) -> Result<VerifiedParcel, Denial> {
        let (this, spooled) = (self.clone(), file.clone());
        let verified = compute(move || {
            if let Some(Deliverer { claim, .. }) = deliverer {
                let checked = claim.verify_spooled(Purpose::ParcelDelivery, &spooled);
                checked.map_err(|error| this.unreadable(error))?.map_err(bad_countersignature)?;
            }
            let verified = VerifiedParcel::verify_spooled(spooled, now, &this.context.signatures);
            verified.map_err(|error| this.unreadable(error))
        });
        if let Some(parcel) = verified.await? {
            return Ok(parcel);
        }
        let bytes =
            file.load(&self.context.memory).await.map_err(|error| self.unreadable(error))?;
        self.verify_in_memory(None, bytes, self.context.time.now()?).await
    }

    fn unreadable(&self, error: io::Error) -> Denial {
        let denial = Cause::Failed.because(format!("the body cannot be read back: {error}"));
        self.context.store.note_write_fault(&denial.reason);
        denial
    }
}
