//! What awalad adds to the messages that couriers carry: answers to requests to pair, and labels.

#![no_main]

use awalad::message::{CargoLabel, PairingAnswer};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(answer) = PairingAnswer::decode(bytes) {
        assert_eq!(PairingAnswer::decode(&answer.encode()), Ok(answer));
    }
    let text = String::from_utf8_lossy(bytes);
    let labels: Vec<_> = text.lines().filter_map(CargoLabel::read).collect();
    assert!(labels.iter().all(|label| CargoLabel::read(&label.to_string()) == Some(*label)));
    if CargoLabel::has_whole_shipment(&labels) {
        assert!(labels.iter().any(|label| label.place == 0));
    }
});
