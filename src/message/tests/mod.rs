//! Tests of the message formats, and the means to make faulty messages.

mod blackout;
mod cargo;
mod cms;
mod collection;
mod damage;
mod deauthorization;
mod detached;
mod limits;
mod outline;
mod ramf;
mod registration;
mod validation;
mod vectors;

use std::sync::LazyLock;

use super::signed_data::{self, SignedContent};
use super::*;
use crate::asn1::{self, oid, tag};
use crate::clock::{DAY, HOUR, Timestamp};
use crate::pki::{Certificate, CertificateKind, Hash, Invalid, PathSearch, SignatureCache};
use crate::testing::*;

static CHAIN: LazyLock<Chain> = LazyLock::new(|| Chain::issued_at(NOW - 10 * DAY));

// Where things are in a CMS value that we wrote.
const DIGEST_ALGORITHMS: &[usize] = &[1, 0, 1];
const CONTENT: &[usize] = &[1, 0, 2, 1, 0];
const CERTIFICATES: &[usize] = &[1, 0, 3];
const SIGNERS: &[usize] = &[1, 0, 4];

const FORMAT_SIGNATURE_LEN: usize = 7;
const NULL: &[u8] = &[tag::NULL, 0];

/// The path to something inside the one SignerInfo.
fn in_signer(path: &[usize]) -> Vec<usize> {
    [SIGNERS, &[0], path].concat()
}

fn signer(certificate: &Certificate) -> Signer<'_> {
    Signer { key: key_of(certificate), certificate }
}

/// The header of a current message to the endpoint of [`CHAIN`].
fn header() -> Header {
    Header {
        recipient_id: CHAIN.endpoint.subject().to_string(),
        internet_address: None,
        message_id: "id".into(),
        created_at: NOW,
        ttl: 3600,
    }
}

/// A message signed with the PDA of [`CHAIN`], carrying its whole path.
fn encode(kind: MessageKind, header: &Header, payload: &[u8]) -> Result<Vec<u8>, Malformed> {
    Ramf::encode(kind, header, payload, signer(&CHAIN.pda), &CHAIN.authorities())
}

fn parcel(header: &Header) -> Vec<u8> {
    encode(MessageKind::PARCEL, header, b"payload").unwrap()
}

/// A properly signed message with any `fields` at all.
fn with_fields(kind: MessageKind, fields: &[u8]) -> Vec<u8> {
    let content = [fields];
    let cms = signed_data::encode(SignedContent::Attached(&content), signer(&CHAIN.pda), &[]);
    cms.unwrap().join_after(&kind.format_signature())
}

/// The fields of a message with [`header`] and no payload.
fn fields() -> Vec<u8> {
    header().encode(0).unwrap()
}

/// A good parcel, after `change` to its CMS value.
fn with_cms(change: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let bytes = parcel(&header());
    let (format_signature, cms) = bytes.split_at(FORMAT_SIGNATURE_LEN);
    [format_signature, &change(cms)].concat()
}

fn decode(bytes: &[u8]) -> Result<Header, Malformed> {
    Ramf::decode(bytes).map(|ramf| ramf.header)
}

fn verify(bytes: &[u8]) -> Result<VerifiedRamf, InvalidMessage> {
    Ramf::decode(bytes).unwrap().verify(NOW, &SignatureCache::default())
}

fn trusting<'a>(trusted: &'a [Certificate], signatures: &'a SignatureCache) -> PathSearch<'a> {
    PathSearch { trusted, intermediates: &[], signatures, now: NOW }
}

/// The limit that `result` says was exceeded.
fn exceeded<T>(result: Result<T, Malformed>) -> Option<usize> {
    match result {
        Err(Malformed::OverLimit { limit, .. }) => Some(limit),
        _ => None,
    }
}
