//! The certificates that we issue.

use der::Decode;
use proptest::prelude::*;

use super::*;

fn try_issue(issuer: &Certificate, now: Timestamp) -> Result<Certificate, IssueError> {
    Issuer { key: key_of(issuer), certificate: Some(issuer) }.issue(Endpoint, key(2).public(), now)
}

#[test]
fn each_kind_gets_its_basic_constraints() {
    let Chain { root, gateway, endpoint, pda } = Chain::issued_at(NOW);
    let found = [root, gateway, endpoint, pda].map(|it| (it.is_ca(), it.path_len()));
    assert_eq!(found, [(true, Some(2)), (true, Some(1)), (true, Some(0)), (false, Some(0))]);
}

#[test]
fn each_kind_is_valid_under_its_issuer() {
    let Chain { root, gateway, endpoint, pda } = &Chain::issued_at(NOW);
    assert_eq!(check(root), Ok(()));
    for (child, issuer) in [(gateway, root), (endpoint, gateway), (pda, endpoint)] {
        assert_eq!(find(child, &[], &[issuer]), Ok(vec![child.clone(), issuer.clone()]));
    }
}

#[test]
fn what_we_issue_is_x509_version_3_in_der() {
    let Chain { root, gateway, endpoint, pda } = Chain::issued_at(NOW);
    for ours in [root, gateway, endpoint, pda] {
        let stock = x509_cert::Certificate::from_der(ours.der()).unwrap();
        assert_eq!(stock.tbs_certificate().version(), x509_cert::Version::V3);
        assert_eq!(asn1::encoded(&stock), ours.der());
    }
}

#[test]
fn names_hold_only_the_id_and_match_the_kotlin_library_byte_for_byte() {
    let (ours, theirs) = (Chain::issued_at(NOW).endpoint, vector("kotlin/endpoint.cert.der"));
    for field in [ISSUER, SUBJECT] {
        assert_eq!(part(ours.der(), &[0, field]).raw, part(&theirs, &[0, field]).raw);
    }
}

#[test]
fn the_issuer_name_is_copied_from_the_issuers_subject() {
    let gateway = Chain::issued_at(NOW).gateway;
    let gateway = altered(&gateway, 0, &[SUBJECT, 0, 0, 1], b"\x0c\x03odd").unwrap();
    let child = try_issue(&gateway, NOW).unwrap();
    assert_eq!(part(body(&child), &[ISSUER]).raw, part(body(&gateway), &[SUBJECT]).raw);
}

#[test]
fn both_key_identifiers_are_digests_of_the_keys() {
    let endpoint = Chain::issued_at(NOW).endpoint;
    assert_eq!(endpoint.subject_key_id().unwrap(), key(2).id().0);
    assert_eq!(endpoint.0.extensions.authority_key_id.as_ref().unwrap().as_bytes(), key(1).id().0);
}

#[test]
fn serial_numbers_are_positive_minimal_and_distinct() {
    let mut seen = std::collections::HashSet::new();
    for _ in 0..32 {
        let serial = issue(SelfIssuedGateway, 0, None, NOW).issuer_and_serial().1.to_vec();
        assert!((1..0x80).contains(&serial[0]), "{serial:x?}");
        assert!(seen.insert(serial));
    }
}

#[test]
fn a_certificate_is_backdated_by_three_hours_inside_its_180_days() {
    let period = issue(SelfIssuedGateway, 0, None, NOW).period();
    assert_eq!((period.not_before, period.length()), (NOW - 3 * HOUR, 180 * DAY));
    assert_eq!(period.half_life(), NOW - 3 * HOUR + 90 * DAY);
}

#[test]
fn a_certificate_never_starts_before_its_issuer_or_ends_after_it() {
    let issuer = with_period(&Chain::issued_at(NOW).gateway, 0, NOW - HOUR, NOW + DAY);
    assert_eq!(try_issue(&issuer, NOW).unwrap().period(), issuer.period());
}

#[test]
fn an_expired_issuer_issues_nothing() {
    let gateway = Chain::issued_at(NOW).gateway;
    let end = gateway.period().not_after;
    assert!(try_issue(&gateway, end).is_ok());
    let error = try_issue(&gateway, end + SECOND).unwrap_err();
    assert!(matches!(error, IssueError::Invalid(Invalid::Expired(at)) if at == end));
}

#[test]
fn a_delivery_authorization_issues_nothing() {
    let error = try_issue(&Chain::issued_at(NOW).pda, NOW).unwrap_err();
    assert!(matches!(error, IssueError::Invalid(Invalid::IssuerNotCa)));
}

#[test]
fn an_unsupported_key_gets_no_certificate() {
    let spki = replace(key(1).public().spki(), &[0, 0], &asn1::encoded(&UNKNOWN));
    let subject = PublicKey::from_spki(spki.into()).unwrap();
    let result = Issuer { key: key(0), certificate: None }.issue(Endpoint, &subject, NOW);
    assert!(matches!(result, Err(IssueError::Invalid(Invalid::UnsupportedKey))));
}

#[test]
fn dates_are_utc_time_until_2049_and_generalized_time_after() {
    let certificate = issue(SelfIssuedGateway, 0, None, "2049-12-01T00:00:00Z".parse().unwrap());
    let dates = children(part(body(&certificate), &[VALIDITY]));
    assert_eq!((dates[0].tag, dates[0].content), (0x17, &b"491130210000Z"[..]));
    assert_eq!((dates[1].tag, dates[1].content), (0x18, &b"20500529210000Z"[..]));
}

#[test]
fn a_clock_that_reads_1970_still_issues() {
    let now = Timestamp::from_unix(10);
    let period = issue(SelfIssuedGateway, 0, None, now).period();
    assert!(period.contains(now) && period.length() <= MAX_VALIDITY, "{period:?}");
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn whatever_is_issued_is_current_and_within_180_days_and_its_issuer(age in 0..350 * 24u32) {
        let start = NOW - age * HOUR;
        let root = with_period(&issue(SelfIssuedGateway, 0, None, NOW), 0, start, start + 360 * DAY);
        let child = issue(Gateway, 1, Some(&root), NOW);
        let period = child.period();
        prop_assert!(period.contains(NOW) && period.length() <= 180 * DAY);
        prop_assert!(root.period().contains(period.not_before));
        prop_assert!(root.period().contains(period.not_after));
        prop_assert!(find(&child, &[], &[&root]).is_ok());
    }

    #[test]
    fn a_rate_limit_round_trips(limit: u64, period: u64) {
        let rate_limit = Some(RateLimit { limit, period });
        let certificate = issue(DeliveryAuthorization(rate_limit), 0, None, NOW);
        prop_assert_eq!(certificate.rate_limit(), rate_limit);
    }
}
