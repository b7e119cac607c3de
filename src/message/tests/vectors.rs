//! The files in `tests/vectors`, which other software encoded.

use serde_json::{Value, json};

use super::*;
use crate::pki::{CertificationPath, NodeId, PrivateKey, SessionKeyPair};

/// A file from the Kotlin library, with its entry in the manifest.
struct Sample {
    name: String,
    bytes: Vec<u8>,
    entry: Value,
}

fn kotlin(name: &Value) -> Vec<u8> {
    vector(&format!("kotlin/{}", name.as_str().unwrap()))
}

fn samples(kind: &str) -> Vec<Sample> {
    let manifest: Value = serde_json::from_slice(&vector("kotlin/manifest.json")).unwrap();
    let files = manifest["files"].as_object().unwrap().clone().into_iter();
    let samples: Vec<_> = (files.filter(|(_, entry)| entry["kind"] == kind))
        .map(|(name, entry)| Sample { bytes: kotlin(&json!(name)), name, entry })
        .collect();
    assert!(!samples.is_empty(), "the manifest has no {kind}");
    samples
}

impl Sample {
    fn input(&self, name: &str) -> &Value {
        &self.entry["inputs"][name]
    }

    fn certificates(&self, input: &str) -> Vec<Certificate> {
        let names = self.input(input).as_array().unwrap();
        names.iter().map(|name| Certificate::decode(&kotlin(name)).unwrap()).collect()
    }

    /// Compares each field of `found` with what the manifest expects.
    fn matches(&self, found: Value) {
        for (field, value) in found.as_object().unwrap() {
            assert_eq!(Some(value), self.entry["expected"].get(field), "{field} of {}", self.name);
        }
    }

    /// Verifies a detached signature and its signer's path, and gives the signer.
    fn signer_of(&self, signature: &[u8], purpose: Purpose, bytes: &[u8]) -> NodeId {
        let signature = DetachedSignature::decode(signature).unwrap();
        let signer = signature.signer().clone();
        trusting(&self.certificates("trusted"), &SignatureCache::default()).find(&signer).unwrap();
        signature.into_claim().unwrap().verify(purpose, bytes).unwrap();
        signer.subject()
    }
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(Hash::sha256([bytes]))
}

fn ids(certificates: &[Certificate]) -> Vec<NodeId> {
    certificates.iter().map(Certificate::subject).collect()
}

#[test]
fn kotlin_keys_give_the_same_ids() {
    for sample in samples("rsa_private_key_pkcs8") {
        sample.matches(json!({ "node_id": PrivateKey::from_pkcs8(&sample.bytes).unwrap().id() }));
    }
}

#[test]
fn kotlin_certificates_are_read_and_lead_to_their_roots() {
    for sample in samples("certificate") {
        let certificate = Certificate::decode(&sample.bytes).unwrap();
        let (trusted, intermediates) =
            (&sample.certificates("trusted"), &sample.certificates("intermediates"));
        let search =
            PathSearch { trusted, intermediates, signatures: &SignatureCache::default(), now: NOW };
        sample.matches(json!({
            "subject_id": certificate.subject(),
            "serial_hex": hex::encode(certificate.issuer_and_serial().1),
            "not_before": certificate.period().not_before,
            "not_after": certificate.period().not_after,
            "is_ca": certificate.is_ca(),
            "path_len": certificate.path_len(),
            "path_ids": ids(search.find(&certificate).unwrap().certificates()),
        }));
    }
}

#[test]
fn kotlin_parcels_cargoes_and_ccas_are_read_verified_and_authorized() {
    use MessageKind as Kind;
    for (name, kind) in [("parcel", Kind::PARCEL), ("cargo", Kind::CARGO), ("cca", Kind::CCA)] {
        for sample in samples(name) {
            let ramf = Ramf::decode(&sample.bytes).unwrap();
            let message = verify(&sample.bytes).unwrap();
            assert_eq!(ramf.kind, kind);
            sample.matches(json!({
                "recipient_id": ramf.header.recipient_id,
                "recipient_internet_address": ramf.header.internet_address,
                "message_id": ramf.header.message_id,
                "creation_time": ramf.header.created_at,
                "ttl": ramf.header.ttl,
                "expiry_time": ramf.header.expires_at(),
                "payload_size": ramf.payload(&message).len(),
                "payload_sha256": hex::encode(ramf.payload_sha256()),
                "sender_id": message.sender().subject(),
                "sender_certificate_sha256": sha256(message.sender().der()),
            }));
            for anchor in sample.certificates("trusted_any_of").chunks(1) {
                let path = message.authorize(trusting(anchor, &SignatureCache::default())).unwrap();
                assert_eq!(path.certificates().last(), anchor.last(), "{}", sample.name);
            }
        }
    }
}

