//! How far a courier has got with one request for cargo (a CCA).
//!
//! A request is answered once. But a courier may need several calls to take the answer, so the request
//! stays good until all of it has been acknowledged, or until a few calls in a row have taken nothing.

use std::sync::Arc;

use super::shipment::{Manifest, Shipment};
use crate::clock::Timestamp;
use crate::gateway::denial::{Cause, Denial};
use crate::message::VerifiedRamf;
use crate::pki::Hash;
use crate::store::{CcaName, CcaProgress, Shipping, Trip, WorkLease};

/// Two make a cargo of 1 MiB into one of 64 KiB.
const MAX_REDUCTIONS: u8 = 2;

/// A valid request that is being answered. No other from the same home is answered while this exists.
pub struct Cca {
    records: Arc<dyn Shipping>,
    name: CcaName,
    expires_at: Timestamp,
    /// How many times the cargoes of this call have been made smaller.
    reductions: u8,
    _lease: WorkLease,
}

impl Cca {
    /// Checks that the request has tries left. `lease` is the one on its sender's cargo.
    pub(super) async fn begin(
        records: Arc<dyn Shipping>,
        request: &VerifiedRamf,
        lease: WorkLease,
    ) -> Result<Self, Denial> {
        let (sender, header) = (request.sender().subject(), request.header());
        let name = CcaName { sender, message_id: header.message_id.clone() };
        let cca =
            Self { records, name, expires_at: header.expires_at(), reductions: 0, _lease: lease };
        cca.spend(0).await.map(|()| cca)
    }

    /// Counts the start of a call, so that a courier whose link breaks can try again, but not for ever.
    pub async fn count_try(&self) -> Result<(), Denial> {
        self.spend(1).await
    }

    /// Leaves out of the answer what the courier has acknowledged in earlier calls with this request.
    /// Each call that brought it nothing makes the pieces four times smaller from then on.
    pub async fn resume(
        &mut self,
        shipment: Shipment,
        piece_size: usize,
    ) -> Result<Shipment, Denial> {
        let progress = self.records.cca_progress(&self.name).await?.unwrap_or(CcaProgress::UNTRIED);
        let fruitless_calls = (CcaProgress::TRIES - 1).saturating_sub(progress.tries_left);
        self.reductions = progress.reductions.saturating_add(fruitless_calls).min(MAX_REDUCTIONS);
        let shipment = shipment.in_pieces(piece_size >> (2 * self.reductions));
        Ok(shipment.resuming(self.trip(), progress.acknowledged_to))
    }

    /// The courier has acknowledged a cargo. If that held anything new, the request has its tries back.
    pub async fn note_progress(&self, manifest: &Manifest) -> Result<(), Denial> {
        if manifest.counts.parcels + manifest.counts.acknowledgements > 0 {
            let (acknowledged_to, reductions) = (manifest.acknowledged_to, self.reductions);
            let progress = CcaProgress { acknowledged_to, reductions, ..CcaProgress::UNTRIED };
            self.records.advance_cca(&self.name, progress).await?;
        }
        Ok(())
    }

    /// The whole answer has been handed over, so the request cannot be used again.
    pub async fn mark_answered(self) -> Result<(), Denial> {
        self.records.spend_cca_tries(&self.name, CcaProgress::TRIES, self.expires_at).await?;
        Ok(())
    }

    async fn spend(&self, cost: u8) -> Result<(), Denial> {
        let had_any = self.records.spend_cca_tries(&self.name, cost, self.expires_at).await?;
        had_any.then_some(()).ok_or_else(|| Cause::Forbidden.because("the CCA has been used"))
    }

    /// Every call with one request is part of the same trip.
    fn trip(&self) -> Trip {
        let CcaName { sender, message_id } = &self.name;
        let digest = Hash::sha256([&sender.0[..], message_id.as_bytes()]);
        Trip::new(std::array::from_fn(|place| digest[place]))
    }
}
