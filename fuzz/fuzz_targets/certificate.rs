//! Certificates, certification paths and the search for a trusted one.

#![no_main]

use awalad::pki::{Certificate, CertificationPath, PathForm, SignatureCache};
use awalad_fuzz::{check_path, search};

fn check(path: &CertificationPath) {
    for form in [PathForm::Wrapped, PathForm::Embedded] {
        assert_eq!(&CertificationPath::decode(&path.encode(form)).unwrap(), path);
    }
    if let Ok(found) = search(&path.authorities, &SignatureCache::default()).find(&path.leaf) {
        check_path(found.certificates(), &path.leaf);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(leaf) = Certificate::decode(bytes) {
        assert_eq!(leaf.der(), bytes);
        check(&CertificationPath { leaf, authorities: Vec::new() });
    }
    if let Ok(path) = CertificationPath::decode(bytes) {
        check(&path);
    }
});
