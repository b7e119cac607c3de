//! Detached signatures.

use proptest::prelude::*;

use super::Purpose::{CollectionHandshake, ParcelDelivery};
use super::*;

fn sign(purpose: Purpose, bytes: &[u8]) -> Vec<u8> {
    DetachedSignature::sign(purpose, bytes, signer(&CHAIN.endpoint)).unwrap()
}

fn check(signature: &[u8], purpose: Purpose, bytes: &[u8]) -> Result<(), Invalid> {
    DetachedSignature::decode(signature).unwrap().into_claim()?.verify(purpose, bytes)
}

#[test]
fn a_signature_for_one_purpose_is_worthless_for_the_other() {
    let bad = Err(Invalid::BadSignature);
    assert_eq!(check(&sign(ParcelDelivery, b"a"), CollectionHandshake, b"a"), bad);
    assert_eq!(check(&sign(CollectionHandshake, b"a"), ParcelDelivery, b"a"), bad);
}

#[test]
fn a_signature_by_another_key_is_refused_before_the_bytes_arrive() {
    let impostor = Signer { key: key(0), certificate: &CHAIN.endpoint };
    let bytes = DetachedSignature::sign(ParcelDelivery, b"a", impostor).unwrap();
    let claim = DetachedSignature::decode(&bytes).unwrap().into_claim();
    assert_eq!(claim.unwrap_err(), Invalid::BadSignature);
}

#[test]
fn a_signature_stripped_of_its_attributes_is_refused_once_the_bytes_arrive() {
    let stripped = replace(&sign(ParcelDelivery, b"a"), &in_signer(&[3]), &[]);
    let claim = DetachedSignature::decode(&stripped).unwrap().into_claim().unwrap();
    assert_eq!(claim.verify(ParcelDelivery, b"a"), Err(Invalid::BadSignature));
}

#[test]
fn a_signature_with_content_is_not_a_detached_one() {
    let error = DetachedSignature::decode(&parcel(&header())[FORMAT_SIGNATURE_LEN..]).unwrap_err();
    assert_eq!(error, Malformed::Field("the absence of content"));
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn a_detached_signature_holds_for_its_bytes_alone(
        purpose in prop::sample::select(&[ParcelDelivery, CollectionHandshake][..]),
        bytes in prop::collection::vec(any::<u8>(), 0..400),
    ) {
        let signature = sign(purpose, &bytes);
        let decoded = DetachedSignature::decode(&signature).unwrap();
        prop_assert_eq!(decoded.signer(), &CHAIN.endpoint);
        prop_assert_eq!(check(&signature, purpose, &bytes), Ok(()));
        let longer = [bytes, vec![0]].concat();
        prop_assert_eq!(check(&signature, purpose, &longer), Err(Invalid::BadSignature));
    }
}
