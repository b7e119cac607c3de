//! RS-001's post-deserialisation rules.

use super::*;

fn verify_dated(created_at: Timestamp, ttl: u32) -> Result<(), InvalidMessage> {
    verify(&parcel(&Header { created_at, ttl, ..header() })).map(drop)
}

/// A parcel that carries no certificate but its sender's.
fn sent_by(signer: Signer<'_>, header: &Header) -> Vec<u8> {
    Ramf::encode(MessageKind::PARCEL, header, b"", signer, &[]).unwrap()
}

/// The length of the path from the sender to `trusted`.
fn authorize(bytes: &[u8], trusted: &Certificate) -> Result<usize, Invalid> {
    let signatures = SignatureCache::default();
    let path =
        verify(bytes).unwrap().authorize(trusting(std::slice::from_ref(trusted), &signatures));
    path.map(|path| path.certificates().len())
}

#[test]
fn a_message_may_be_dated_at_most_two_hours_ahead() {
    assert_eq!(verify_dated(NOW + 2 * HOUR, 0), Ok(()));
    let date = NOW + 2 * HOUR + SECOND;
    assert_eq!(verify_dated(date, 0), Err(InvalidMessage::FromTheFuture(date)));
}

#[test]
fn a_message_is_accepted_until_two_hours_after_its_ttl_ends() {
    assert_eq!(verify_dated(NOW - 3 * HOUR, 3600), Ok(()));
    let end = NOW - 2 * HOUR - SECOND;
    assert_eq!(verify_dated(NOW - 3 * HOUR, 3599), Err(InvalidMessage::Expired(end)));
}

#[test]
fn a_message_may_be_dated_at_most_four_hours_before_its_senders_certificate() {
    let earliest = CHAIN.pda.period().not_before - 4 * HOUR;
    assert_eq!(verify_dated(earliest, MAX_TTL), Ok(()));
    assert_eq!(verify_dated(earliest - SECOND, MAX_TTL), Err(InvalidMessage::OutsideSenderPeriod));
}

#[test]
fn a_message_may_not_be_dated_after_its_senders_certificate() {
    let sender = issue(CertificateKind::Endpoint, 2, None, NOW + 3 * HOUR - 180 * DAY);
    assert_eq!(sender.period().not_after, NOW);
    let dated = |created_at| verify(&sent_by(signer(&sender), &Header { created_at, ..header() }));
    assert!(dated(NOW).is_ok());
    assert_eq!(dated(NOW + SECOND).unwrap_err(), InvalidMessage::OutsideSenderPeriod);
}

#[test]
fn the_senders_certificate_must_still_be_valid() {
    let sender = issue(CertificateKind::Endpoint, 2, None, NOW - 181 * DAY);
    let header = Header { created_at: NOW - 2 * DAY, ttl: MAX_TTL, ..header() };
    let error = verify(&sent_by(signer(&sender), &header)).unwrap_err();
    assert_eq!(error, Invalid::Expired(sender.period().not_after).into());
}

#[test]
fn the_signature_must_be_by_the_senders_key() {
    let bytes = sent_by(Signer { key: key(0), certificate: &CHAIN.pda }, &header());
    assert_eq!(verify(&bytes).unwrap_err(), Invalid::BadSignature.into());
    let error = VerifiedParcel::verify(bytes.into(), NOW, &SignatureCache::default()).err();
    assert_eq!(error, Some(ParcelError::Invalid(Invalid::BadSignature.into())));
}

#[test]
fn the_signature_must_cover_the_fields() {
    let other = asn1::element(tag::OCTET_STRING, &[&fields()]);
    let bytes = with_cms(|cms| replace(cms, CONTENT, &other));
    assert_eq!(verify(&bytes).unwrap_err(), Invalid::BadSignature.into());
}

#[test]
fn a_self_issued_sender_is_valid_but_not_authorized() {
    let bytes = sent_by(signer(&issue(CertificateKind::Endpoint, 3, None, NOW)), &header());
    assert_eq!(verify(&bytes).unwrap().sender().subject(), key(3).id());
    assert_eq!(authorize(&bytes, &CHAIN.endpoint), Err(Invalid::NotIssuedByRecipient));
}

#[test]
fn a_message_is_authorized_under_any_certificate_on_its_path() {
    let bytes = parcel(&header());
    assert_eq!(CHAIN.authorities().map(|it| authorize(&bytes, &it)), [Ok(2), Ok(3), Ok(4)]);
}

#[test]
fn the_recipient_must_have_issued_the_senders_certificate() {
    for recipient_id in [key(1).id().to_string(), key(3).id().to_string(), "nobody".into()] {
        let bytes = parcel(&Header { recipient_id, ..header() });
        assert_eq!(authorize(&bytes, &CHAIN.root), Err(Invalid::NotIssuedByRecipient));
    }
}

#[test]
fn a_recipient_has_only_one_spelling() {
    let bytes = parcel(&Header { recipient_id: header().recipient_id.to_uppercase(), ..header() });
    assert_eq!(authorize(&bytes, &CHAIN.root), Err(Invalid::NotIssuedByRecipient));
}

#[test]
fn the_recipient_must_lead_to_a_trusted_certificate() {
    let stranger = issue(CertificateKind::SelfIssuedGateway, 3, None, NOW);
    assert_eq!(authorize(&parcel(&header()), &stranger), Err(Invalid::NoPath));
}

#[test]
fn our_own_certificates_complete_a_path_that_the_message_does_not_carry() {
    let message = verify(&sent_by(signer(&CHAIN.pda), &header())).unwrap();
    let (signatures, intermediates) = (SignatureCache::default(), &CHAIN.authorities());
    let search = trusting(&intermediates[2..], &signatures);
    assert_eq!(message.authorize(search).unwrap_err(), Invalid::NotIssuedByRecipient);
    let path = message.authorize(PathSearch { intermediates, ..search }).unwrap();
    assert_eq!(path.certificates()[1..], intermediates[..]);
}

#[test]
fn a_carried_certificate_that_is_not_on_the_path_is_ignored() {
    let expired = Chain::issued_at(NOW - 200 * DAY).gateway;
    let bytes = with_cms(|cms| append(cms, CERTIFICATES, expired.der()));
    assert_eq!(authorize(&bytes, &CHAIN.root), Ok(4));
}
