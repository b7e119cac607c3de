//! The rules that a certificate must meet by itself.

use super::*;

fn pda() -> Certificate {
    Chain::issued_at(NOW).pda
}

fn pda_with(id: Oid, critical: bool, value: &[u8]) -> Result<Certificate, Malformed> {
    with_extension(&pda(), 2, id, &extension(id, critical, value))
}

fn check_pda_without(id: Oid) -> Result<(), Invalid> {
    check(&with_extension(&pda(), 2, id, &[]).unwrap())
}

#[test]
fn a_certificate_must_be_version_3() {
    for version in [&[][..], &[0xa0, 3, 2, 1, 1], &[0xa0, 3, 2, 1, 3]] {
        let certificate = altered(&pda(), 2, &[VERSION], version).unwrap();
        assert_eq!(check(&certificate), Err(Invalid::Profile("is not X.509 version 3")));
    }
}

#[test]
fn the_id_comes_from_the_key_whatever_the_common_name_says() {
    let Chain { root, endpoint, pda, .. } = Chain::issued_at(NOW);
    let renamed = altered(&pda, 2, &[SUBJECT], part(body(&root), &[SUBJECT]).raw).unwrap();
    assert_eq!(renamed.subject(), key(3).id());
    assert!(find(&renamed, &[], &[&endpoint]).is_ok());
}

#[test]
fn basic_constraints_must_be_present_and_critical() {
    let fault = Err(Invalid::Profile("has no critical Basic Constraints"));
    assert_eq!(check_pda_without(oid::BASIC_CONSTRAINTS), fault);
    assert_eq!(check(&pda_with(oid::BASIC_CONSTRAINTS, false, &[0x30, 0]).unwrap()), fault);
    assert_eq!(check(&pda_with(oid::BASIC_CONSTRAINTS, true, &[0x30, 0]).unwrap()), Ok(()));
}

#[test]
fn a_subject_key_identifier_is_required() {
    let fault = Err(Invalid::Profile("has no Subject Key Identifier"));
    assert_eq!(check_pda_without(oid::SUBJECT_KEY_ID), fault);
}

#[test]
fn only_a_self_issued_certificate_may_lack_an_authority_key_identifier() {
    let fault = Err(Invalid::Profile("has no Authority Key Identifier"));
    assert_eq!(check_pda_without(oid::AUTHORITY_KEY_ID), fault);
    let root = with_extension(&Chain::issued_at(NOW).root, 0, oid::AUTHORITY_KEY_ID, &[]);
    assert_eq!(check(&root.unwrap()), Ok(()));
}

#[test]
fn an_unknown_extension_is_refused_only_if_critical() {
    assert_eq!(check(&pda_with(UNKNOWN, false, NULL).unwrap()), Ok(()));
    let fault = Err(Invalid::Profile("has an unknown critical extension"));
    assert_eq!(check(&pda_with(UNKNOWN, true, NULL).unwrap()), fault);
}

#[test]
fn an_unknown_extension_may_be_named_by_a_uuid() {
    let uuid = asn1::element(tag::OID, &[&[0x69, 0x83], &[0xff; 17], &[0x7f]]);
    let new = replace(&extension(UNKNOWN, false, NULL), &[0], &uuid);
    assert_eq!(check(&with_extension(&pda(), 2, UNKNOWN, &new).unwrap()), Ok(()));
}

#[test]
fn an_extension_may_not_be_repeated() {
    let twice = extension(UNKNOWN, false, NULL).repeat(2);
    let result = with_extension(&pda(), 2, UNKNOWN, &twice);
    assert_eq!(result, Err(Malformed::Field("a repeated extension")));
}

#[test]
fn a_certificate_has_at_most_16_extensions() {
    let with_extra = |count: u32| {
        let extra = (0..count).flat_map(|n| extension(UNKNOWN.push_arc(n).unwrap(), false, NULL));
        with_extension(&pda(), 2, UNKNOWN, &extra.collect::<Vec<_>>())
    };
    assert!(with_extra(13).is_ok());
    assert!(matches!(with_extra(14), Err(Malformed::OverLimit { limit: 16, .. })));
}

