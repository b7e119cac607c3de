//! The formats of other Awala endpoints: service messages and connection parameters.

#![no_main]

use awalad::endpoint_wire::{Authorization, ConnectionParameters, ServiceMessage};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(message) = ServiceMessage::decode(&bytes.to_vec().into()) {
        let encoded = ServiceMessage::encode(&message.media_type, message.content.to_vec());
        let again = ServiceMessage::decode(&encoded.into()).unwrap();
        assert_eq!((again.media_type, again.content), (message.media_type, message.content));
    }
    let Ok(parameters) = ConnectionParameters::decode(bytes) else { return };
    let stored = Authorization::of_other_software(&parameters).encode();
    assert_eq!(Authorization::decode(&stored).unwrap().issuer(), parameters.identity_key.id());
    let ConnectionParameters { identity_key, address, path, session_key } = parameters;
    if let Some(path) = path {
        let encoded =
            ConnectionParameters::encode_private(&identity_key, &address, &path, &session_key);
        let again = ConnectionParameters::decode(&encoded).unwrap();
        assert_eq!(
            (again.address, again.path, again.session_key),
            (address, Some(path), session_key)
        );
    }
});
