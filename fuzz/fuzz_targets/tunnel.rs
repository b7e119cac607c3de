//! Tunnel frames, whole and cut into pieces of the size that the first octet gives.

#![no_main]

use awalad::tunnel_frame::{Decoder, Frame, Violation};

fn decode(bytes: &[u8], piece_len: usize) -> (Vec<Frame>, Option<Violation>) {
    let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
    for piece in bytes.chunks(piece_len) {
        decoder.feed(piece.to_vec().into());
        loop {
            match decoder.next_frame() {
                Ok(Some(frame)) => frames.push(frame),
                Ok(None) => break,
                Err(violation) => return (frames, Some(violation)),
            }
        }
    }
    (frames, None)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [piece_len, bytes @ ..] = bytes else { return };
    let whole = decode(bytes, usize::MAX);
    assert_eq!(decode(bytes, usize::from(*piece_len) + 1), whole);
    for Frame { message, version, .. } in whole.0 {
        let again = decode(&message.clone().encode(), usize::MAX).0.remove(0);
        assert!(again.message == message && !again.is_extended);
        // What the relay rewrites must be fit for any peer that could have taken the original.
        assert!(again.version <= version);
    }
});
