//! Keys, ids and signature algorithms.

use rsa::pkcs8::DecodePrivateKey;

use super::*;

/// A key with a modulus of this many bits, which nobody holds.
fn spki_of_size(bits: usize) -> Vec<u8> {
    let mut modulus = vec![0xff; bits / 8 + 1];
    modulus[0] = (1 << (bits % 8)) - 1;
    let modulus = asn1::element(tag::INTEGER, &[&modulus]);
    let rsa = asn1::element(tag::SEQUENCE, &[&modulus, &asn1::encoded(&65_537u32)]);
    replace(key(0).public().spki(), &[1], &asn1::element(tag::BIT_STRING, &[&[0], &rsa]))
}

fn support(spki: Vec<u8>) -> Result<(), Invalid> {
    PublicKey::from_spki(spki.into()).unwrap().supported().map(drop)
}

fn scheme(identifier: &[u8]) -> Result<Pss, Invalid> {
    Pss::identified_by(part(identifier, &[]))
}

#[test]
fn a_node_id_is_zero_and_the_lower_case_digest_of_the_key() {
    let digest = ring::digest::digest(&ring::digest::SHA256, key(0).public().spki());
    let text = key(0).id().to_string();
    assert_eq!(text, format!("0{}", hex::encode(digest)));
    assert_eq!(text.parse(), Ok(key(0).id()));
    assert_eq!(serde_json::to_value(key(0).id()).unwrap(), text);
    assert_eq!(serde_json::from_value::<NodeId>(text.into()).unwrap(), key(0).id());
}

#[test]
fn a_node_id_of_another_length_or_prefix_is_refused() {
    let digits = "ab".repeat(32);
    for wrong in [digits.clone(), format!("1{digits}"), format!("0{digits}a"), "0".into()] {
        assert!(wrong.parse::<NodeId>().is_err(), "{wrong}");
    }
}

#[test]
fn keys_have_2048_to_4096_bits() {
    assert_eq!(support(spki_of_size(2047)), Err(Invalid::UnsupportedKey));
    assert_eq!(support(spki_of_size(2048)), Ok(()));
    assert_eq!(support(spki_of_size(4096)), Ok(()));
    assert_eq!(support(spki_of_size(4097)), Err(Invalid::UnsupportedKey));
}

#[test]
fn a_key_that_is_not_rsa_verifies_nothing() {
    let spki = replace(key(0).public().spki(), &[0, 0], &asn1::encoded(&UNKNOWN));
    let other = PublicKey::from_spki(spki.into()).unwrap();
    for salt_len in [32, 20] {
        let result = other.verify(Pss { salt_len, ..Pss::STANDARD }, b"a", &key(0).sign(b"a"));
        assert_eq!(result, Err(Invalid::UnsupportedKey));
    }
}

#[test]
fn a_key_is_der_because_its_id_is_the_digest_of_that() {
    let ber = [&[tag::SEQUENCE, 0x80], part(key(0).public().spki(), &[]).content, &[0, 0]].concat();
    assert_eq!(PublicKey::from_spki(ber.into()).unwrap_err(), Malformed::Field("the public key"));
}

#[test]
fn a_key_padded_until_no_certificate_could_hold_it_is_unsupported() {
    let padding = asn1::element(tag::OCTET_STRING, &[&[0; 8000]]);
    let spki = replace(key(0).public().spki(), &[0, 1], &padding);
    assert_eq!(support(spki), Err(Invalid::UnsupportedKey));
}

#[test]
fn a_generated_key_survives_storage() {
    let stored = PrivateKey::from_pkcs8(key(4).pkcs8()).unwrap();
    assert_eq!(stored.id(), key(4).id());
    assert_eq!(key(4).public().verify(Pss::STANDARD, b"a", &stored.sign(b"a")), Ok(()));
}

#[test]
fn a_private_key_that_is_cut_short_or_not_rsa_is_refused() {
    assert!(PrivateKey::from_pkcs8(&key(0).pkcs8()[..1000]).is_err());
    assert!(PrivateKey::from_pkcs8(&vector("kotlin/peer.session.key.der")).is_err());
}

