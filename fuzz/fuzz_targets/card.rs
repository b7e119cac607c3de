//! Cards, alone and in a link's proof, and the sealed boxes in which they travel.

#![no_main]

use std::sync::LazyLock;

use awalad::message::{Card, LinkEnd, LinkProof, MAX_EARLIER_KEYS, sealed_box};
use awalad::pki::SessionKeyPair;

static OWN: LazyLock<SessionKeyPair> = LazyLock::new(SessionKeyPair::generate);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    Card::find(&String::from_utf8_lossy(bytes)).ok();
    assert!(LinkProof::verify(bytes, LinkEnd::Dialler, &[0; 32]).is_err());
    assert_eq!(sealed_box::open(bytes, &OWN, &[]), None);

    let Ok(card) = Card::decode(bytes) else { return };
    assert!(card.ids().count() <= MAX_EARLIER_KEYS + 1);
    assert_eq!(card.ids().last(), Some(card.key().id()));
    assert_eq!(Card::find(&card.text()).unwrap().bytes(), bytes);
    assert!(sealed_box::seal(Vec::new(), card.session_key(), &[]).is_some());
});
