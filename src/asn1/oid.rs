//! Object identifiers.

pub use der::asn1::ObjectIdentifier as Oid;

pub const RSA_ENCRYPTION: Oid = Oid::new_unwrap("1.2.840.113549.1.1.1");
pub const MGF1: Oid = Oid::new_unwrap("1.2.840.113549.1.1.8");
pub const RSA_PSS: Oid = Oid::new_unwrap("1.2.840.113549.1.1.10");
pub const SHA_256: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.2.1");
pub const SHA_384: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.2.2");
pub const SHA_512: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.2.3");

pub const ECDH_SHA_256: Oid = Oid::new_unwrap("1.3.132.1.11.1");
pub const ECDH_SHA_384: Oid = Oid::new_unwrap("1.3.132.1.11.2");
pub const ECDH_SHA_512: Oid = Oid::new_unwrap("1.3.132.1.11.3");
pub const AES_128_CBC: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.1.2");
pub const AES_192_CBC: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.1.22");
pub const AES_256_CBC: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.1.42");
pub const AES_128_WRAP: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.1.5");
pub const AES_192_WRAP: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.1.25");
pub const AES_256_WRAP: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.1.45");

pub const CMS_DATA: Oid = Oid::new_unwrap("1.2.840.113549.1.7.1");
pub const CMS_SIGNED_DATA: Oid = Oid::new_unwrap("1.2.840.113549.1.7.2");
pub const CMS_ENVELOPED_DATA: Oid = Oid::new_unwrap("1.2.840.113549.1.7.3");
pub const CONTENT_TYPE: Oid = Oid::new_unwrap("1.2.840.113549.1.9.3");
pub const MESSAGE_DIGEST: Oid = Oid::new_unwrap("1.2.840.113549.1.9.4");

pub const COMMON_NAME: Oid = Oid::new_unwrap("2.5.4.3");
pub const SUBJECT_KEY_ID: Oid = Oid::new_unwrap("2.5.29.14");
pub const BASIC_CONSTRAINTS: Oid = Oid::new_unwrap("2.5.29.19");
pub const AUTHORITY_KEY_ID: Oid = Oid::new_unwrap("2.5.29.35");

pub const PDA_RATE_LIMIT: Oid = Oid::new_unwrap("1.3.6.1.4.1.58708.0.0.0");
pub const ORIGINATOR_KEY_ID: Oid = Oid::new_unwrap("1.3.6.1.4.1.58708.0.1.0");
pub const REGISTRATION_AUTHORIZATION: Oid = Oid::new_unwrap("1.3.6.1.4.1.58708.0.2.0");
pub const REGISTRATION_REQUEST: Oid = Oid::new_unwrap("1.3.6.1.4.1.58708.0.2.1");
pub const PARCEL_DELIVERY: Oid = Oid::new_unwrap("1.3.6.1.4.1.58708.0.3.0");
pub const COLLECTION_HANDSHAKE: Oid = Oid::new_unwrap("1.3.6.1.4.1.58708.0.3.1");