#[test]
fn a_signature_holds_for_one_key_message_and_scheme() {
    let signature = key(0).sign(b"a");
    let verify = |n, scheme, message| key(n).public().verify(scheme, message, &signature);
    assert_eq!(verify(0, Pss::STANDARD, b"a"), Ok(()));
    assert_eq!(verify(1, Pss::STANDARD, b"a"), Err(Invalid::BadSignature));
    assert_eq!(verify(0, Pss::STANDARD, b"b"), Err(Invalid::BadSignature));
    for hash in [Hash::Sha256, Hash::Sha384, Hash::Sha512] {
        for salt_len in [0, 31, 48, 64, 222, 223, 256, u16::MAX] {
            assert_eq!(verify(0, Pss { hash, salt_len }, b"a"), Err(Invalid::BadSignature));
        }
    }
}

#[test]
fn a_signature_of_the_wrong_length_is_bad() {
    let good = key(0).sign(b"a");
    let digest = Hash::sha256([&b"a"[..]]);
    let verify = |signature| key(0).public().verify_digest(Pss::STANDARD, &digest, signature);
    assert_eq!(verify(&good), Ok(()));
    let (padded, doubled) = ([&[0], &good[..]].concat(), good.repeat(2));
    for wrong in [&[][..], &good[1..], &padded, &doubled, &[0xff; 256]] {
        assert_eq!(verify(wrong), Err(Invalid::BadSignature), "{} octets", wrong.len());
    }
}

#[test]
fn any_declared_salt_length_verifies() {
    let private = rsa::PrivateKey::from_pkcs8_der(key(0).pkcs8()).unwrap();
    let digest = Hash::Sha512.of([&b"a"[..]]);
    for salt_len in [0, 20, 64, 190] {
        let padding = rsa::Pss::<rsa::sha2::Sha512>::new_with_salt(salt_len.into());
        let signature = private.sign_with_rng(&mut getrandom::SysRng, padding, digest.as_ref());
        let scheme = Pss { hash: Hash::Sha512, salt_len };
        assert_eq!(key(0).public().verify(scheme, b"a", &signature.unwrap()), Ok(()));
    }
}

#[test]
fn we_name_our_algorithm_as_deployed_software_does() {
    assert_eq!(Pss::standard_identifier(), part(&vector("kotlin/pda.cert.der"), &[1]).raw);
    assert_eq!(scheme(&Pss::standard_identifier()), Ok(Pss::STANDARD));
}

#[test]
fn a_salt_length_defaults_to_20_and_may_exceed_255() {
    let salt_len = |path, new| scheme(&replace(&Pss::standard_identifier(), path, new));
    assert_eq!(salt_len(&[1, 2], &[]).unwrap().salt_len, 20);
    assert_eq!(salt_len(&[1, 2, 0], &asn1::encoded(&478u16)).unwrap().salt_len, 478);
}

#[test]
fn only_pss_with_one_sha2_hash_is_supported() {
    let standard = Pss::standard_identifier();
    let with = |path, id: &str| replace(&standard, path, &asn1::encoded(&Oid::new_unwrap(id)));
    let sha1 = asn1::encoded(&Oid::new_unwrap("1.3.14.3.2.26"));
    let wrong = [
        ("PKCS#1 v1.5", with(&[0], "1.2.840.113549.1.1.11")),
        ("SHA-1", replace(&replace(&standard, &[1, 0, 0, 0], &sha1), &[1, 1, 0, 1, 0], &sha1)),
        ("the default hash", replace(&standard, &[1, 0], &[])),
        ("the default mask", replace(&standard, &[1, 1], &[])),
        ("another mask", with(&[1, 1, 0, 0], "1.2.3.4")),
        ("another hash in the mask", with(&[1, 1, 0, 1, 0], "2.16.840.1.101.3.4.2.3")),
        ("another trailer", append(&standard, &[1], &[0xa3, 3, 2, 1, 2])),
    ];
    for (what, identifier) in wrong {
        assert_eq!(scheme(&identifier), Err(Invalid::UnsupportedAlgorithm), "{what}");
    }
}

#[test]
fn an_algorithm_identifier_hides_no_extra_data() {
    for path in [&[][..], &[1], &[1, 0], &[1, 0, 0], &[1, 0, 0, 1], &[1, 1], &[1, 1, 0], &[1, 2]] {
        let identifier = append(&Pss::standard_identifier(), path, NULL);
        assert_eq!(scheme(&identifier), Err(Invalid::UnsupportedAlgorithm), "{path:?}");
    }
}
