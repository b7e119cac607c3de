//! The plaintexts of cargo and CCAs, and the messages inside them.

#![no_main]

use awalad::message::{Acknowledgement, CollectionRequest, MessageSet, Rotation};
use awalad::pki::PathForm;

fn check_message(bytes: &[u8]) {
    if let Ok(name) = Acknowledgement::decode(bytes) {
        assert_eq!(Acknowledgement::decode(&name.encode()), Ok(name));
    }
    if let Ok(rotation) = Rotation::decode(bytes) {
        assert_eq!(Rotation::decode(&rotation.encode(PathForm::Wrapped)), Ok(rotation));
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check_message(bytes);
    if let Ok(request) = CollectionRequest::decode(bytes) {
        assert_eq!(CollectionRequest::decode(&request.encode()), Ok(request));
    }
    let Ok(messages) = MessageSet::read(bytes) else { return };
    let (messages, mut set): (Vec<_>, _) = (messages.collect(), MessageSet::new(bytes.len() + 16));
    for message in &messages {
        check_message(message);
        assert!(set.begin_message(message.len()));
        set.extend(message);
    }
    assert!(MessageSet::read(&set.finish()).unwrap().eq(messages));
});
