//! The messages inside cargo, and the envelope around them.

use p521::elliptic_curve::Generate;
use p521::pkcs8::EncodePrivateKey;
use proptest::prelude::*;

use super::*;
use crate::pki::SessionKeyPair;

static RECIPIENT: LazyLock<SessionKeyPair> = LazyLock::new(SessionKeyPair::generate);
static SEALED: LazyLock<Vec<u8>> = LazyLock::new(|| {
    Envelope::seal(vec![7; 40], &SessionKeyPair::generate(), &RECIPIENT.public()).unwrap()
});

#[test]
fn an_envelope_opens_only_with_its_key_on_each_curve_and_at_each_length() {
    let p384 = vector("kotlin/private-gateway-p384.session.key.der");
    let p521 = p521::SecretKey::generate().to_pkcs8_der().unwrap();
    for (pkcs8, len) in [(&**RECIPIENT.pkcs8(), 0), (&p384, 16), (p521.as_bytes(), 33)] {
        let recipient = SessionKeyPair::from_pkcs8(vec![1, 2], pkcs8).unwrap();
        let sender = SessionKeyPair::generate_for(&recipient.public()).unwrap();
        let sealed = Envelope::seal(vec![7; len], &sender, &recipient.public()).unwrap();
        let envelope = Envelope::decode(&sealed).unwrap();
        assert_eq!(
            (envelope.recipient_key_id, &envelope.originator),
            (&[1, 2][..], &sender.public())
        );
        assert_eq!(envelope.open(&recipient), Ok(vec![7; len]));
        assert_eq!(envelope.open(&SessionKeyPair::generate()), Err(WrongKey));
    }
}

#[test]
fn the_largest_parcel_fills_a_cargo_that_is_within_its_limit() {
    let mut set = MessageSet::new(usize::MAX);
    assert!(!set.begin_message(MAX_PARCEL_SIZE + 1) && set.begin_message(MAX_PARCEL_SIZE));
    set.extend(&vec![0; MAX_PARCEL_SIZE]);
    assert!(!set.begin_message(0));
    let plaintext = set.finish();
    assert_eq!(plaintext.len(), MAX_CARGO_PLAINTEXT);
    let payload = Envelope::seal(plaintext, &SessionKeyPair::generate(), &RECIPIENT.public());
    assert!(encode(MessageKind::CARGO, &header(), &payload.unwrap()).is_ok());
}

#[test]
fn an_odd_entry_in_a_message_set_costs_no_other() {
    let entries = [tag::OCTET_STRING, tag::INTEGER, tag::OCTET_STRING].map(|tag| [tag, 1, 9]);
    let set = asn1::element(tag::SEQUENCE, &[&entries.concat(), &[tag::OCTET_STRING, 5]]);
    let messages: Vec<_> = MessageSet::read(&set).unwrap().collect();
    assert_eq!(messages, [&[9][..], &[], &[9], &[]]);
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_damaged_envelope_gives_no_more_than_it_held(bytes in mutated(SEALED.clone())) {
        if let Ok(Ok(plaintext)) = Envelope::decode(&bytes).map(|envelope| envelope.open(&RECIPIENT)) {
            prop_assert!(plaintext.len() < 48);
        }
    }
}
