//! The mDNS packets that anyone on the local network can send.

#![no_main]

use awalad::mdns_packet::{announcement, read};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for (alias, listener) in read(bytes).listeners {
        assert_eq!(read(&announcement(alias, listener).unwrap()).listeners, [(alias, listener)]);
    }
});