#[test]
fn an_extension_hides_no_data_after_its_value() {
    let rate_limit = Some(RateLimit { limit: 1, period: 1 });
    let certificate = issue(DeliveryAuthorization(rate_limit), 0, None, NOW);
    for index in 0..4 {
        let value = children(part(body(&certificate), &[EXTENSIONS, 0, index])).len() - 1;
        let body = append(body(&certificate), &[EXTENSIONS, 0, index, value], NULL);
        let result = Certificate::decode(&signed_certificate(&body, key(0)));
        assert_eq!(result, Err(Malformed::TrailingData), "extension {index}");
    }
}

#[test]
fn a_rate_limit_is_read_with_universal_or_implicit_tags() {
    for (first, second) in [(0x02, 0x02), (0x80, 0x81)] {
        let value = [0x30, 8, first, 1, 5, second, 3, 0x01, 0x51, 0x80];
        let certificate = pda_with(oid::PDA_RATE_LIMIT, false, &value).unwrap();
        assert_eq!(certificate.rate_limit(), Some(RateLimit { limit: 5, period: 86_400 }));
        assert_eq!(check(&certificate), Ok(()));
    }
    assert_eq!(pda().rate_limit(), None);
}

#[test]
fn a_rate_limit_is_written_as_a_non_critical_extension() {
    let kind = DeliveryAuthorization(Some(RateLimit { limit: 5, period: 60 }));
    let certificate = issue(kind, 0, None, NOW);
    let id = Oid::new_unwrap("1.3.6.1.4.1.58708.0.0.0");
    let expected = extension(id, false, &[0x30, 6, 2, 1, 5, 2, 1, 60]);
    assert_eq!(part(body(&certificate), &[EXTENSIONS, 0, 3]).raw, expected);
}

#[test]
fn an_unreadable_rate_limit_is_not_taken_for_no_limit() {
    let negative = [0x30, 6, 2, 1, 0xff, 2, 1, 1];
    let swapped = [0x30, 6, 0x81, 1, 1, 0x80, 1, 1];
    for value in [&negative[..], &swapped, &[0x30, 3, 2, 1, 1], NULL] {
        let result = pda_with(oid::PDA_RATE_LIMIT, false, value);
        assert_eq!(result, Err(Malformed::Field("the rate limit")), "{value:x?}");
    }
}

#[test]
fn a_self_issued_certificate_must_be_signed_by_its_own_key() {
    let root = Chain::issued_at(NOW).root;
    let forged = Certificate::decode(&signed_certificate(body(&root), key(1))).unwrap();
    assert_eq!(check(&forged), Err(Invalid::BadSignature));
}

#[test]
fn a_certificate_names_one_supported_algorithm_twice() {
    let other = asn1::encoded(&UNKNOWN);
    let outer = replace(pda().der(), &[1, 0], &other);
    assert_eq!(Certificate::decode(&outer), Err(Malformed::Field("a certificate's algorithm")));
    let both = Certificate::decode(&replace(&outer, &[0, 2, 0], &other)).unwrap();
    assert_eq!(check(&both), Err(Invalid::UnsupportedAlgorithm));
}

#[test]
fn a_padded_serial_number_is_verified_as_received() {
    let Chain { endpoint, pda, .. } = Chain::issued_at(NOW);
    let padded = altered(&pda, 2, &[SERIAL], &[tag::INTEGER, 2, 0, 1]).unwrap();
    assert!(find(&padded, &[], &[&endpoint]).is_ok());
}

#[test]
fn a_certificate_is_at_most_8_kib() {
    let padded = |count| pda_with(UNKNOWN, false, &vec![0; count]);
    let room = 1000 + 8192 - padded(1000).unwrap().der().len();
    assert_eq!(padded(room).unwrap().der().len(), 8192);
    assert!(matches!(padded(room + 1), Err(Malformed::OverLimit { limit: 8192, .. })));
}
