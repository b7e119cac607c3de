//! `inspect`: what a file is, and whether the gateway would accept it.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use serde::Serialize;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::arguments::Inspect;
use super::output::labelled;
use super::{Failure, Output, payload};
use crate::clock::{Clock, SystemClock};
use crate::message::{MAX_MESSAGE_SIZE, Malformed, MessageKind, Ramf};
use crate::pki::{Certificate, CertificationPath, PathSearch, SessionKeyPair, SignatureCache};

pub(super) fn run(arguments: &Inspect, output: Output) -> Result<(), Failure> {
    let mut trusted = Vec::new();
    for path in &arguments.trust {
        let certificates = read(path).and_then(|bytes| {
            certificates(&bytes)
                .map_err(|fault| format!("{} is not a certificate: {fault}", path.display()))
        });
        trusted.extend(certificates.map_err(Failure::usage)?);
    }
    let session_key = arguments.session_key.as_deref().map(read_session_key);
    let session_key = session_key.transpose().map_err(Failure::usage)?;
    let now = arguments.at.unwrap_or_else(|| SystemClock.now());
    let search = PathSearch {
        trusted: &trusted,
        intermediates: &[],
        signatures: &SignatureCache::default(),
        now,
    };
    let report = match read(&arguments.file) {
        Ok(bytes) => judge(&bytes, search, session_key.as_ref()),
        Err(problem) => Report::new("unknown", Vec::new(), Err(problem)),
    };
    output.report(&report, &report.text())?;
    if report.is_valid { Ok(()) } else { Err(Failure::SILENT) }
}

/// Stops one octet beyond the limit, which is enough for the decoders to refuse it.
fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read = File::open(path)
        .and_then(|file| file.take(MAX_MESSAGE_SIZE as u64 + 1).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

fn read_session_key(path: &Path) -> Result<SessionKeyPair, String> {
    let bytes = Zeroizing::new(read(path)?);
    let from_pem = PrivatePkcs8KeyDer::from_pem_slice(&bytes).ok();
    let der = from_pem.as_ref().map_or(&**bytes, PrivatePkcs8KeyDer::secret_pkcs8_der);
    let problem = || format!("{} is not a P-256, P-384 or P-521 key in PKCS#8", path.display());
    SessionKeyPair::from_pkcs8(Vec::new(), der).ok_or_else(problem)
}

/// One in DER, or one or more in PEM.
fn certificates(bytes: &[u8]) -> Result<Vec<Certificate>, Malformed> {
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let blocks: Vec<_> = CertificateDer::pem_slice_iter(text).flatten().collect();
    if blocks.is_empty() {
        return Ok(vec![Certificate::decode(bytes)?]);
    }
    blocks.iter().map(|der| Certificate::decode(der)).collect()
}

fn judge(bytes: &[u8], search: PathSearch<'_>, key: Option<&SessionKeyPair>) -> Report {
    let signature_fault = match MessageKind::split(bytes) {
        Ok((kind, _)) => return judge_message(kind, bytes, search, key),
        Err(fault) => fault,
    };
    if let Ok([leaf, intermediates @ ..]) = certificates(bytes).as_deref() {
        return judge_certificate("certificate", leaf, PathSearch { intermediates, ..search });
    }
    if let Ok(CertificationPath { leaf, authorities }) = CertificationPath::decode(bytes) {
        return judge_certificate(
            "certification-path",
            &leaf,
            PathSearch { intermediates: &authorities, ..search },
        );
    }
    let problem = format!("it is not a certificate, and as an Awala message {signature_fault}");
    Report::new("unknown", Vec::new(), Err(problem))
}

fn judge_message(
    kind: MessageKind,
    bytes: &[u8],
    search: PathSearch<'_>,
    key: Option<&SessionKeyPair>,
) -> Report {
    let name = payload::name_of(kind);
    let message = match Ramf::decode(bytes) {
        Ok(message) => message,
        Err(fault) => return Report::new(name, Vec::new(), Err(format!("malformed: {fault}"))),
    };
    let header = &message.header;
    let mut details = vec![
        ("recipient_id", json!(header.recipient_id)),
        ("recipient_internet_address", json!(header.internet_address)),
        ("message_id", json!(header.message_id)),
        ("creation_time", json!(header.created_at)),
        ("ttl", json!(header.ttl)),
        ("sender_id", json!(message.sender().subject())),
        ("payload_sha256", json!(hex::encode(message.payload_sha256()))),
    ];
    let mut judge = || -> Result<(), Box<dyn std::error::Error>> {
        let verified = message.verify(search.now, search.signatures)?;
        if !search.trusted.is_empty() {
            verified.authorize(search)?;
        }
        payload::explain(kind, &message.payload(&verified), key, &mut details)
    };
    let verdict = judge();
    Report::new(name, details, verdict)
}

fn judge_certificate(
    kind: &'static str,
    certificate: &Certificate,
    search: PathSearch<'_>,
) -> Report {
    let details = vec![
        ("subject_id", json!(certificate.subject())),
        ("not_before", json!(certificate.period().not_before)),
        ("not_after", json!(certificate.period().not_after)),
        ("is_ca", json!(certificate.is_ca())),
    ];
    let verdict = match search.trusted {
        [] => certificate.check_alone(search.now, search.signatures),
        _ => search.find(certificate).map(drop),
    };
    Report::new(kind, details, verdict)
}

/// Its fields are printed in this order.
struct Report {
    is_valid: bool,
    fields: Vec<(&'static str, Value)>,
}

impl Report {
    fn new(
        kind: &str,
        details: Vec<(&'static str, Value)>,
        verdict: Result<(), impl Display>,
    ) -> Self {
        let is_valid = verdict.is_ok();
        let mut fields = vec![("kind", json!(kind)), ("valid", json!(is_valid))];
        fields.extend(verdict.err().map(|error| ("error", json!(error.to_string()))));
        fields.extend(details);
        Self { is_valid, fields }
    }

    fn text(&self) -> String {
        let row = |(name, value): &(&str, Value)| {
            let value = match value {
                Value::Null => "none".into(),
                Value::Bool(is_so) => if *is_so { "yes" } else { "no" }.into(),
                Value::String(text) => text.clone(),
                Value::Array(items) => payload::list_in_words(items),
                other => other.to_string(),
            };
            (name.replace('_', " "), value)
        };
        labelled(&self.fields.iter().map(row).collect::<Vec<_>>())
    }
}

impl Serialize for Report {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.fields.iter().map(|(name, value)| (name, value)))
    }
}