#[test]
fn kotlin_cargoes_and_ccas_decrypt() {
    for sample in samples("cargo").into_iter().chain(samples("cca")) {
        let ramf = Ramf::decode(&sample.bytes).unwrap();
        let payload = ramf.payload(&ramf.verify(NOW, &SignatureCache::default()).unwrap());
        let key = kotlin(sample.input("recipient_session_key"));
        let envelope = Envelope::decode(&payload).unwrap();
        let plaintext = envelope.open(&SessionKeyPair::from_pkcs8(vec![], &key).unwrap()).unwrap();
        sample.matches(json!({
            "recipient_session_key_id_hex": hex::encode(envelope.recipient_key_id),
            "originator_key_id_hex": hex::encode(envelope.originator.id),
            "originator_public_key_spki_hex": hex::encode(envelope.originator.spki),
            "plaintext_sha256": sha256(&plaintext),
        }));
    }
}

#[test]
fn kotlin_message_sets_and_acknowledgements_are_read_and_written_alike() {
    for sample in samples("cargo_message_set") {
        let messages: Vec<_> = MessageSet::read(&sample.bytes).unwrap().collect();
        sample.matches(
            json!({ "message_sha256s": messages.iter().copied().map(sha256).collect::<Vec<_>>() }),
        );
        let mut set = MessageSet::new(usize::MAX);
        for message in messages {
            assert!(set.begin_message(message.len()));
            set.extend(message);
        }
        assert_eq!(set.finish(), sample.bytes);
    }
    for sample in samples("parcel_collection_ack") {
        let name = Acknowledgement::decode(&sample.bytes).unwrap();
        assert_eq!(name.encode(), sample.bytes);
        sample.matches(json!({ "sender_endpoint_id": name.sender, "parcel_id": name.message_id }));
    }
}

#[test]
fn kotlin_countersignatures_verify() {
    for sample in samples("parcel_delivery_countersignature") {
        let parcel = kotlin(sample.input("signed_file"));
        let signer = sample.signer_of(&sample.bytes, Purpose::ParcelDelivery, &parcel);
        sample.matches(json!({ "signer_id": signer }));
    }
}

#[test]
fn kotlin_authorizations_and_requests_verify() {
    for sample in samples("pnra") {
        let pnra = RegistrationAuthorization::decode(&sample.bytes).unwrap();
        let gateway = Certificate::decode(&kotlin(sample.input("gateway_certificate"))).unwrap();
        assert_eq!(pnra.verify(gateway.key()), Ok(()));
        let data = hex::encode(pnra.data);
        sample.matches(json!({ "expiry_time": pnra.expires_at, "gateway_data_hex": data }));
    }
    for sample in samples("pnrr") {
        let pnrr = RegistrationRequest::decode(&sample.bytes).unwrap();
        assert_eq!(pnrr.verify(), Ok(()));
        let digest = sha256(pnrr.authorization);
        sample.matches(json!({ "node_id": pnrr.key.id(), "pnra_sha256": digest }));
    }
}

#[test]
fn kotlin_registrations_are_read_and_written_alike() {
    for sample in samples("pnr") {
        let pnr = Registration::decode(&sample.bytes).unwrap();
        let session_key = pnr.session_key.as_ref();
        sample.matches(json!({
            "node_certificate_sha256": sha256(pnr.node_certificate.der()),
            "gateway_certificate_sha256": sha256(pnr.gateway_certificate.der()),
            "internet_address": pnr.internet_address,
            "session_key_id_hex": session_key.map(|key| hex::encode(&key.id)),
            "session_public_key_spki_hex": session_key.map(|key| hex::encode(&key.spki)),
        }));
        assert_eq!(pnr.encode(), sample.bytes);
    }
}

