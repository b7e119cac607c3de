//! The CMS SignedData around a message.

use ::cms::content_info::ContentInfo;
use der::Decode;

use super::*;
use crate::asn1::oid::Oid;

// The fields of a SignerInfo.
const NAME: usize = 1;
const DIGEST_ALGORITHM: usize = 2;
const ATTRIBUTES: usize = 3;
const SIGNATURE_ALGORITHM: usize = 4;
const SIGNATURE: usize = 5;

fn replacing(path: &[usize], new: &[u8]) -> Vec<u8> {
    with_cms(|cms| replace(cms, path, new))
}

/// A parcel in which the first member of the list at `path` is there twice.
fn doubling(path: &[usize]) -> Vec<u8> {
    with_cms(|cms| append(cms, path, children(part(cms, path))[0].raw))
}

/// The PDA with one part of its body replaced.
fn altered_pda(path: &[usize], new: &[u8]) -> Certificate {
    let body = replace(part(CHAIN.pda.der(), &[0]).raw, path, new);
    Certificate::decode(&signed_certificate(&body, key(2))).unwrap()
}

#[test]
fn what_we_sign_is_der_with_only_the_two_required_attributes() {
    let bytes = parcel(&header());
    let info = ContentInfo::from_der(&bytes[FORMAT_SIGNATURE_LEN..]).unwrap();
    let stock: ::cms::signed_data::SignedData = info.content.decode_as().unwrap();
    let certificates = children(part(&bytes[FORMAT_SIGNATURE_LEN..], CERTIFICATES));
    assert!(certificates.is_sorted_by_key(|certificate| certificate.raw));
    let signers = part(&bytes[FORMAT_SIGNATURE_LEN..], SIGNERS);
    assert_eq!(asn1::encoded(&stock.signer_infos), signers.raw);
    let attributes = stock.signer_infos.0.iter().flat_map(|signer| &signer.signed_attrs);
    let ids: Vec<_> = attributes.flat_map(|list| list.iter()).map(|it| it.oid).collect();
    assert_eq!(ids, [oid::CONTENT_TYPE, oid::MESSAGE_DIGEST]);
}

#[test]
fn a_message_carries_its_sender_and_chain_once_each() {
    let chain = [&CHAIN.endpoint, &CHAIN.pda, &CHAIN.endpoint].map(Clone::clone);
    let bytes = Ramf::encode(MessageKind::PARCEL, &header(), b"", signer(&CHAIN.pda), &chain);
    let carried = verify(&bytes.unwrap()).unwrap().certificates().to_vec();
    assert!(carried.len() == 2 && chain.iter().all(|it| carried.contains(it)), "{carried:?}");
}

#[test]
fn the_signer_is_named_by_the_very_bytes_of_its_certificate() {
    let unsorted_name =
        b"\x30\x16\x31\x14\x30\x08\x06\x03\x55\x04\x03\x0c\x01b\x30\x08\x06\x03\x55\x04\x03\x0c\x01a";
    let senders = [
        ("a padded serial", altered_pda(&[1], &[tag::INTEGER, 2, 0, 1])),
        ("a negative serial", altered_pda(&[1], &[tag::INTEGER, 2, 0x80, 1])),
        ("a long serial", altered_pda(&[1], &asn1::element(tag::INTEGER, &[&[1; 32]]))),
        ("an unsorted name", altered_pda(&[3], unsorted_name)),
    ];
    for (what, sender) in senders {
        let bytes = Ramf::encode(MessageKind::CARGO, &header(), b"", signer(&sender), &[]).unwrap();
        let named = part(&bytes[FORMAT_SIGNATURE_LEN..], &in_signer(&[NAME])).content;
        let [issuer, serial] = [3, 1].map(|field| part(sender.der(), &[0, field]).raw);
        assert_eq!(named, [issuer, serial].concat(), "{what}");
        assert_eq!(verify(&bytes).unwrap().sender(), &sender, "{what}");
    }
}

#[test]
fn a_signer_may_be_named_by_key_identifier_or_by_a_padded_serial() {
    let by_key = asn1::element(tag::primitive(0), &[&key(3).id().0]);
    let padded = asn1::element(tag::INTEGER, &[&[0], CHAIN.pda.issuer_and_serial().1]);
    for (path, new) in [(&[NAME][..], by_key), (&[NAME, 1], padded)] {
        assert_eq!(verify(&replacing(&in_signer(path), &new)).unwrap().sender(), &CHAIN.pda);
    }
}

#[test]
fn the_senders_certificate_must_be_carried() {
    let others = asn1::element(tag::constructed(0), &[CHAIN.endpoint.der()]);
    let without = |new| decode(&replacing(CERTIFICATES, new));
    assert_eq!(without(&others), Err(Malformed::Field("the signer's certificate")));
    assert_eq!(without(&[]), Err(Malformed::Field("the list of certificates")));
}

#[test]
fn there_is_exactly_one_digest_algorithm() {
    let none = replacing(DIGEST_ALGORITHMS, &[tag::SET, 0]);
    assert_eq!(decode(&none), Err(Malformed::Field("the one digest algorithm")));
    assert_eq!(decode(&doubling(DIGEST_ALGORITHMS)), Err(Malformed::TrailingData));
}

