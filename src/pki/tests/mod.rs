//! Tests of keys, certificates and paths, and the means to make faulty ones.

mod certificates;
mod encoding;
mod issuing;
mod keys;
mod paths;
mod periods;

use x509_cert::time::{Time, Validity};

use super::CertificateKind::{DeliveryAuthorization, Endpoint, Gateway, SelfIssuedGateway};
use super::*;
use crate::asn1::oid::{self, Oid};
use crate::asn1::{self, Malformed, tag};
use crate::clock::{DAY, DRIFT, HOUR};
use crate::testing::*;

// The fields of a certificate's body.
const VERSION: usize = 0;
const SERIAL: usize = 1;
const ISSUER: usize = 3;
const VALIDITY: usize = 4;
const SUBJECT: usize = 5;
const EXTENSIONS: usize = 7;

const UNKNOWN: Oid = Oid::new_unwrap("1.2.3.4");
const NULL: &[u8] = &[tag::NULL, 0];

fn body(certificate: &Certificate) -> &[u8] {
    part(certificate.der(), &[0]).raw
}

/// `certificate` with one part of its body replaced, signed again by `key(issuer)`.
fn altered(
    certificate: &Certificate,
    issuer: usize,
    path: &[usize],
    new: &[u8],
) -> Result<Certificate, Malformed> {
    Certificate::decode(&signed_certificate(&replace(body(certificate), path, new), key(issuer)))
}

fn with_period(
    certificate: &Certificate,
    issuer: usize,
    start: Timestamp,
    end: Timestamp,
) -> Certificate {
    let time = |time: Timestamp| {
        Time::from(der::DateTime::from_unix_duration(time.since(Timestamp::from_unix(0))).unwrap())
    };
    let validity: Validity = Validity::new(time(start), time(end));
    altered(certificate, issuer, &[VALIDITY], &asn1::encoded(&validity)).unwrap()
}

fn extension(id: Oid, critical: bool, value: &[u8]) -> Vec<u8> {
    let critical = if critical { asn1::encoded(&true) } else { Vec::new() };
    let value = asn1::element(tag::OCTET_STRING, &[value]);
    asn1::element(tag::SEQUENCE, &[&asn1::encoded(&id), &critical, &value])
}

/// `certificate` with `new` instead of any extension `id` that it has.
fn with_extension(
    certificate: &Certificate,
    issuer: usize,
    id: Oid,
    new: &[u8],
) -> Result<Certificate, Malformed> {
    let old = children(part(body(certificate), &[EXTENSIONS, 0]));
    let kept = old.iter().map(|old| old.raw).filter(|old| !part(old, &[0]).is_oid(id));
    let list = asn1::element(tag::SEQUENCE, &kept.chain([new]).collect::<Vec<_>>());
    altered(certificate, issuer, &[EXTENSIONS, 0], &list)
}

fn with_constraints(
    certificate: &Certificate,
    issuer: usize,
    ca: bool,
    path_len_constraint: Option<u8>,
) -> Certificate {
    let value = asn1::encoded(&x509_cert::ext::pkix::BasicConstraints { ca, path_len_constraint });
    let new = extension(oid::BASIC_CONSTRAINTS, true, &value);
    with_extension(certificate, issuer, oid::BASIC_CONSTRAINTS, &new).unwrap()
}

fn check(certificate: &Certificate) -> Result<(), Invalid> {
    certificate.check_alone(NOW, &SignatureCache::default())
}

/// The path from `leaf` to one of `trusted`, at [`NOW`].
fn find(
    leaf: &Certificate,
    intermediates: &[&Certificate],
    trusted: &[&Certificate],
) -> Result<Vec<Certificate>, Invalid> {
    let owned = |list: &[&Certificate]| list.iter().copied().cloned().collect::<Vec<_>>();
    let (trusted, intermediates) = (&owned(trusted), &owned(intermediates));
    let search =
        PathSearch { trusted, intermediates, signatures: &SignatureCache::default(), now: NOW };
    search.find(leaf).map(|path| path.certificates().to_vec())
}
