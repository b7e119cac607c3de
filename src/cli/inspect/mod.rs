//! The `inspect` command, which says what a file is and whether the gateway would accept it.
//!
//! This file decodes and verifies the message or certificate. `payload` looks inside an encrypted
//! payload, and `report` holds what is printed.

mod payload;
mod report;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use zeroize::Zeroizing;

use super::arguments::InspectArguments;
use super::{CommandError, Output};
use crate::clock::{Clock, SystemClock};
use crate::message::{MAX_MESSAGE_SIZE, Malformed, MessageKind, Ramf};
use crate::pki::{Certificate, CertificationPath, PathSearch, SessionKeyPair, SignatureCache};
use report::{FileDetails, InspectReport, MessageDetails, PayloadDetails};

pub(super) fn run(arguments: &InspectArguments, output: Output) -> Result<(), CommandError> {
    let mut trusted = Vec::new();
    for path in &arguments.trust {
        let certificates = read(path).and_then(|bytes| {
            certificates(&bytes)
                .map_err(|fault| format!("{} is not a certificate: {fault}", path.display()))
        });
        trusted.extend(certificates.map_err(CommandError::usage)?);
    }
    let session_key = arguments.session_key.as_deref().map(read_session_key);
    let session_key = session_key.transpose().map_err(CommandError::usage)?;
    let now = arguments.at.unwrap_or_else(|| SystemClock.now());
    let search = PathSearch {
        trusted: &trusted,
        intermediates: &[],
        signatures: &SignatureCache::default(),
        now,
    };
    let report = match read(&arguments.file) {
        Ok(bytes) => judge(&bytes, search, session_key.as_ref()),
        Err(problem) => InspectReport::new("unknown", None, Err(problem)),
    };
    output.report(&report, &report.text())?;
    if report.valid { Ok(()) } else { Err(CommandError::SILENT) }
}

/// Reads a file, but stops one octet beyond the largest message. That is enough for the decoders to
/// refuse a file that is too long.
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

/// Decodes one certificate in DER, or one or more in PEM.
fn certificates(bytes: &[u8]) -> Result<Vec<Certificate>, Malformed> {
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let blocks: Vec<_> = CertificateDer::pem_slice_iter(text).flatten().collect();
    if blocks.is_empty() {
        return Ok(vec![Certificate::decode(bytes)?]);
    }
    blocks.iter().map(|der| Certificate::decode(der)).collect()
}

/// Tries the file as a message, then as certificates, and then as a certification path.
fn judge(bytes: &[u8], search: PathSearch<'_>, key: Option<&SessionKeyPair>) -> InspectReport {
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
    InspectReport::new("unknown", None, Err(problem))
}

fn judge_message(
    kind: MessageKind,
    bytes: &[u8],
    search: PathSearch<'_>,
    key: Option<&SessionKeyPair>,
) -> InspectReport {
    let name = payload::name_of(kind);
    let message = match Ramf::decode(bytes) {
        Ok(message) => message,
        Err(fault) => return InspectReport::new(name, None, Err(format!("malformed: {fault}"))),
    };
    let header = &message.header;
    let mut details = MessageDetails {
        recipient_id: header.recipient_id.clone(),
        recipient_internet_address: header.internet_address.clone(),
        message_id: header.message_id.clone(),
        creation_time: header.created_at,
        ttl: header.ttl,
        sender_id: message.sender().subject(),
        payload_sha256: hex::encode(message.payload_sha256()),
        payload: PayloadDetails::default(),
    };
    let mut judge = || -> Result<(), Box<dyn std::error::Error>> {
        let verified = message.verify(search.now, search.signatures)?;
        if !search.trusted.is_empty() {
            verified.authorize(search)?;
        }
        payload::explain(kind, &message.payload(&verified), key, &mut details.payload)
    };
    let verdict = judge();
    InspectReport::new(name, Some(FileDetails::Message(Box::new(details))), verdict)
}

fn judge_certificate(
    kind: &'static str,
    certificate: &Certificate,
    search: PathSearch<'_>,
) -> InspectReport {
    let details = FileDetails::Certificate {
        subject_id: certificate.subject(),
        not_before: certificate.period().not_before,
        not_after: certificate.period().not_after,
        is_ca: certificate.is_ca(),
    };
    let verdict = match search.trusted {
        [] => certificate.check_alone(search.now, search.signatures),
        _ => search.find(certificate).map(drop),
    };
    InspectReport::new(kind, Some(details), verdict)
}
