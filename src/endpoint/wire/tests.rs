//! The formats, against what other software has written and against damaged input.

use bytes::Bytes;
use proptest::prelude::*;
use prost::Message;

use super::*;
use crate::pki::{CertificationPath, SessionKeyPair};
use crate::testing::{Chain, NOW, key, mutated, seeded, vector};

/// From key 2, for key 3.
fn authorization() -> Authorization {
    let chain = Chain::issued_at(NOW);
    Authorization {
        serial: 7,
        identity_key: key(2).public().clone(),
        address: Some("a.example".into()),
        abroad: Some(CertificationPath {
            leaf: chain.pda,
            authorities: vec![chain.endpoint, chain.gateway],
        }),
        home: None,
        transfer_key: Some([9; 32]),
        wants_resend: false,
    }
}

fn invitation() -> Invitation {
    let (throwaway_key, session_key) =
        (key(3).pkcs8().to_vec().into(), SessionKeyPair::generate().public());
    Invitation { authorization: authorization(), throwaway_key, session_key, expires_at: NOW }
}

fn packet() -> Packet {
    let receipt =
        Receipt { id: [1; 16], verdict: Verdict::Incomplete, pieces: [0, 9].into_iter().collect() };
    let part = Part {
        id: vec![2; 16],
        chunks_per_piece: 8,
        chunks: vec![0; 17].into(),
        ..Part::default()
    };
    Packet {
        authorization: Some(authorization()),
        receipts: vec![receipt],
        part: Some(part),
        ..Packet::default()
    }
}

#[test]
fn the_libraries_parameters_are_read_and_written_back_byte_for_byte() {
    let bytes = vector("endpoint/private-endpoint-params.der");
    let ConnectionParameters { identity_key, address, path, session_key } =
        ConnectionParameters::decode(&bytes).unwrap();
    assert_eq!(
        ConnectionParameters::encode_private(&identity_key, &address, &path.unwrap(), &session_key),
        bytes
    );

    let internet =
        ConnectionParameters::decode(&vector("endpoint/node-connection-params.der")).unwrap();
    assert!(
        internet.path.is_none()
            && internet.address.len() == 13
            && internet.identity_key.is_supported()
    );
}

#[test]
fn the_libraries_service_messages_are_read_and_written_back_byte_for_byte() {
    for (name, media_type) in [("pda-path-kotlin", AUTHORIZATION_TYPE), ("ping-js", PING_TYPE)] {
        let bytes = Bytes::from(vector(&format!("endpoint/service-message-{name}.der")));
        let message = ServiceMessage::decode(&bytes).unwrap();
        assert_eq!(message.media_type, media_type);
        assert_eq!(ServiceMessage::encode(media_type, message.content.into()), bytes);
    }
}

#[test]
fn an_authorization_is_valid_only_for_its_subject_and_from_its_issuer() {
    let read = Authorization::decode(&authorization().encode()).unwrap();
    assert_eq!(read.check_issued_to(key(3).id()), Ok(()));
    assert!(read.check_issued_to(key(1).id()).is_err());
    let borrowed = Authorization { identity_key: key(1).public().clone(), ..read.clone() };
    assert!(borrowed.check_issued_to(key(3).id()).is_err());
    assert!(Authorization { abroad: None, ..read }.check_issued_to(key(3).id()).is_err());
}

#[test]
fn an_invitation_is_found_however_it_has_been_passed_on() {
    let text = invitation().encode(key(2));
    let wrapped = |width, before: &str, after: &str| {
        let lines = text.as_bytes().chunks(width).map(|line| str::from_utf8(line).unwrap());
        lines.map(|line| format!("{before}{line}{after}")).collect::<String>()
    };
    for passed_on in [
        format!("Here is my awalad invitation, 1 of 1: \"{text}\"10 kisses"),
        text.to_uppercase(),
        wrapped(7, "> > ", "\r\n"),
        wrapped(72, " AB> ", "\n"),
        wrapped(76, "", "=\r\n"),
        wrapped(60, "&gt; ", "<br>"),
        wrapped(60, "\u{200f}", "\u{ad}\\n"),
        format!("{text}\n\nYou wrote:\n{}", wrapped(60, "| ", "\n")),
        format!("{}\nSorry, again: {text}", &text[..2000]),
    ] {
        let found = Invitation::find(&passed_on).map(|found| found.expires_at);
        assert_eq!(found, Ok(NOW), "{}", &passed_on[..80]);
    }
}

