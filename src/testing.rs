//! Keys, certificates and ASN.1 helpers that the unit tests share.

use std::sync::OnceLock;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

use crate::asn1::{self, Element, Fields, tag};
use crate::clock::Timestamp;
use crate::pki::{Certificate, CertificateKind, Issuer, PrivateKey};

/// 2026-12-21T12:00:00Z, when the files in `tests/vectors` are current.
pub const NOW: Timestamp = Timestamp::from_unix(1_797_854_400);
pub const SECOND: Duration = Duration::from_secs(1);

/// Property tests run the same cases every time, so that a failure can be repeated.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(276), failure_persistence: None, ..Config::default() }
}

/// A file under `tests/vectors`.
pub fn vector(name: &str) -> Vec<u8> {
    let path = format!("{}/tests/vectors/{name}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read(&path).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// One of 16 distinct 2048-bit keys. The first four are fixed; the others are made on first use.
pub fn key(n: usize) -> &'static PrivateKey {
    const FIXED: [&str; 4] = ["internet-gateway", "private-gateway", "endpoint", "peer"];
    static KEYS: [OnceLock<PrivateKey>; 16] = [const { OnceLock::new() }; 16];
    KEYS[n].get_or_init(|| match FIXED.get(n) {
        Some(name) => PrivateKey::from_pkcs8(&vector(&format!("kotlin/{name}.key.der"))).unwrap(),
        None => PrivateKey::generate(),
    })
}

/// A certificate for `key(subject)`, from the holder of `issuer` or else from itself.
pub fn issue(
    kind: CertificateKind,
    subject: usize,
    issuer: Option<&Certificate>,
    now: Timestamp,
) -> Certificate {
    let issuer = Issuer { key: issuer.map_or(key(subject), key_of), certificate: issuer };
    issuer.issue(kind, key(subject).public(), now).unwrap()
}

/// The test key that `certificate` is for.
pub fn key_of(certificate: &Certificate) -> &'static PrivateKey {
    (0..).map(key).find(|key| key.id() == certificate.subject()).unwrap()
}

/// The path of a PDA, for keys 0 to 3 in the order of the fields.
pub struct Chain {
    pub root: Certificate,
    pub gateway: Certificate,
    pub endpoint: Certificate,
    pub pda: Certificate,
}

impl Chain {
    pub fn issued_at(now: Timestamp) -> Self {
        let root = issue(CertificateKind::SelfIssuedGateway, 0, None, now);
        let gateway = issue(CertificateKind::Gateway, 1, Some(&root), now);
        let endpoint = issue(CertificateKind::Endpoint, 2, Some(&gateway), now);
        let pda = issue(CertificateKind::DeliveryAuthorization(None), 3, Some(&endpoint), now);
        Self { root, gateway, endpoint, pda }
    }

    /// Starting with the PDA's issuer.
    pub fn authorities(&self) -> [Certificate; 3] {
        [&self.endpoint, &self.gateway, &self.root].map(Clone::clone)
    }
}

/// The ASN.1 element reached by taking, at each level, the child with the next index in `path`.
pub fn part<'a>(bytes: &'a [u8], path: &[usize]) -> Element<'a> {
    let top = Fields(bytes).any("a part").unwrap();
    path.iter().fold(top, |element, &index| children(element)[index])
}

pub fn children(element: Element<'_>) -> Vec<Element<'_>> {
    let mut fields = element.fields();
    std::iter::from_fn(|| (!fields.is_empty()).then(|| fields.any("a part").unwrap())).collect()
}

/// `bytes` with `new` in place of the [`part`] at `path`, and the lengths around it corrected.
pub fn replace(bytes: &[u8], path: &[usize], new: &[u8]) -> Vec<u8> {
    let [index, deeper @ ..] = path else { return new.to_vec() };
    let parent = part(bytes, &[]);
    let mut parts: Vec<_> = children(parent).iter().map(|child| child.raw).collect();
    let child = replace(parts[*index], deeper, new);
    parts[*index] = &child;
    asn1::element(parent.tag, &parts)
}

/// `bytes` with `extra` at the end of the content of the [`part`] at `path`.
pub fn append(bytes: &[u8], path: &[usize], extra: &[u8]) -> Vec<u8> {
    let old = part(bytes, path);
    replace(bytes, path, &asn1::element(old.tag, &[old.content, extra]))
}

/// A certificate with any `body` at all, properly signed by `issuer`.
pub fn signed_certificate(body: &[u8], issuer: &PrivateKey) -> Vec<u8> {
    let signature = asn1::element(tag::BIT_STRING, &[&[0], &issuer.sign(body)]);
    asn1::element(tag::SEQUENCE, &[body, &crate::pki::Pss::standard_identifier(), &signature])
}

/// `bytes` with a few short runs overwritten, removed or inserted.
pub fn mutated(bytes: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let splice =
        (any::<Index>(), 0..3usize, prop::collection::vec(any::<u8>(), 0..3), any::<bool>());
    prop::collection::vec(splice, 1..4).prop_map(move |splices| {
        let mut bytes = bytes.clone();
        for (at, removed, inserted, keeps_length) in splices {
            let start = at.index(bytes.len());
            let removed = if keeps_length { inserted.len() } else { removed };
            bytes.splice(start..bytes.len().min(start + removed), inserted);
        }
        bytes
    })
}
