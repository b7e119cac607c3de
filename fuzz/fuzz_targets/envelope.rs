//! EnvelopedData: decoding and decryption.

#![no_main]

use std::sync::LazyLock;

use awalad::message::Envelope;
use awalad::pki::SessionKeyPair;
use awalad_fuzz::vector;

static KEY: LazyLock<SessionKeyPair> = LazyLock::new(|| {
    SessionKeyPair::from_pkcs8(vec![], &vector("kotlin/internet-gateway.session.key.der")).unwrap()
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(envelope) = Envelope::decode(bytes) else { return };
    let Ok(plaintext) = envelope.open(&KEY) else { return };
    assert!(plaintext.len() < bytes.len());
    assert!(SessionKeyPair::generate_for(&envelope.originator).is_some());
    let sealed = Envelope::seal(plaintext.clone(), &KEY, &KEY.public()).unwrap();
    assert_eq!(Envelope::decode(&sealed).unwrap().open(&KEY), Ok(plaintext));
});