#[test]
fn kotlin_collection_messages_are_read_and_written_alike() {
    for sample in samples("handshake_challenge") {
        let challenge = Challenge::decode(&sample.bytes).unwrap();
        sample.matches(json!({ "nonce_hex": hex::encode(challenge.nonce) }));
        assert_eq!(challenge.encode(), sample.bytes);
    }
    for sample in samples("handshake_response") {
        let response = ChallengeResponse::decode(&sample.bytes).unwrap();
        let nonce = hex::decode(sample.input("nonce_hex").as_str().unwrap()).unwrap();
        let signers = (response.signatures.iter())
            .map(|signature| sample.signer_of(signature, Purpose::CollectionHandshake, &nonce));
        sample.matches(json!({ "signer_ids": signers.collect::<Vec<_>>() }));
        assert_eq!(response.encode(), sample.bytes);
    }
    for sample in samples("parcel_delivery") {
        let ParcelDelivery { id, parcel } = ParcelDelivery::decode(&sample.bytes).unwrap();
        sample.matches(json!({ "delivery_id": id, "parcel_sha256": sha256(parcel) }));
        assert_eq!([&ParcelDelivery::prefix(id, parcel.len()), parcel].concat(), sample.bytes);
    }
}

#[test]
fn kotlin_paths_are_read_alone_and_in_a_rotation_message() {
    let check = |sample: &Sample, bytes: &[u8]| {
        let CertificationPath { leaf, authorities } = CertificationPath::decode(bytes).unwrap();
        let digest = sha256(leaf.der());
        sample.matches(json!({ "leaf_sha256": digest, "authority_ids": ids(&authorities) }));
    };
    for sample in samples("certification_path") {
        check(&sample, &sample.bytes);
    }
    for sample in samples("certificate_rotation") {
        let (kind, path) = MessageKind::split(&sample.bytes).unwrap();
        assert_eq!(kind, MessageKind::CERTIFICATE_ROTATION);
        check(&sample, path);
    }
}

fn judge(case: &Value, now: Timestamp) -> Result<(), ParcelError> {
    let read = |name: &Value| vector(&format!("variants/{}", name.as_str().unwrap()));
    let names = case["trust"].as_array().unwrap().iter();
    let trusted: Vec<_> = names.map(|name| Certificate::decode(&read(name)).unwrap()).collect();
    let signatures = SignatureCache::default();
    let parcel = VerifiedParcel::verify(read(&case["file"]).into(), now, &signatures)?;
    let path = parcel.message().authorize(PathSearch { now, ..trusting(&trusted, &signatures) });
    path.map(drop).map_err(|error| ParcelError::Invalid(error.into()))
}

#[test]
fn each_encoding_variant_gets_its_verdict_for_the_right_reason() {
    let pki = |error: Invalid| Some(ParcelError::Invalid(error.into()));
    let reason = |file: &str| match file {
        "ep-not-ca.ramf" => pki(Invalid::IssuerNotCa),
        "unknown-critical-ext.ramf" => pki(Invalid::Profile("has an unknown critical extension")),
        "cmssig-sha1.ramf" => pki(Invalid::UnsupportedAlgorithm),
        "rsa1024-sender.ramf" => pki(Invalid::UnsupportedKey),
        "cmssig-salt-mismatch.ramf" => pki(Invalid::BadSignature),
        "child-outlives-and-predates-issuer.ramf" => pki(Invalid::OutsideIssuerPeriod),
        "id-65.ramf" => Some(Malformed::OverLimit { what: "the message id", limit: 64 }.into()),
        "created-before-sender-cert.ramf" => Some(InvalidMessage::OutsideSenderPeriod.into()),
        _ => None,
    };
    let list: Value = serde_json::from_slice(&vector("variants/cases.json")).unwrap();
    let now = list["at"].as_str().unwrap().parse().unwrap();
    for case in list["cases"].as_array().unwrap() {
        let verdict = judge(case, now);
        assert_eq!(case["valid"], verdict.is_ok(), "{case}: {verdict:?}");
        assert_eq!(verdict.err(), reason(case["file"].as_str().unwrap()), "{case}");
    }
}
