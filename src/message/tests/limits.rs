//! RS-001's size limits: each at the limit and one above, when reading and when writing.

use super::*;

/// Checks `limit` on the field at `path`, whose content `set` puts in a header and returns.
fn check_limit(limit: usize, path: &[usize], set: impl Fn(&mut Header, usize) -> Vec<u8>) {
    let mut header = header();
    set(&mut header, limit);
    assert_eq!(decode(&parcel(&header)).unwrap(), header);

    let fields = header.encode(0).unwrap();
    let field = asn1::element(part(&fields, path).tag, &[&set(&mut header, limit + 1)]);
    let bytes = with_fields(MessageKind::PARCEL, &replace(&fields, path, &field));
    assert_eq!(exceeded(decode(&bytes)), Some(limit));
    assert_eq!(exceeded(encode(MessageKind::PARCEL, &header, b"")), Some(limit));
}

fn fill(text: &mut String, length: usize) -> Vec<u8> {
    *text = "a".repeat(length);
    text.clone().into_bytes()
}

fn fields_with_payload(size: usize) -> Vec<u8> {
    [header().encode(size).unwrap(), vec![0; size]].concat()
}

/// Checks `limit` on a whole message, reaching it by certificates and then by payload.
fn check_size(kind: MessageKind, limit: usize) {
    let chain = [CHAIN.authorities(), Chain::issued_at(NOW).authorities()].concat();
    let encode = |size| Ramf::encode(kind, &header(), &vec![0; size], signer(&CHAIN.pda), &chain);
    let room = 100_000 + limit - encode(100_000).unwrap().len();
    let largest = encode(room).unwrap();
    assert_eq!(largest.len(), limit);
    assert_eq!(verify(&largest).unwrap().header(), &header());

    assert_eq!(exceeded(encode(room + 1)), Some(limit));
    let (format_signature, cms) = largest.split_at(FORMAT_SIGNATURE_LEN);
    let content = asn1::element(tag::OCTET_STRING, &[&fields_with_payload(room + 1)]);
    let above = [format_signature, &replace(cms, CONTENT, &content)].concat();
    assert_eq!((above.len(), exceeded(decode(&above))), (limit + 1, Some(limit)));
}

#[test]
fn a_recipient_id_has_at_most_127_characters() {
    check_limit(127, &[0, 0], |header, length| fill(&mut header.recipient_id, length));
}

#[test]
fn an_internet_address_has_at_most_127_characters() {
    check_limit(127, &[0, 1], |it, length| fill(it.internet_address.insert(String::new()), length));
}

#[test]
fn a_message_id_has_at_most_64_characters() {
    check_limit(64, &[1], |header, length| fill(&mut header.message_id, length));
}

#[test]
fn a_ttl_is_at_most_180_days() {
    check_limit(15_552_000, &[3], |header, seconds| {
        header.ttl = seconds.try_into().unwrap();
        asn1::unsigned(header.ttl.into())
    });
}

#[test]
fn a_ttl_may_be_zero_but_not_negative() {
    let with =
        |ttl| decode(&with_fields(MessageKind::PARCEL, &replace(&fields(), &[3], &[0x83, 1, ttl])));
    assert_eq!(with(0).unwrap().ttl, 0);
    assert_eq!(with(0xff), Err(Malformed::Field("the TTL")));
}

#[test]
fn text_fields_may_be_empty() {
    let (recipient_id, message_id) = (String::new(), String::new());
    let empty = Header { recipient_id, message_id, internet_address: Some("".into()), ..header() };
    assert_eq!(decode(&parcel(&empty)), Ok(empty));
}

#[test]
fn a_payload_is_at_most_8_mib() {
    const LIMIT: usize = 8_388_608;
    let largest = encode(MessageKind::CARGO, &header(), &vec![0; LIMIT]).unwrap();
    assert_eq!(Ramf::decode(&largest).unwrap().payload(&verify(&largest).unwrap()).len(), LIMIT);

    let above = append(&fields_with_payload(LIMIT), &[4], &[0]);
    assert_eq!(exceeded(decode(&with_fields(MessageKind::CARGO, &above))), Some(LIMIT));
    assert_eq!(exceeded(encode(MessageKind::CARGO, &header(), &vec![0; LIMIT + 1])), Some(LIMIT));
}

#[test]
fn a_message_is_at_most_8_396_800_octets() {
    check_size(MessageKind::CARGO, 8_396_800);
}

#[test]
fn a_parcel_is_at_most_8_322_038_octets() {
    check_size(MessageKind::PARCEL, 8_322_038);
}

#[test]
fn a_message_carries_at_most_16_certificates() {
    let extra: Vec<_> = (0..16).map(|_| issue(CertificateKind::Endpoint, 2, None, NOW)).collect();
    let encode = |chain| Ramf::encode(MessageKind::CCA, &header(), b"", signer(&CHAIN.pda), chain);
    assert_eq!(verify(&encode(&extra[..15]).unwrap()).unwrap().certificates().len(), 16);
    assert_eq!(exceeded(encode(&extra)), Some(16));
    let above = with_cms(|cms| append(cms, CERTIFICATES, &extra[0].der().repeat(13)));
    assert_eq!(exceeded(decode(&above)), Some(16));
}
