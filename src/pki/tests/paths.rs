//! Finding a path to a trusted certificate.

use proptest::prelude::*;

use super::*;

/// The length of the path on which `leaf` is an authorization from `key(recipient)`.
fn authorize(leaf: &Certificate, recipient: usize, chain: &Chain) -> Result<usize, Invalid> {
    let (trusted, intermediates) = (std::slice::from_ref(&chain.root), &chain.authorities());
    let search =
        PathSearch { trusted, intermediates, signatures: &SignatureCache::default(), now: NOW };
    search.find_authorization(leaf, key(recipient).id()).map(|path| path.certificates().len())
}

fn forged(certificate: &Certificate) -> Certificate {
    Certificate::decode(&signed_certificate(body(certificate), key(3))).unwrap()
}

#[test]
fn a_pda_path_runs_through_the_endpoint_and_both_gateways() {
    let Chain { root, gateway, endpoint, pda } = Chain::issued_at(NOW);
    let path = find(&pda, &[&endpoint, &gateway], &[&root]);
    assert_eq!(path, Ok(vec![pda, endpoint, gateway, root]));
}

#[test]
fn a_path_stops_at_the_first_trusted_certificate() {
    let Chain { root, gateway, endpoint, pda } = Chain::issued_at(NOW);
    let path = find(&pda, &[&endpoint, &gateway, &root], &[&root, &gateway]);
    assert_eq!(path, Ok(vec![pda, endpoint, gateway]));
}

#[test]
fn a_search_among_known_links_gives_up_at_a_new_one() {
    let (chain, signatures) = (Chain::issued_at(NOW), SignatureCache::default());
    let (trusted, intermediates) = (std::slice::from_ref(&chain.root), &chain.authorities());
    let find = |signatures: &SignatureCache, leaf| {
        PathSearch { trusted, intermediates, signatures, now: NOW }.find(leaf).map(drop)
    };
    assert_eq!(find(&signatures, &chain.endpoint), Ok(()));
    assert_eq!(find(&signatures.known_only(), &chain.endpoint), Ok(()));
    assert_eq!(find(&signatures.known_only(), &chain.pda), Err(Invalid::TooMuchWork));
}

#[test]
fn a_missing_intermediate_leaves_no_path() {
    let Chain { root, endpoint, pda, .. } = &Chain::issued_at(NOW);
    assert_eq!(find(pda, &[endpoint], &[root]), Err(Invalid::NoPath));
}

#[test]
fn a_root_is_not_trusted_for_being_supplied() {
    let Chain { root, gateway, endpoint, pda } = &Chain::issued_at(NOW);
    let stranger = &issue(SelfIssuedGateway, 4, None, NOW);
    assert_eq!(find(pda, &[endpoint, gateway, root], &[stranger]), Err(Invalid::NoPath));
    assert_eq!(find(root, &[root], &[]), Err(Invalid::NoPath));
}

#[test]
fn every_link_must_be_signed_by_its_issuer() {
    let Chain { root, gateway, endpoint, pda } = &Chain::issued_at(NOW);
    let bad = Err(Invalid::BadSignature);
    assert_eq!(find(&forged(pda), &[endpoint, gateway], &[root]), bad);
    assert_eq!(find(pda, &[&forged(endpoint), gateway], &[root]), bad);
    assert_eq!(find(pda, &[endpoint, &forged(gateway)], &[root]), bad);
}

#[test]
fn an_authorization_must_come_from_the_recipient_itself() {
    let chain = Chain::issued_at(NOW);
    assert_eq!(authorize(&chain.pda, 2, &chain), Ok(4));
    for other in [0, 1, 3] {
        assert_eq!(authorize(&chain.pda, other, &chain), Err(Invalid::NotIssuedByRecipient));
    }
}

#[test]
fn a_trusted_certificate_is_no_authorization() {
    let chain = Chain::issued_at(NOW);
    assert_eq!(authorize(&chain.root, 2, &chain), Err(Invalid::NotIssuedByRecipient));
}

#[test]
fn borrowing_the_recipients_name_and_key_identifier_authorizes_nothing() {
    let mut chain = Chain::issued_at(NOW);
    let other_key = key(3).public().spki();
    chain.endpoint = altered(&chain.endpoint, 1, &[SUBJECT + 1], other_key).unwrap();
    assert_eq!(authorize(&forged(&chain.pda), 2, &chain), Err(Invalid::NotIssuedByRecipient));
}

#[test]
fn an_endpoint_can_authorize_itself() {
    let chain = Chain::issued_at(NOW);
    let own = issue(DeliveryAuthorization(None), 2, Some(&chain.endpoint), NOW);
    assert_eq!(authorize(&own, 2, &chain), Ok(4));
}

#[test]
fn a_cda_leads_to_the_private_gateways_self_issued_certificate() {
    let own = issue(SelfIssuedGateway, 1, None, NOW);
    let cda = issue(DeliveryAuthorization(None), 0, Some(&own), NOW);
    assert_eq!(find(&cda, &[], &[&own]), Ok(vec![cda, own]));
}

