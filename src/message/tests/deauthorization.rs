//! PDDs, and the list that carries them.

use proptest::prelude::*;

use super::*;
use crate::pki::{NodeId, SerialNumber};

const ENDPOINT: NodeId = NodeId([0xab; 32]);

fn serial(content: &[u8]) -> SerialNumber {
    SerialNumber::new(content).unwrap()
}

fn pdd(serials: Vec<SerialNumber>) -> Deauthorization {
    Deauthorization { endpoint: ENDPOINT, serials, expires_at: Timestamp::from_unix(1_798_761_600) }
}

/// A list of one PDD, from the encodings of its fields.
fn list_of(version: u8, fields: &[&[u8]]) -> Vec<u8> {
    let list = asn1::element(0xa1, &[&asn1::element(tag::SEQUENCE, fields)]);
    asn1::element(tag::SEQUENCE, &[&[0x80, 1, version], &list])
}

fn address() -> Vec<u8> {
    [&b"\x80\x410"[..], &b"ab".repeat(32)].concat()
}

const DATE: &[u8] = b"\x82\x0e20270101000000";

#[test]
fn a_pdd_is_der_with_implicit_tags_and_a_sorted_set() {
    let expected = list_of(1, &[&address(), &[0xa1, 7, 2, 1, 9, 2, 2, 1, 0], DATE]);
    let (small, large) = (serial(&[9]), serial(&[1, 0]));
    assert_eq!(Deauthorization::encode_list(&[pdd(vec![large.clone(), small.clone()])]), expected);
    assert_eq!(Deauthorization::decode_list(&expected), Ok(vec![pdd(vec![small, large])]));
}

#[test]
fn a_serial_number_is_the_same_however_it_is_padded() {
    assert_eq!(serial(&[0, 0, 9]), serial(&[9]));
    assert_eq!(serial(&[0xff, 0x80]), serial(&[0x80]));
    assert_ne!(serial(&[0, 0x80]), serial(&[0x80]));
    assert_eq!(serial(&[0, 0]).as_bytes(), [0]);
    assert_eq!([&[][..], &[1; 34]].map(SerialNumber::new), [None, None]);
}

#[test]
fn a_faulty_list_of_pdds_is_malformed_and_never_withdraws_everything() {
    let (address, set) = (&*address(), &[0xa1, 3, 2, 1, 9][..]);
    assert!(Deauthorization::decode_list(&list_of(1, &[address, set, DATE])).is_ok());
    for (bytes, field) in [
        (list_of(2, &[address, set, DATE]), "the notice's version"),
        (list_of(1, &[b"\x80\x09a.example", set, DATE]), "the endpoint"),
        (list_of(1, &[address, DATE]), "the set of serial numbers"),
        (list_of(1, &[address, &[0xa1, 2, 2, 0], DATE]), "the set of serial numbers"),
        (list_of(1, &[address, &[0xa1, 3, 4, 1, 9], DATE]), "the set of serial numbers"),
        (list_of(1, &[address, set, b"\x82\x042027"]), "the expiry date"),
    ] {
        assert_eq!(Deauthorization::decode_list(&bytes), Err(Malformed::Field(field)));
    }
    let extended = list_of(1, &[address, set, DATE, &[0x83, 0]]);
    assert_eq!(Deauthorization::decode_list(&extended), Err(Malformed::TrailingData));
}

#[test]
fn a_list_has_at_most_64_pdds_of_64_serial_numbers() {
    let is_read = |pdds, serials| {
        let list = vec![pdd(vec![serial(&[9]); serials]); pdds];
        Deauthorization::decode_list(&Deauthorization::encode_list(&list)) == Ok(list)
    };
    assert_eq!([is_read(64, 64), is_read(1, 0), is_read(0, 0)], [true; 3]);
    assert_eq!([is_read(65, 1), is_read(1, 65)], [false; 2]);
}

#[test]
fn the_longest_notice_that_we_write_is_within_the_limit() {
    let payload = Deauthorization::encode_list(&vec![pdd(vec![serial(&[1; 33])]); 64]);
    let notice = encode(MessageKind::DEAUTHORIZATIONS, &header(), &payload).unwrap();
    assert!(notice.len() < MAX_NOTICE_SIZE);
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_damaged_list_of_pdds_is_refused_or_round_trips(
        bytes in mutated(Deauthorization::encode_list(&[pdd(vec![serial(&[9; 8])]), pdd(Vec::new())]))
    ) {
        if let Ok(list) = Deauthorization::decode_list(&bytes) {
            let encoded = Deauthorization::encode_list(&list);
            let again = Deauthorization::decode_list(&encoded).unwrap();
            prop_assert_eq!(Deauthorization::encode_list(&again), encoded);
        }
    }
}
