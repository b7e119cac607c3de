//! Truncated and mutated input, for every decoder.

use std::collections::HashSet;

use proptest::prelude::*;

use super::*;

type Decodes = fn(&[u8]) -> bool;

const SAMPLES: [(&str, Decodes); 9] = [
    ("kotlin/parcel-internet.ramf", |bytes| Ramf::decode(bytes).is_ok()),
    ("variants/baseline-der.ramf", |bytes| Ramf::decode(bytes).is_ok()),
    ("kotlin/countersignature-endpoint.cms", |bytes| DetachedSignature::decode(bytes).is_ok()),
    ("kotlin/pnra.der", |bytes| RegistrationAuthorization::decode(bytes).is_ok()),
    ("kotlin/pnrr.der", |bytes| RegistrationRequest::decode(bytes).is_ok()),
    ("kotlin/pnr-with-session-key.der", |bytes| Registration::decode(bytes).is_ok()),
    ("kotlin/handshake-challenge.der", |bytes| Challenge::decode(bytes).is_ok()),
    ("kotlin/handshake-response.der", |bytes| ChallengeResponse::decode(bytes).is_ok()),
    ("kotlin/parcel-delivery.der", |bytes| ParcelDelivery::decode(bytes).is_ok()),
];

fn mutations_of(name: &str) -> impl Strategy<Value = Vec<u8>> + use<> {
    mutated(vector(&format!("kotlin/{name}")))
}

#[test]
fn a_message_that_is_cut_short_or_extended_is_malformed() {
    for (name, decodes) in SAMPLES {
        let extended = [vector(name), vec![0]].concat();
        for length in 0..=extended.len() {
            let is_whole = length == extended.len() - 1;
            assert_eq!(decodes(&extended[..length]), is_whole, "{length} octets of {name}");
        }
    }
}

#[test]
fn changing_any_octet_spoils_a_message_or_changes_its_fingerprint() {
    // Chunked, and with certificates that verification alone does not check.
    let bytes = vector("kotlin/parcel-private-no-root.ramf");
    let mut seen = HashSet::from([verify(&bytes).unwrap().fingerprint()]);
    for index in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[index] ^= 1;
        if let Ok(Ok(message)) =
            Ramf::decode(&changed).map(|it| it.verify(NOW, &SignatureCache::default()))
        {
            assert!(seen.insert(message.fingerprint()), "octet {index}");
        }
    }
    assert!(seen.len() > 1000, "only {} variants verified", seen.len());
}

#[test]
fn the_fingerprint_is_the_digest_of_the_contents_digest_and_all_around_the_content() {
    let bytes = vector("variants/baseline-der.ramf");
    let content = part(&bytes[FORMAT_SIGNATURE_LEN..], CONTENT).content;
    let start = bytes.windows(content.len()).position(|window| window == content).unwrap();
    let parts = [&Hash::sha256([content]), &bytes[..start], &bytes[start + content.len()..]];
    assert_eq!(verify(&bytes).unwrap().fingerprint(), Hash::sha256(parts));
}

proptest! {
    #![proptest_config(seeded(1024))]

    #[test]
    fn a_mutated_parcel_is_refused_or_says_the_same(
        bytes in mutations_of("parcel-private-small.ramf"),
    ) {
        let original = vector("kotlin/parcel-private-small.ramf");
        let original = Ramf::decode(&original).unwrap();
        if let Ok(ramf) = Ramf::decode(&bytes) && ramf.verify(NOW, &SignatureCache::default()).is_ok() {
            prop_assert_eq!(&ramf.header, &original.header);
            prop_assert_eq!(ramf.payload_sha256(), original.payload_sha256());
        }
    }

    #[test]
    fn a_mutated_countersignature_never_covers_other_bytes(
        bytes in mutations_of("countersignature-endpoint.cms"),
    ) {
        if let Ok(Ok(claim)) = DetachedSignature::decode(&bytes).map(DetachedSignature::into_claim) {
            prop_assert!(claim.verify(Purpose::ParcelDelivery, b"other").is_err());
        }
    }

    #[test]
    fn a_mutated_authorization_or_request_is_refused(
        pnra in mutations_of("pnra.der"),
        pnrr in mutations_of("pnrr.der"),
    ) {
        let authorization = RegistrationAuthorization::decode(&pnra);
        let holds = authorization.is_ok_and(|it| it.verify(key(1).public()).is_ok());
        prop_assert_eq!(holds, pnra == vector("kotlin/pnra.der"));
        let holds = RegistrationRequest::decode(&pnrr).is_ok_and(|it| it.verify().is_ok());
        prop_assert_eq!(holds, pnrr == vector("kotlin/pnrr.der"));
    }

    #[test]
    fn a_mutated_unsigned_message_is_refused_or_round_trips(
        pnr in mutations_of("pnr-with-session-key.der"),
        challenge in mutations_of("handshake-challenge.der"),
        response in mutations_of("handshake-response.der"),
        delivery in mutations_of("parcel-delivery.der"),
    ) {
        if let Ok(decoded) = Registration::decode(&pnr) {
            prop_assert_eq!(decoded.encode(), pnr);
        }
        if let Ok(decoded) = Challenge::decode(&challenge) {
            prop_assert_eq!(decoded.encode(), challenge);
        }
        if let Ok(decoded) = ChallengeResponse::decode(&response) {
            prop_assert_eq!(decoded.encode(), response);
        }
        if let Ok(ParcelDelivery { id, parcel }) = ParcelDelivery::decode(&delivery) {
            prop_assert_eq!([&ParcelDelivery::prefix(id, parcel.len()), parcel].concat(), delivery);
        }
    }
}