#[test]
fn there_is_exactly_one_signer() {
    let none = replacing(SIGNERS, &[tag::SET, 0]);
    assert_eq!(decode(&none), Err(Malformed::Field("the one signer")));
    assert_eq!(decode(&doubling(SIGNERS)), Err(Malformed::TrailingData));
}

#[test]
fn the_list_of_crls_is_absent_or_empty() {
    let with = |crls: &[u8]| {
        with_cms(|cms| replace(cms, SIGNERS, &[crls, part(cms, SIGNERS).raw].concat()))
    };
    assert!(verify(&with(&[0xa1, 0])).is_ok());
    assert_eq!(exceeded(decode(&with(&[0xa1, 2, 0x30, 0]))), Some(0));
}

#[test]
fn the_fields_must_be_attached() {
    assert_eq!(decode(&replacing(&CONTENT[..4], &[])), Err(Malformed::Field("the content")));
}

#[test]
fn the_value_is_signed_data_holding_plain_data() {
    let other = asn1::encoded(&Oid::new_unwrap("1.2.840.113549.1.7.3"));
    let signed_type = in_signer(&[ATTRIBUTES, 0, 1, 0]);
    let types = [
        (&[0][..], "the CMS type"),
        (&[1, 0, 2, 0], "the content type"),
        (&signed_type, "the signed content type"),
    ];
    for (path, name) in types {
        assert_eq!(decode(&replacing(path, &other)), Err(Malformed::Field(name)));
    }
}

#[test]
fn the_digest_algorithm_is_sha2_and_the_one_listed() {
    let listed = [DIGEST_ALGORITHMS, &[0, 0]].concat();
    let unlisted = replacing(&listed, &asn1::encoded(&oid::SHA_512));
    let sha1 = asn1::encoded(&Oid::new_unwrap("1.3.14.3.2.26"));
    let used = in_signer(&[DIGEST_ALGORITHM, 0]);
    let weak = with_cms(|cms| replace(&replace(cms, &listed, &sha1), &used, &sha1));
    for bytes in [unlisted, weak] {
        assert_eq!(verify(&bytes).unwrap_err(), Invalid::UnsupportedAlgorithm.into());
    }
}

#[test]
fn the_signature_algorithm_is_rsa_pss() {
    let pkcs1 = asn1::encoded(&rsa::pkcs1::ALGORITHM_ID);
    let bytes = replacing(&in_signer(&[SIGNATURE_ALGORITHM]), &pkcs1);
    assert_eq!(verify(&bytes).unwrap_err(), Invalid::UnsupportedAlgorithm.into());
}

#[test]
fn signed_attributes_hold_exactly_one_digest() {
    let digest = in_signer(&[ATTRIBUTES, 1]);
    for copies in [0, 2] {
        let bytes = with_cms(|cms| replace(cms, &digest, &part(cms, &digest).raw.repeat(copies)));
        assert_eq!(decode(&bytes), Err(Malformed::Field("the signed digest")));
    }
}

#[test]
fn signed_attributes_are_verified_in_the_order_received() {
    let swapped = |is_signed_again: bool| {
        with_cms(|cms| {
            let [first, second] = [0, 1].map(|n| part(cms, &in_signer(&[ATTRIBUTES, n])).raw);
            let list = |tag| asn1::element(tag, &[second, first]);
            let cms = replace(cms, &in_signer(&[ATTRIBUTES]), &list(tag::constructed(0)));
            let signature = asn1::element(tag::OCTET_STRING, &[&key(3).sign(&list(tag::SET))]);
            if is_signed_again { replace(&cms, &in_signer(&[SIGNATURE]), &signature) } else { cms }
        })
    };
    assert!(verify(&swapped(true)).is_ok());
    assert_eq!(verify(&swapped(false)).unwrap_err(), Invalid::BadSignature.into());
}

#[test]
fn without_signed_attributes_the_signature_must_cover_the_content() {
    let stripped = replacing(&in_signer(&[ATTRIBUTES]), &[]);
    assert_eq!(verify(&stripped).unwrap_err(), Invalid::BadSignature.into());
}

#[test]
fn no_structure_hides_data_after_its_last_field() {
    let outer = [&[][..], &[1], &[1, 0], &[1, 0, 2], &[1, 0, 2, 1]].map(Vec::from);
    let inner = [&[][..], &[NAME], &[ATTRIBUTES, 0], &[ATTRIBUTES, 1, 1]].map(in_signer);
    for path in outer.iter().chain(&inner) {
        let bytes = with_cms(|cms| append(cms, path, NULL));
        assert_eq!(decode(&bytes), Err(Malformed::TrailingData), "{path:?}");
    }
    assert_eq!(decode(&with_cms(|cms| [cms, &[0]].concat())), Err(Malformed::TrailingData));
}

#[test]
fn unsigned_attributes_are_ignored_but_bounded() {
    let with = |size| {
        let attributes = asn1::element(tag::constructed(1), &[&vec![0; size]]);
        with_cms(|cms| append(cms, &in_signer(&[]), &attributes))
    };
    assert!(verify(&with(100)).is_ok());
    assert_eq!(exceeded(decode(&with(8192))), Some(8192));
}
