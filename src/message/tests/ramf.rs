//! The layout of a RAMF message.

use proptest::prelude::*;

use super::*;

/// `bytes` with its content in chunks of `size` under an indefinite length, as Kotlin writes it.
pub(super) fn chunked(bytes: &[u8], size: usize) -> Vec<u8> {
    let (format_signature, cms) = bytes.split_at(FORMAT_SIGNATURE_LEN);
    let chunks = part(cms, CONTENT).content.chunks(size);
    let chunks: Vec<_> = chunks.map(|chunk| asn1::element(tag::OCTET_STRING, &[chunk])).collect();
    let content = [&[0x24, 0x80][..], &chunks.concat(), &[0, 0]].concat();
    [format_signature, &replace(cms, CONTENT, &content)].concat()
}

#[test]
fn a_message_starts_with_awala_its_type_and_version_zero() {
    let bytes = parcel(&header());
    assert_eq!(&bytes[..8], b"AwalaP\x00\x30");
    assert_eq!(MessageKind::split(&bytes), Ok((MessageKind::PARCEL, &bytes[7..])));
}

#[test]
fn another_prefix_or_version_is_malformed() {
    let with = |start: &[u8]| decode(&[start, &parcel(&header())[7..]].concat());
    assert_eq!(with(b"awalaP\x00"), Err(Malformed::Field("the format signature")));
    assert_eq!(with(b"AwalaP\x01"), Err(Malformed::Field("the format version")));
    assert_eq!(decode(b"AwalaP"), Err(Malformed::Field("the format signature")));
}

#[test]
fn the_reserved_types_have_their_octets() {
    use MessageKind as Kind;
    let control = [Kind::CERTIFICATE_ROTATION, Kind::GATEWAY_REVOCATION, Kind::PCA];
    assert_eq!(control.map(|kind| kind.0), [0x10, 0x11, 0x51]);
    assert_eq!([Kind::CARGO, Kind::CCA, Kind::PARCEL].map(|kind| kind.0), [0x43, 0x44, 0x50]);
}

#[test]
fn the_fields_are_der_with_implicit_tags() {
    let internet_address = Some("a.b".into());
    let bytes = parcel(&Header { recipient_id: "r".into(), internet_address, ..header() });
    let expected: [&[u8]; 6] = [
        b"\x30\x2b",
        b"\xa0\x08\x80\x01r\x81\x03a.b",
        b"\x81\x02id",
        b"\x82\x0e20261221120000",
        b"\x83\x02\x0e\x10",
        b"\x84\x07payload",
    ];
    assert_eq!(part(&bytes[FORMAT_SIGNATURE_LEN..], CONTENT).content, expected.concat());
}

#[test]
fn every_field_but_the_internet_address_is_required() {
    let required = [
        (&[0][..], "the recipient"),
        (&[0, 0], "the recipient's id"),
        (&[1], "the message id"),
        (&[2], "the creation time"),
        (&[3], "the TTL"),
        (&[4], "the payload"),
    ];
    for (path, name) in required {
        let bytes = with_fields(MessageKind::PARCEL, &replace(&fields(), path, &[]));
        assert_eq!(decode(&bytes), Err(Malformed::Field(name)));
    }
}

#[test]
fn nothing_may_follow_the_recipient_or_the_payload() {
    let with = |fields: Vec<u8>| decode(&with_fields(MessageKind::PARCEL, &fields));
    assert_eq!(with(append(&fields(), &[0], NULL)), Err(Malformed::TrailingData));
    assert_eq!(with(append(&fields(), &[], NULL)), Err(Malformed::Field("the payload")));
    assert_eq!(with([&fields(), NULL].concat()), Err(Malformed::Field("the list of fields")));
}

#[test]
fn text_fields_are_printable_ascii() {
    for text in ["a\n", "é"] {
        let wrong = [
            Header { recipient_id: text.into(), ..header() },
            Header { internet_address: Some(text.into()), ..header() },
            Header { message_id: text.into(), ..header() },
        ];
        for header in wrong {
            let result = encode(MessageKind::PARCEL, &header, b"");
            assert!(matches!(result, Err(Malformed::Field(_))), "{header:?}");
        }
    }
}

#[test]
fn a_parcels_payload_may_be_empty_or_not_cms() {
    for payload in [&b""[..], b"not CMS"] {
        let bytes = encode(MessageKind::PARCEL, &header(), payload).unwrap();
        let parcel =
            VerifiedParcel::verify(bytes.clone().into(), NOW, &SignatureCache::default()).unwrap();
        assert!(matches!(parcel.bytes(), crate::memory::Held::InMemory(held) if *held == bytes));
        assert_eq!(Ramf::decode(&bytes).unwrap().payload(parcel.message()), payload);
    }
}

#[test]
fn a_message_of_another_type_is_not_a_parcel() {
    let cargo = encode(MessageKind::CARGO, &header(), b"").unwrap();
    let error = VerifiedParcel::verify(cargo.into(), NOW, &SignatureCache::default()).err();
    assert_eq!(error, Some(ParcelError::Malformed(Malformed::Field("the message type"))));
}

#[test]
fn a_parcel_near_the_limit_is_read_in_the_kotlin_librarys_chunks() {
    let bytes = encode(MessageKind::PARCEL, &header(), &vec![7; 8_280_000]).unwrap();
    assert_eq!(verify(&chunked(&bytes, 1000)).unwrap().header(), &header());
}

fn any_header() -> impl Strategy<Value = Header> {
    let text = |limit| {
        prop::collection::vec(prop::char::range(' ', '~'), 0..=limit).prop_map(String::from_iter)
    };
    (text(127), prop::option::of(text(127)), text(64), 0..7200u32, 0..=MAX_TTL).prop_map(
        |(recipient_id, internet_address, message_id, age, ttl)| {
            let created_at = NOW - age * SECOND;
            Header { recipient_id, internet_address, message_id, created_at, ttl }
        },
    )
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn a_message_of_any_type_round_trips(
        kind: u8,
        header in any_header(),
        payload in prop::collection::vec(any::<u8>(), 0..3000),
    ) {
        let bytes = encode(MessageKind(kind), &header, &payload).unwrap();
        let (ramf, verified) = (Ramf::decode(&bytes).unwrap(), verify(&bytes).unwrap());
        prop_assert_eq!((ramf.kind, verified.header()), (MessageKind(kind), &header));
        prop_assert_eq!(verified.sender(), &CHAIN.pda);
        prop_assert_eq!(ramf.payload_sha256(), Hash::sha256([&payload[..]]));
        prop_assert_eq!(ramf.payload(&verified), payload);
    }

    #[test]
    fn chunking_changes_the_fingerprint_and_nothing_else(
        size in 1..300usize,
        payload in prop::collection::vec(any::<u8>(), 0..3000),
    ) {
        let plain = encode(MessageKind::PARCEL, &header(), &payload).unwrap();
        let bytes = chunked(&plain, size);
        let verified = verify(&bytes).unwrap();
        prop_assert_eq!(verified.header(), &header());
        prop_assert_eq!(Ramf::decode(&bytes).unwrap().payload(&verified), payload);
        prop_assert_ne!(verified.fingerprint(), verify(&plain).unwrap().fingerprint());
    }
}
