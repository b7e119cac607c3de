//! The packets that accounts exchange, and the description of a message.

#![no_main]

use awalad::endpoint_wire::{Authorization, Description, SignedPacket};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let size = Description::read(bytes).map_or(1, |description| description.size);
    let Ok(packet) = SignedPacket::read(bytes.to_vec().into()).and_then(|signed| signed.packet())
    else {
        return;
    };
    if let Some(authorization) = &packet.authorization {
        authorization
            .paths()
            .for_each(|path| _ = authorization.check_issued_to(path.leaf.subject()));
    }
    if let Some(part) = &packet.part
        && let Ok(layout) = part.layout(size)
    {
        let place = layout.place_of(layout.chunks_of(part.piece));
        assert!(place.start + part.chunks.len() as u64 <= layout.sealed_size());
    }
    let (receipts, part) = (packet.receipts.clone(), packet.part.clone());
    let authorization = packet.authorization.as_ref().map(Authorization::encode);
    let again = SignedPacket::unsigned(packet).packet().unwrap();
    assert!(again.receipts == receipts && again.part == part);
    assert_eq!(again.authorization.as_ref().map(Authorization::encode), authorization);
});
