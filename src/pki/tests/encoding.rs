//! The two forms of CertificationPath, and damaged certificates and paths.

use proptest::prelude::*;

use super::*;

const FORMS: [PathForm; 2] = [PathForm::Wrapped, PathForm::Embedded];

fn kotlin(name: &str) -> Certificate {
    Certificate::decode(&vector(&format!("kotlin/{name}.cert.der"))).unwrap()
}

fn path_with(authorities: usize) -> CertificationPath {
    let chain = ["endpoint", "private-gateway", "internet-gateway"].map(kotlin);
    let authorities = chain.into_iter().cycle().take(authorities).collect();
    CertificationPath { leaf: kotlin("pda"), authorities }
}

#[test]
fn a_path_round_trips_in_both_forms() {
    for form in FORMS {
        for path in [0, 1, 3, 16].map(path_with) {
            assert_eq!(CertificationPath::decode(&path.encode(form)), Ok(path));
        }
    }
}

#[test]
fn a_path_keeps_a_ber_certificate_as_it_was_received() {
    let ber = [&[tag::SEQUENCE, 0x80], part(kotlin("pda").der(), &[]).content, &[0, 0]].concat();
    let leaf = Certificate::decode(&ber).unwrap();
    let path = CertificationPath { leaf: leaf.clone(), authorities: vec![leaf] };
    for form in FORMS {
        assert_eq!(CertificationPath::decode(&path.encode(form)).unwrap(), path, "{form:?}");
    }
}

#[test]
fn the_wrapped_form_holds_the_leaf_and_then_its_issuers_in_octet_strings() {
    let path = path_with(2);
    let bytes = path.encode(PathForm::Wrapped);
    let at = |at| (part(&bytes, at).tag, part(&bytes, at).content);
    assert_eq!(at(&[0]), (0x80, path.leaf.der()));
    assert_eq!(at(&[1]).0, 0xa1);
    assert_eq!(at(&[1, 0]), (0x04, path.authorities[0].der()));
    assert_eq!(at(&[1, 1]), (0x04, path.authorities[1].der()));
}

#[test]
fn the_embedded_form_is_what_the_kotlin_library_writes() {
    assert_eq!(path_with(3).encode(PathForm::Embedded), vector("kotlin/certification-path.der"));
}

#[test]
fn the_two_forms_cannot_be_mixed() {
    let [wrapped, embedded] = FORMS.map(|form| path_with(1).encode(form));
    for (leaf, list) in [(&wrapped, &embedded), (&embedded, &wrapped)] {
        let mixed = CertificationPath::decode(&replace(leaf, &[1], part(list, &[1]).raw));
        assert_eq!(mixed, Err(Malformed::Field("the list of authorities")));
    }
}

#[test]
fn a_path_has_at_most_16_authorities() {
    for form in FORMS {
        let result = CertificationPath::decode(&path_with(17).encode(form));
        assert!(matches!(result, Err(Malformed::OverLimit { limit: 16, .. })));
    }
}

#[test]
fn a_certificate_or_path_that_is_cut_short_or_extended_is_malformed() {
    let refuses_all_but = |whole: &[u8], decodes: fn(&[u8]) -> bool| {
        let extended = [whole, &[0]].concat();
        for length in 0..=extended.len() {
            assert_eq!(decodes(&extended[..length]), length == whole.len(), "{length} octets");
        }
    };
    refuses_all_but(kotlin("pda").der(), |bytes| Certificate::decode(bytes).is_ok());
    for form in FORMS {
        refuses_all_but(&path_with(1).encode(form), |b| CertificationPath::decode(b).is_ok());
    }
}

#[test]
fn no_octet_of_a_certificate_can_change_unnoticed() {
    let (pda, endpoint) = (kotlin("pda"), kotlin("endpoint"));
    assert!(find(&pda, &[], &[&endpoint]).is_ok());
    for index in 0..pda.der().len() {
        let mut bytes = pda.der().to_vec();
        bytes[index] ^= 1;
        let changed = Certificate::decode(&bytes);
        assert!(!changed.is_ok_and(|it| find(&it, &[], &[&endpoint]).is_ok()), "octet {index}");
    }
}

proptest! {
    #![proptest_config(seeded(1024))]

    #[test]
    fn a_mutated_path_is_refused_or_round_trips(
        bytes in prop::strategy::Union::new(FORMS.map(|form| mutated(path_with(1).encode(form)))),
    ) {
        if let Ok(path) = CertificationPath::decode(&bytes) {
            for form in FORMS {
                prop_assert_eq!(&CertificationPath::decode(&path.encode(form)).unwrap(), &path);
            }
        }
    }
}