#[test]
fn what_is_wrong_with_an_invitation_is_named() {
    let text = invitation().encode(key(2));
    for (given, fault) in [
        ("my awalad invitation will follow".into(), InvitationError::Absent),
        (text[..text.len() - 9].into(), InvitationError::Damaged),
        ([&text[..3000], "aaaaaaaa", &text[3008..]].concat(), InvitationError::Damaged),
        (invitation().encode(key(1)), InvitationError::Damaged),
        (text.replace("-1-", "-2-"), InvitationError::TooNew),
        (format!("{text} {}", invitation().encode(key(2))), InvitationError::Several),
    ] {
        assert_eq!(Invitation::find(&given).err(), Some(fault));
    }
}

#[test]
fn a_packets_signature_covers_its_content_its_recipient_and_the_key_for_replies() {
    let [offered, other] = [(); 2].map(|()| SessionKeyPair::generate().public());
    let (mut signed, recipient) = (SignedPacket::unsigned(packet()), key(3).id());
    signed.sign(key(2), recipient, &offered);
    let mut bytes = signed.encode_to_vec();
    let read = SignedPacket::read(bytes.clone().into()).unwrap();
    assert_eq!(read.packet().unwrap().receipts, packet().receipts);
    assert!(read.is_signed_by(key(2).public(), recipient, &offered));
    assert!(!read.is_signed_by(key(2).public(), key(1).id(), &offered));
    assert!(!read.is_signed_by(key(2).public(), recipient, &other));
    bytes[100] ^= 1;
    assert!(!SignedPacket::read(bytes.into()).unwrap().is_signed_by(
        key(2).public(),
        recipient,
        &offered
    ));
}

#[test]
fn a_piece_must_have_its_own_number_and_size() {
    let part = packet().part.unwrap();
    assert_eq!(part.layout(1).unwrap().pieces(), 1);
    assert!(part.layout(2).is_err() && Part { piece: 1, ..part.clone() }.layout(1).is_err());
    for chunks_per_piece in [0, 9] {
        assert!(Part { chunks_per_piece, ..part.clone() }.layout(1).is_err());
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn the_pieces_of_any_content_cover_it_exactly(size in 0..5_000_000_u64, chunks_per_piece in 1..=8_u32) {
        let (layout, mut end) = (Layout { size, chunks_per_piece }, 0);
        for piece in 0..layout.pieces() {
            let place = layout.place_of(layout.chunks_of(piece));
            prop_assert!(place.start == end && (size == 0 || !place.is_empty()));
            end = place.end;
        }
        prop_assert_eq!((end, layout.size_of(layout.pieces())), (layout.sealed_size(), size));
    }

    #[test]
    fn a_damaged_packet_is_refused_or_read_as_one_that_can_be_written_again(
        bytes in mutated(SignedPacket::unsigned(packet()).encode_to_vec()),
    ) {
        if let Ok(packet) = SignedPacket::read(bytes.into()).and_then(|signed| signed.packet()) {
            let (receipts, part) = (packet.receipts.clone(), packet.part.clone());
            let again = SignedPacket::unsigned(packet).packet().unwrap();
            prop_assert!(again.receipts == receipts && again.part == part);
        }
    }
}

/// The fuzzers start from these two, which also hold later releases to today's formats.
#[test]
fn the_stored_invitation_and_packet_are_still_read() {
    let seed = |name: &str| {
        std::fs::read(format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    };
    let base32 = data_encoding::BASE32_NOPAD.encode(&seed("invitation.bin"));
    let invitation = Invitation::find(&format!("awalad-invitation-1-{base32}0")).unwrap();
    assert_eq!((invitation.expires_at, invitation.authorization.issuer()), (NOW, key(2).id()));
    let read = SignedPacket::read(seed("packet.bin").into()).unwrap().packet().unwrap();
    assert!(read.receipts == packet().receipts && read.part == packet().part);
}
