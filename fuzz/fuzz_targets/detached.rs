//! Detached signatures.

#![no_main]

use std::sync::LazyLock;

use awalad::message::{DetachedSignature, Purpose};
use awalad_fuzz::vector;

/// What the seeds countersign.
static PARCEL: LazyLock<Vec<u8>> = LazyLock::new(|| vector("kotlin/parcel-internet.ramf"));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(signature) = DetachedSignature::decode(bytes) else { return };
    let Ok(claim) = signature.into_claim() else { return };
    assert!(claim.verify(Purpose::CollectionHandshake, &PARCEL).is_err());
    if claim.verify(Purpose::ParcelDelivery, &PARCEL).is_ok() {
        assert!(claim.verify(Purpose::ParcelDelivery, &PARCEL[1..]).is_err());
    }
});
