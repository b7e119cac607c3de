//! The list of PDDs in a notice. The target `ramf` covers the message around it.

#![no_main]

use awalad::message::Deauthorization;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(mut list) = Deauthorization::decode_list(bytes) else { return };
    let mut again = Deauthorization::decode_list(&Deauthorization::encode_list(&list)).unwrap();
    // The serial numbers are a set, whose order the encoding does not keep.
    list.iter_mut().chain(&mut again).for_each(|pdd| pdd.serials.sort());
    assert_eq!(again, list);
});