#[test]
fn an_issuer_must_be_a_certificate_authority() {
    let Chain { gateway, endpoint, pda, .. } = &Chain::issued_at(NOW);
    let endpoint = &with_constraints(endpoint, 1, false, Some(0));
    assert_eq!(find(pda, &[endpoint], &[gateway]), Err(Invalid::IssuerNotCa));
    assert_eq!(find(pda, &[], &[endpoint]), Err(Invalid::IssuerNotCa));
}

#[test]
fn an_issuers_path_length_limits_the_authorities_below_it() {
    let Chain { root, gateway, endpoint, pda } = &Chain::issued_at(NOW);
    let short_gateway = &with_constraints(gateway, 0, true, Some(0));
    assert!(find(endpoint, &[short_gateway], &[root]).is_ok());
    assert_eq!(find(pda, &[endpoint, short_gateway], &[root]), Err(Invalid::PathTooLong));
    let short_root = &with_constraints(root, 0, true, Some(1));
    assert_eq!(find(pda, &[endpoint, gateway], &[short_root]), Err(Invalid::PathTooLong));
}

#[test]
fn a_leaf_may_have_any_basic_constraints() {
    let chain = Chain::issued_at(NOW);
    for (ca, path_len) in [(true, Some(0)), (true, Some(9)), (true, None), (false, None)] {
        assert_eq!(authorize(&with_constraints(&chain.pda, 2, ca, path_len), 2, &chain), Ok(4));
    }
}

#[test]
fn a_path_has_at_most_four_certificates_even_if_no_issuer_limits_it() {
    let Chain { root, gateway, endpoint, pda } = &Chain::issued_at(NOW);
    let [root, gateway, endpoint, fourth] = &[(root, 0), (gateway, 0), (endpoint, 1), (pda, 2)]
        .map(|(certificate, issuer)| with_constraints(certificate, issuer, true, None));
    let fifth = &issue(Endpoint, 4, Some(fourth), NOW);
    assert!(find(fifth, &[fourth, endpoint], &[gateway]).is_ok());
    assert_eq!(find(fifth, &[fourth, endpoint, gateway], &[root]), Err(Invalid::PathTooLong));
}

#[test]
fn an_unknown_critical_extension_anywhere_spoils_the_path() {
    let Chain { gateway, endpoint, pda, .. } = &Chain::issued_at(NOW);
    let critical = extension(UNKNOWN, true, NULL);
    let spoilt = |it, issuer| with_extension(it, issuer, UNKNOWN, &critical).unwrap();
    let fault = Err(Invalid::Profile("has an unknown critical extension"));
    assert_eq!(find(&spoilt(pda, 2), &[endpoint], &[gateway]), fault);
    assert_eq!(find(pda, &[&spoilt(endpoint, 1)], &[gateway]), fault);
    assert_eq!(find(pda, &[endpoint], &[&spoilt(gateway, 0)]), fault);
}

#[test]
fn authorities_that_issued_each_other_do_not_trap_the_search() {
    let Chain { root, gateway, endpoint, .. } = &Chain::issued_at(NOW);
    let back = &issue(SelfIssuedGateway, 0, Some(gateway), NOW);
    assert_eq!(find(endpoint, &[gateway, back, root], &[]), Err(Invalid::NoPath));
}

#[test]
fn a_search_gives_up_after_32_attempts() {
    let Chain { gateway, endpoint, pda, .. } = &Chain::issued_at(NOW);
    let decoy = &with_constraints(endpoint, 1, false, None);
    let behind = |decoys| find(pda, &[vec![decoy; decoys], vec![endpoint]].concat(), &[gateway]);
    assert!(behind(30).is_ok());
    assert_eq!(behind(31), Err(Invalid::TooMuchWork));
}

#[test]
fn a_remembered_link_excuses_no_other_check() {
    let Chain { root, gateway, .. } = Chain::issued_at(NOW);
    let (end, signatures) = (gateway.period().not_after, &SignatureCache::default());
    let search = PathSearch { trusted: &[root], intermediates: &[], signatures, now: NOW };
    assert!(search.find(&gateway).is_ok());

    let later = PathSearch { now: end + DAY, ..search };
    assert_eq!(later.find(&gateway).unwrap_err(), Invalid::Expired(end));
    assert_eq!(PathSearch { trusted: &[], ..search }.find(&gateway).unwrap_err(), Invalid::NoPath);
    assert_eq!(gateway.verify_signature(key(1).public(), signatures), Err(Invalid::BadSignature));
    let forgery = forged(&gateway);
    for _ in 0..2 {
        assert_eq!(search.find(&forgery).unwrap_err(), Invalid::BadSignature);
    }
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn the_path_is_found_in_any_order_and_among_useless_certificates(
        order in Just([0, 1, 2, 3, 4, 5, 6]).prop_shuffle(),
    ) {
        let Chain { root, gateway, endpoint, pda } = Chain::issued_at(NOW);
        let old = Chain::issued_at(NOW - 200 * DAY);
        let self_issued = issue(Endpoint, 2, None, NOW);
        let pool = [&root, &gateway, &endpoint, &pda, &old.endpoint, &old.gateway, &self_issued];
        let path = find(&pda, &order.map(|index| pool[index]), &[&root]);
        prop_assert_eq!(path, Ok(vec![pda, endpoint, gateway, root]));
    }
}
