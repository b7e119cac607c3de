//! The messages of registration, and the Internet address in the last of them.

use proptest::prelude::*;

use super::*;
use crate::address::is_internet_address;

fn registration(internet_address: &str) -> Registration {
    Registration {
        node_certificate: CHAIN.endpoint.clone(),
        gateway_certificate: CHAIN.gateway.clone(),
        internet_address: internet_address.into(),
        session_key: None,
    }
}

fn with_field(bytes: &[u8], number: u8, value: &[u8]) -> Vec<u8> {
    replace(bytes, &[number.into()], &asn1::element(tag::primitive(number), &[value]))
}

#[test]
fn an_authorization_binds_its_gateway_expiry_and_data() {
    let check = |bytes: &[u8], gateway| {
        RegistrationAuthorization::decode(bytes).unwrap().verify(key(gateway).public())
    };
    let (bytes, bad) = (RegistrationAuthorization::sign(NOW, b"a", key(1)), Invalid::BadSignature);
    assert_eq!(check(&bytes, 0), Err(bad.clone()));
    assert_eq!(check(&with_field(&bytes, 0, &asn1::date(NOW + SECOND)), 1), Err(bad.clone()));
    assert_eq!(check(&with_field(&bytes, 1, b"b"), 1), Err(bad));
}

#[test]
fn an_authorizations_expiry_has_only_one_spelling() {
    let bytes = RegistrationAuthorization::sign(NOW - SECOND, b"a", key(1));
    let respelt = with_field(&bytes, 0, b"20261221115960");
    let error = RegistrationAuthorization::decode(&respelt).unwrap_err();
    assert_eq!(error, Malformed::Field("the authorization's expiry"));
}

#[test]
fn a_request_binds_its_key_and_authorization() {
    let bytes = RegistrationRequest::sign(b"a", key(2));
    for wrong in [with_field(&bytes, 0, key(3).public().spki()), with_field(&bytes, 1, b"b")] {
        let request = RegistrationRequest::decode(&wrong).unwrap();
        assert_eq!(request.verify(), Err(Invalid::BadSignature));
    }
}

#[test]
fn a_request_must_hold_a_key() {
    let bytes = with_field(&RegistrationRequest::sign(b"a", key(2)), 0, NULL);
    assert_eq!(
        RegistrationRequest::decode(&bytes).unwrap_err(),
        Malformed::Field("the public key")
    );
}

#[test]
fn a_registration_must_hold_an_internet_address() {
    let result = Registration::decode(&registration("localhost").encode());
    assert_eq!(result, Err(Malformed::Field("the Internet address")));
}

#[test]
fn an_internet_address_is_a_domain_name_with_a_dot() {
    for good in ["example.com", "standalone.invalid", "1.a-b.Example.xn--p1ai"] {
        assert!(is_internet_address(good), "{good}");
    }
    let not_names = ["localhost", "192.0.2.1", "::1", "example.com:443", "https://example.com"];
    let bad_labels = ["", ".com", "a..com", "a.com.", "-a.com", "a-.com", "a b.com", "é.com"];
    for wrong in not_names.into_iter().chain(bad_labels) {
        assert!(!is_internet_address(wrong), "{wrong}");
    }
}

#[test]
fn a_domain_name_has_at_most_253_characters_and_63_in_a_label() {
    let label = "a".repeat(63);
    assert!(!is_internet_address(&format!("a{label}.com")));
    let name = [label.as_str(); 4].join(".");
    let longest = registration(&name[..253]);
    assert_eq!(Registration::decode(&longest.encode()), Ok(longest));
    assert!(!is_internet_address(&name[..254]));
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn an_authorization_round_trips(seconds in 0..100_000_000_000i64, data: Vec<u8>) {
        let expires_at = Timestamp::from_unix(seconds);
        let bytes = RegistrationAuthorization::sign(expires_at, &data, key(1));
        let authorization = RegistrationAuthorization::decode(&bytes).unwrap();
        prop_assert_eq!((authorization.expires_at, authorization.data), (expires_at, &data[..]));
        prop_assert_eq!(authorization.verify(key(1).public()), Ok(()));
    }

    #[test]
    fn a_request_round_trips(authorization: Vec<u8>) {
        let bytes = RegistrationRequest::sign(&authorization, key(2));
        let request = RegistrationRequest::decode(&bytes).unwrap();
        prop_assert_eq!((request.key.id(), request.authorization), (key(2).id(), &authorization[..]));
        prop_assert_eq!(request.verify(), Ok(()));
    }

    #[test]
    fn a_registration_round_trips(session_key: Option<(Vec<u8>, Vec<u8>)>) {
        let session_key = session_key.map(|(id, spki)| crate::pki::SessionKey { id, spki });
        let registration = Registration { session_key, ..registration("example.com") };
        prop_assert_eq!(Registration::decode(&registration.encode()), Ok(registration));
    }
}
