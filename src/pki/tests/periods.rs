//! Validity periods, against our clock and against an issuer's.

use super::*;

fn check_period(start: Timestamp, end: Timestamp) -> Result<(), Invalid> {
    check(&with_period(&Chain::issued_at(NOW).pda, 2, start, end))
}

#[test]
fn a_certificate_is_accepted_until_two_hours_after_its_end() {
    assert_eq!(check_period(NOW - DAY, NOW - 2 * HOUR), Ok(()));
    let end = NOW - 2 * HOUR - SECOND;
    assert_eq!(check_period(NOW - DAY, end), Err(Invalid::Expired(end)));
}

#[test]
fn a_certificate_is_accepted_from_two_hours_before_its_start() {
    assert_eq!(check_period(NOW + 2 * HOUR, NOW + DAY), Ok(()));
    let start = NOW + 2 * HOUR + SECOND;
    assert_eq!(check_period(start, NOW + DAY), Err(Invalid::NotYetValid(start)));
}

#[test]
fn a_certificate_may_not_end_before_it_starts() {
    assert_eq!(check_period(NOW, NOW), Ok(()));
    assert_eq!(check_period(NOW, NOW - SECOND), Err(Invalid::Profile("ends before it starts")));
}

#[test]
fn a_foreign_certificate_lasts_at_most_185_days() {
    assert_eq!(check_period(NOW, NOW + 185 * DAY), Ok(()));
    assert_eq!(check_period(NOW, NOW + 185 * DAY + SECOND), Err(Invalid::ValidForTooLong));
}

#[test]
fn only_a_trusted_issuer_may_last_longer() {
    let Chain { root, gateway, endpoint, .. } = &Chain::issued_at(NOW);
    let root = &with_period(root, 0, NOW - DAY, NOW + 359 * DAY);
    let gateway = &with_period(gateway, 0, NOW - DAY, NOW + 200 * DAY);
    assert!(find(root, &[], &[root]).is_ok());
    assert!(find(endpoint, &[], &[gateway]).is_ok());
    assert_eq!(find(endpoint, &[gateway], &[root]), Err(Invalid::ValidForTooLong));
}

#[test]
fn trust_does_not_outlast_the_trusted_certificate() {
    let Chain { root, gateway, .. } = &Chain::issued_at(NOW);
    let end = NOW - DRIFT - SECOND;
    let root = &with_period(root, 0, NOW - DAY, end);
    assert_eq!(find(root, &[], &[root]), Err(Invalid::Expired(end)));
    assert_eq!(find(gateway, &[], &[root]), Err(Invalid::Expired(end)));
}

#[test]
fn a_certificate_may_not_outlive_its_issuer() {
    let Chain { gateway, endpoint, pda, .. } = &Chain::issued_at(NOW);
    let ending = |end| with_period(pda, 2, NOW, end);
    let end = endpoint.period().not_after;
    assert!(find(&ending(end), &[endpoint], &[gateway]).is_ok());
    let late = &ending(end + SECOND);
    assert_eq!(find(late, &[endpoint], &[gateway]), Err(Invalid::OutsideIssuerPeriod));
    assert_eq!(find(late, &[], &[endpoint]), Err(Invalid::OutsideIssuerPeriod));
}

#[test]
fn a_certificate_may_start_at_most_four_hours_before_its_issuer() {
    let Chain { gateway, endpoint, pda, .. } = &Chain::issued_at(NOW);
    let starting = |start| find(&with_period(pda, 2, start, NOW), &[endpoint], &[gateway]);
    let earliest = endpoint.period().not_before - 4 * HOUR;
    assert!(starting(earliest).is_ok());
    assert_eq!(starting(earliest - SECOND), Err(Invalid::OutsideIssuerPeriod));
}

#[test]
fn a_renewed_trusted_issuer_vouches_for_what_its_key_issued_before() {
    let (old, renewed) = (Chain::issued_at(NOW - 100 * DAY), Chain::issued_at(NOW).gateway);
    let expected = Ok(vec![old.pda.clone(), old.endpoint.clone(), renewed.clone()]);
    assert_eq!(find(&old.pda, &[&old.endpoint], &[&renewed]), expected);
    assert_eq!(find(&old.pda, &[&old.gateway, &old.endpoint], &[&renewed]), expected);
}

#[test]
fn every_trusted_certificate_of_a_key_is_tried() {
    let Chain { gateway, endpoint, .. } = &Chain::issued_at(NOW);
    let expired = &Chain::issued_at(NOW - 200 * DAY).gateway;
    let shorter = &Chain::issued_at(NOW - 100 * DAY).gateway;
    let path = find(endpoint, &[], &[expired, shorter, gateway]);
    assert_eq!(path, Ok(vec![endpoint.clone(), gateway.clone()]));
}
