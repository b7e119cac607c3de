//! What the targets share: a time and anchors under which the seeds are valid, so that mutations
//! reach the last checks and not only the first.

use std::sync::LazyLock;

use awalad::clock::Timestamp;
use awalad::message::Signer;
use awalad::pki::{Certificate, PathSearch, PrivateKey, SignatureCache};

/// 2026-12-21T12:00:00Z.
pub const NOW: Timestamp = Timestamp::from_unix(1_797_854_400);

static TRUSTED: LazyLock<[Certificate; 3]> = LazyLock::new(|| {
    [
        "kotlin/internet-gateway.cert.der",
        "kotlin/private-gateway-self.cert.der",
        "variants/baseline-trust-ig.trust0.der",
    ]
    .map(certificate)
});

static GATEWAY: LazyLock<(PrivateKey, Certificate)> = LazyLock::new(|| {
    let key = PrivateKey::from_pkcs8(&vector("kotlin/private-gateway.key.der")).unwrap();
    (key, certificate("kotlin/private-gateway.cert.der"))
});

/// A file under `tests/vectors`.
pub fn vector(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/../tests/vectors/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn certificate(name: &str) -> Certificate {
    Certificate::decode(&vector(name)).unwrap()
}

/// The private gateway of the Kotlin vectors.
pub fn gateway() -> Signer<'static> {
    Signer { key: &GATEWAY.0, certificate: &GATEWAY.1 }
}

pub fn search<'a>(
    intermediates: &'a [Certificate],
    signatures: &'a SignatureCache,
) -> PathSearch<'a> {
    PathSearch { trusted: &*TRUSTED, intermediates, signatures, now: NOW }
}

/// Checks what must hold of any path that was found for `leaf`.
pub fn check_path(path: &[Certificate], leaf: &Certificate) {
    assert_eq!(&path[0], leaf);
    assert!(path.len() <= 4 && TRUSTED.contains(path.last().unwrap()));
    for [child, issuer] in path.array_windows() {
        assert!(issuer.is_ca() && child.period().not_after <= issuer.period().not_after);
    }
}
