//! Reading a message in one pass must never tell anything else than reading it whole.

use std::io::{self, Read};

use proptest::prelude::*;

use super::ramf::chunked;
use super::*;

const OF_DEPLOYED_SOFTWARE: [&str; 4] = [
    "kotlin/parcel-internet.ramf",
    "kotlin/parcel-private-small.ramf",
    "kotlin/parcel-private-no-root.ramf",
    "variants/baseline-der.ramf",
];

/// Returns whether the message has an outline, and checks that this agrees with the whole.
#[track_caller]
fn has_true_outline(bytes: &[u8]) -> bool {
    let Some(outline) = Outline::read(bytes, bytes.len()).unwrap() else { return false };
    let whole = Ramf::decode(bytes).unwrap();
    assert_eq!((outline.kind, outline.checksum), (whole.kind, crc32fast::hash(bytes)));
    let signatures = SignatureCache::default();
    let [outlined, whole] =
        [outline.verify(NOW, &signatures), whole.verify(NOW, &signatures)].map(|verified| {
            verified.map(|it| (it.fingerprint(), it.header().clone(), it.certificates().to_vec()))
        });
    assert_eq!(outlined, whole);
    true
}

#[test]
fn what_deployed_software_writes_has_an_outline() {
    for name in OF_DEPLOYED_SOFTWARE {
        assert!(has_true_outline(&vector(name)), "{name}");
    }
    let large = encode(MessageKind::PARCEL, &header(), &vec![7; 8_280_000]).unwrap();
    assert!(has_true_outline(&large));
    for size in [1000, 1019, 65_531, 65_536] {
        assert!(has_true_outline(&chunked(&large, size)), "{size}");
    }
}

#[test]
fn the_limit_on_chunks_is_the_same() {
    let outcomes = (16_250..16_300).map(|size| {
        let bytes = encode(MessageKind::PARCEL, &header(), &vec![7; size]).unwrap();
        let bytes = chunked(&bytes, 1);
        (has_true_outline(&bytes), Ramf::decode(&bytes).is_ok())
    });
    let mut outcomes: Vec<_> = outcomes.collect();
    outcomes.dedup();
    assert_eq!(outcomes, [(true, true), (false, false)]);
}

#[test]
fn the_limit_on_nesting_is_the_same() {
    let open = |tag: u8, content: &[u8]| [&[tag, 0x80], content, &[0, 0]].concat();
    let bytes = parcel(&header());
    let (format_signature, cms) = bytes.split_at(FORMAT_SIGNATURE_LEN);
    let outcomes = (50..70).map(|depth| {
        let nest = (0..depth).fold(Vec::new(), |inside, _| open(tag::SEQUENCE, &inside));
        let signer =
            [part(cms, &in_signer(&[])).content, &open(tag::constructed(1), &nest)].concat();
        let mut fields: Vec<_> = (0..4).map(|n| part(cms, &[1, 0, n]).raw.to_vec()).collect();
        fields.push(open(tag::SET, &open(tag::SEQUENCE, &signer)));
        let signed_data = open(tag::constructed(0), &open(tag::SEQUENCE, &fields.concat()));
        let cms = open(tag::SEQUENCE, &[part(cms, &[0]).raw, &signed_data].concat());
        let bytes = [format_signature, &cms].concat();
        (has_true_outline(&bytes), Ramf::decode(&bytes).is_ok())
    });
    let mut outcomes: Vec<_> = outcomes.collect();
    outcomes.dedup();
    assert_eq!(outcomes, [(true, true), (false, false)]);
}

#[test]
fn a_message_that_is_cut_short_or_extended_has_none() {
    for name in OF_DEPLOYED_SOFTWARE {
        let extended = [vector(name), vec![0, 0]].concat();
        for length in 0..=extended.len() {
            assert_eq!(has_true_outline(&extended[..length]), length == extended.len() - 2);
        }
    }
}

#[test]
fn no_changed_octet_makes_the_two_disagree() {
    let bytes = vector("kotlin/parcel-private-no-root.ramf");
    let mut outlined = 0;
    for (index, flip) in (0..bytes.len()).flat_map(|index| [(index, 1), (index, 0x80)]) {
        let mut changed = bytes.clone();
        changed[index] ^= flip;
        outlined += usize::from(has_true_outline(&changed));
    }
    assert!(outlined > 1000, "only {outlined} variants had an outline");
}

#[test]
fn a_failed_read_is_not_taken_for_a_fault_of_the_message() {
    let bytes = encode(MessageKind::PARCEL, &header(), &vec![7; 300_000]).unwrap();
    let error = Outline::read(bytes.take(200_000), bytes.len()).err();
    assert_eq!(error.map(|error| error.kind()), Some(io::ErrorKind::UnexpectedEof));
}

proptest! {
    #![proptest_config(seeded(1024))]

    #[test]
    fn no_mutation_makes_the_two_disagree(bytes in mutated(vector("kotlin/parcel-private-small.ramf"))) {
        has_true_outline(&bytes);
    }
}
