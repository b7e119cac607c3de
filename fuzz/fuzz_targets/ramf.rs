//! RAMF messages: decoding, verification and authorization.

#![no_main]

use awalad::message::{Outline, Ramf};
use awalad::pki::{Hash, SignatureCache};
use awalad_fuzz::{NOW, check_path, gateway, search};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(outline) = Outline::read(bytes, bytes.len()).unwrap() {
        let whole = Ramf::decode(bytes).unwrap();
        assert_eq!(
            (outline.kind, outline.check_signature()),
            (whole.kind, whole.check_signature())
        );
    }
    let Ok(ramf) = Ramf::decode(bytes) else { return };
    let again = Ramf::encode(ramf.kind, &ramf.header, b"", gateway(), &[]).unwrap();
    let again = Ramf::decode(&again).unwrap();
    assert_eq!((again.kind, &again.header), (ramf.kind, &ramf.header));

    let signatures = SignatureCache::default();
    let Ok(message) = ramf.verify(NOW, &signatures) else { return };
    assert_eq!(Hash::sha256([&*ramf.payload(&message)]), ramf.payload_sha256());

    let Ok(path) = message.authorize(search(&[], &signatures)) else { return };
    check_path(path.certificates(), message.sender());
    assert_eq!(path.certificates()[1].subject().to_string(), ramf.header.recipient_id);
});
