//! The messages of a parcel collection.

#![no_main]

use awalad::message::{Challenge, ChallengeResponse, ParcelDelivery};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(challenge) = Challenge::decode(bytes) {
        assert_eq!(Challenge::decode(&challenge.encode()), Ok(challenge));
    }
    if let Ok(response) = ChallengeResponse::decode(bytes) {
        assert_eq!(ChallengeResponse::decode(&response.encode()), Ok(response));
    }
    if let Ok(delivery) = ParcelDelivery::decode(bytes) {
        let prefix = ParcelDelivery::prefix(delivery.id, delivery.parcel.len());
        assert_eq!(ParcelDelivery::decode(&[&prefix, delivery.parcel].concat()), Ok(delivery));
    }
});
