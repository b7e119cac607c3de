//! The messages of a parcel collection.

use proptest::prelude::*;

use super::*;

fn delivery(id: &str, parcel: &[u8]) -> Vec<u8> {
    [&ParcelDelivery::prefix(id, parcel.len()), parcel].concat()
}

#[test]
fn a_response_has_at_most_64_signatures() {
    let response = |count| ChallengeResponse { signatures: vec![b"s"; count] }.encode();
    assert_eq!(ChallengeResponse::decode(&response(64)).unwrap().signatures.len(), 64);
    assert_eq!(exceeded(ChallengeResponse::decode(&response(65))), Some(64));
}

#[test]
fn a_delivery_id_is_at_most_127_printable_characters() {
    let read = |id: &str| ParcelDelivery::decode(&delivery(id, b"")).map(|it| it.id.len());
    assert_eq!(read(&"a".repeat(127)), Ok(127));
    assert_eq!(exceeded(read(&"a".repeat(128))), Some(127));
    assert_eq!(read("a\n"), Err(Malformed::Field("the delivery id")));
}

#[test]
fn a_delivery_is_framed_at_every_size_of_length() {
    for size in [0, 127, 128, 255, 256, 65_535, 65_536, MAX_PARCEL_SIZE] {
        let bytes = delivery("id", &vec![0; size]);
        assert_eq!(ParcelDelivery::decode(&bytes).unwrap().parcel.len(), size);
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_challenge_round_trips(nonce: Vec<u8>) {
        let challenge = Challenge { nonce: &nonce };
        let bytes = challenge.encode();
        prop_assert_eq!(Challenge::decode(&bytes), Ok(challenge));
    }

    #[test]
    fn a_response_round_trips(signatures in prop::collection::vec(any::<Vec<u8>>(), 0..8)) {
        let response = ChallengeResponse { signatures: signatures.iter().map(|s| &s[..]).collect() };
        let bytes = response.encode();
        prop_assert_eq!(ChallengeResponse::decode(&bytes), Ok(response));
    }

    #[test]
    fn a_delivery_round_trips(id: u128, parcel: Vec<u8>) {
        let (id, parcel) = (&id.to_string(), &parcel);
        let bytes = delivery(id, parcel);
        prop_assert_eq!(ParcelDelivery::decode(&bytes), Ok(ParcelDelivery { id, parcel }));
    }
}
