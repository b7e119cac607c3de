//! The three messages of registration.

#![no_main]

use std::sync::LazyLock;

use awalad::message::{Registration, RegistrationAuthorization, RegistrationRequest};
use awalad_fuzz::{gateway, vector};

/// The one authorization that the gateway has signed, and that a node has signed in turn.
static PNRA: LazyLock<Vec<u8>> = LazyLock::new(|| vector("kotlin/pnra.der"));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(pnra) = RegistrationAuthorization::decode(bytes)
        && pnra.verify(gateway().key.public()).is_ok()
    {
        let signed = RegistrationAuthorization::decode(&PNRA).unwrap();
        assert_eq!((pnra.expires_at, pnra.data), (signed.expires_at, signed.data));
    }
    if let Ok(pnrr) = RegistrationRequest::decode(bytes)
        && pnrr.verify().is_ok()
    {
        assert_eq!(pnrr.authorization, *PNRA);
    }
    if let Ok(pnr) = Registration::decode(bytes) {
        assert_eq!(Registration::decode(&pnr.encode()), Ok(pnr));
    }
});
