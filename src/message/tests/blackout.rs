//! awalad's own formats: cards, sealed boxes, proofs, pairing answers and cargo labels.

use super::*;
use crate::pki::SessionKeyPair;

const BINDING: &[u8] = &[7; 32];

/// The card of the last of these test keys, each of which has replaced the one before.
fn card_of(keys: &[usize]) -> Result<Card, Malformed> {
    let earlier = keys.windows(2).map(|pair| EarlierKey::sign(key(pair[0]), key(pair[1]).id()));
    Card::sign(key(*keys.last().unwrap()), earlier.collect(), SessionKeyPair::generate().public())
}

fn each_flip(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..bytes.len()).map(|place| {
        let mut changed = bytes.to_vec();
        changed[place] ^= 1;
        changed
    })
}

#[test]
fn a_card_lists_its_keys_oldest_first_and_no_octet_of_it_can_change() {
    let card = card_of(&[0, 1, 2]).unwrap();
    let ids = Card::decode(card.bytes()).unwrap().ids().collect::<Vec<_>>();
    assert_eq!(ids, [0, 1, 2].map(|number| key(number).id()));
    assert!(each_flip(card.bytes()).all(|changed| Card::decode(&changed).is_err()));
}

#[test]
fn a_card_cannot_claim_a_key_that_has_named_another_successor() {
    let stolen = EarlierKey::sign(key(0), key(1).id());
    assert!(Card::sign(key(2), vec![stolen], SessionKeyPair::generate().public()).is_err());
}

#[test]
fn a_card_has_a_bounded_number_of_keys_and_a_usable_session_key() {
    let keys: Vec<_> = (0..MAX_EARLIER_KEYS + 2).map(|number| number % 2).collect();
    assert!(card_of(&keys[1..]).is_ok() && card_of(&keys).is_err());
    let mut session_key = SessionKeyPair::generate().public();
    session_key.spki.pop();
    assert!(Card::sign(key(0), Vec::new(), session_key).is_err());
}

#[test]
fn a_card_is_found_in_a_quoted_mail_and_each_failure_says_what_to_do() {
    let [card, other] = [0, 1].map(|number| card_of(&[number]).unwrap());
    let text = card.text();
    let lines = text.as_bytes().chunks(60).map(|line| format!("> {}\r\n", line.escape_ascii()));
    let mail = format!("Here is our awalad card:\n{}Bye", lines.collect::<String>());
    assert_eq!(Card::find(&mail).unwrap().bytes(), card.bytes());
    for (text, advice) in [
        (String::new(), "awalad neighbours card"),
        (text[..500].into(), "cut short"),
        (text.replace("card-1-", "card-2-"), "upgrade"),
        (format!("{text}\n{}", other.text()), "several"),
    ] {
        assert!(Card::find(&text).unwrap_err().contains(advice), "{advice}");
    }
}

#[test]
fn a_box_opens_only_whole_with_its_key_and_in_its_context() {
    let [own, other] = [(); 2].map(|()| SessionKeyPair::generate());
    let sealed = sealed_box::seal(b"secret".into(), &own.public(), b"here").unwrap();
    assert_eq!(sealed_box::open(&sealed, &own, b"here").unwrap(), b"secret");
    assert_eq!(sealed_box::open(&sealed, &other, b"here"), None);
    assert_eq!(sealed_box::open(&sealed, &own, b"there"), None);
    assert!(each_flip(&sealed).all(|changed| sealed_box::open(&changed, &own, b"here").is_none()));
}

#[test]
fn a_proof_holds_only_for_its_key_its_end_and_its_session() {
    for flow in [Flow::FromDialler, Flow::ToDialler] {
        let proof = LinkProof { card: card_of(&[0, 1]).unwrap(), flow };
        let bytes = proof.sign(key(1), LinkEnd::Dialler, BINDING);
        assert_eq!(LinkProof::verify(&bytes, LinkEnd::Dialler, BINDING).unwrap().flow, flow);
        assert!(LinkProof::verify(&bytes, LinkEnd::Listener, BINDING).is_err());
        assert!(LinkProof::verify(&bytes, LinkEnd::Dialler, &[8; 32]).is_err());
        let by_the_earlier_key = proof.sign(key(0), LinkEnd::Dialler, BINDING);
        assert!(LinkProof::verify(&by_the_earlier_key, LinkEnd::Dialler, BINDING).is_err());
    }
}

#[test]
fn a_pairing_answer_round_trips_and_a_request_is_none() {
    let refusal = PairingAnswer::Refused("not on the list".into());
    assert_eq!(PairingAnswer::decode(&refusal.encode()), Ok(refusal));
    assert!(PairingAnswer::decode(PAIRING_REQUEST).is_err());
    let endless = PairingAnswer::Refused("x".repeat(MAX_PAIRING_MESSAGE_SIZE));
    assert!(PairingAnswer::decode(&endless.encode()).is_err());
}

#[test]
fn a_label_has_one_spelling() {
    let label = CargoLabel { shipment: 0xab, contents: 1, place: 12, completes: true };
    let text = "00000000000000ab.00000001.12.end";
    assert_eq!((label.to_string().as_str(), CargoLabel::read(text)), (text, Some(label)));
    for (right, wrong) in [("ab", "AB"), (".12", ".012"), (".end", ".and"), (".end", ".end.")] {
        assert_eq!(CargoLabel::read(&text.replace(right, wrong)), None, "{wrong}");
    }
}

#[test]
fn a_shipment_is_whole_only_with_its_last_cargo_and_all_before_it() {
    let label = |shipment, place, completes| CargoLabel { shipment, contents: 0, place, completes };
    let whole = [label(1, 1, false), label(1, 2, true), label(1, 0, false)];
    assert!(CargoLabel::has_whole_shipment(&whole));
    for missing in 0..whole.len() {
        let mut labels = whole;
        labels[missing] = CargoLabel { shipment: 2, ..whole[missing] };
        assert!(!CargoLabel::has_whole_shipment(&labels));
    }
    assert!(!CargoLabel::has_whole_shipment(&[label(1, u32::MAX, true)]));
}
