//! Reading certificates and keys from files: DER, or PEM however it was saved, pasted or joined.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::Zeroizing;

use super::certificate::Parts;
use crate::asn1::{Fields, tag};
use crate::text_file;

/// How a certificate in DER starts. No UTF-8 text holds these two bytes.
const LONG_SEQUENCE: &[u8] = &[tag::SEQUENCE, 0x82];
const MAX_DER_AMID_PEM: usize = 16;

/// Why a certificate or key file cannot be used. Each message is written to follow the file's name.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FileFault {
    #[error("it holds no certificate, in PEM or DER")]
    NoCertificate,
    #[error("it holds no private key, in PEM or DER")]
    NoKey,
    #[error("it holds a private key, and no certificate")]
    KeyInstead,
    #[error("it holds a certificate, and no private key")]
    CertificateInstead,
    #[error("it holds a request for a certificate, and not the certificate itself")]
    Request,
    #[error("it is a PKCS#7 or PKCS#12 bundle; unpack it with `openssl pkcs7` or `openssl pkcs12`")]
    Bundle,
    #[error("its key is encrypted; remove the passphrase with `openssl pkey`")]
    Encrypted,
    #[error("it is cut short")]
    CutShort,
    #[error("it is damaged: a certificate or key in it cannot be read")]
    Damaged,
    #[error(
        "its key is damaged, or of a kind that cannot be used; RSA of 2048, 3072 or 4096 bits, \
        P-256, P-384 and Ed25519 can, in the form that `openssl genpkey` gives them by default"
    )]
    UnusableKey,
    #[error("its key is not the one that the certificate is for")]
    OtherKey,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Certificate,
    Key,
    EncryptedKey,
    Request,
    Bundle,
}

/// One certificate, key or other object that was found in a file.
struct Item {
    kind: Kind,
    der: Zeroizing<Vec<u8>>,
}

/// Returns the certificates in `file`, in the order in which they appear.
pub(super) fn read_certificates(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, FileFault> {
    let items = items_in(file)?;
    let certificates = items.iter().filter(|item| item.kind == Kind::Certificate);
    let certificates: Vec<_> = certificates.map(|item| item.der.to_vec().into()).collect();
    match items.first().map(|item| item.kind) {
        _ if !certificates.is_empty() => Ok(certificates),
        Some(Kind::Key | Kind::EncryptedKey) => Err(FileFault::KeyInstead),
        Some(Kind::Request) => Err(FileFault::Request),
        Some(Kind::Bundle) => Err(FileFault::Bundle),
        Some(Kind::Certificate) | None => Err(FileFault::NoCertificate),
    }
}

/// Returns the private keys in `file`, of which there is at least one.
pub(super) fn read_keys(file: &[u8]) -> Result<Vec<PrivateKeyDer<'static>>, FileFault> {
    let items = items_in(file)?;
    let find = |kind| items.iter().find(|item| item.kind == kind);
    match find(Kind::Key) {
        Some(_) => (items.iter().filter(|item| item.kind == Kind::Key))
            .map(|key| PrivateKeyDer::try_from(key.der.to_vec()).or(Err(FileFault::Damaged)))
            .collect(),
        None if find(Kind::EncryptedKey).is_some() => Err(FileFault::Encrypted),
        None if find(Kind::Bundle).is_some() => Err(FileFault::Bundle),
        None if find(Kind::Certificate).is_some() => Err(FileFault::CertificateInstead),
        None => Err(FileFault::NoKey),
    }
}

/// Returns the certificates of the authorities in `file`. A system's bundle may hold some that are
/// whole but cannot be used, so one usable certificate is enough.
pub fn read_roots(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, FileFault> {
    let roots = read_certificates(file)?;
    let are_whole = roots.iter().all(|root| Fields::of_sequence(root, "a certificate").is_ok());
    let (usable, _) = RootCertStore::empty().add_parsable_certificates(roots.iter().cloned());
    (are_whole && usable > 0).then_some(roots).ok_or(FileFault::Damaged)
}

/// A file may have been joined from parts in different forms.
fn items_in(file: &[u8]) -> Result<Vec<Item>, FileFault> {
    // Without its zero bytes, UTF-16 reads as plain text wherever in the file it starts.
    let bytes: Zeroizing<Vec<u8>> =
        file.iter().copied().filter(|byte| *byte != 0).collect::<Vec<_>>().into();
    let text = Zeroizing::new(text_file::decode_bytewise(&bytes));
    // A BEGIN marker is recognised anywhere in a line, since `cat` can join two files without a
    // line break between them.
    let blocks = text.split("-----BEGIN ").skip(1).map(pem_item);
    let mut items = blocks.filter_map(Result::transpose).collect::<Result<Vec<_>, _>>()?;
    if items.is_empty() {
        return der_items(file);
    }
    let starts = (0..file.len()).filter(|start| file[*start..].starts_with(LONG_SEQUENCE));
    let objects = starts.filter_map(|start| Fields(&file[start..]).any("an item").ok());
    let certificates =
        objects.filter(|object| Parts::of(object.raw).is_ok()).take(MAX_DER_AMID_PEM);
    items.extend(
        certificates.map(|der| Item { kind: Kind::Certificate, der: der.raw.to_vec().into() }),
    );
    Ok(items)
}

/// Reads one PEM block, starting after its `BEGIN`. Returns `None` for a block of no interest, such
/// as a curve's name.
fn pem_item(block: &str) -> Result<Option<Item>, FileFault> {
    let (label, rest) = block.split_once("-----").ok_or(FileFault::CutShort)?;
    let (body, _) = rest.split_once("-----END ").ok_or(FileFault::CutShort)?;
    let kind = match label {
        "CERTIFICATE" | "X509 CERTIFICATE" | "TRUSTED CERTIFICATE" => Kind::Certificate,
        "CERTIFICATE REQUEST" | "NEW CERTIFICATE REQUEST" => Kind::Request,
        "PKCS7" => Kind::Bundle,
        _ if label.starts_with("ENCRYPTED") || body.contains(",ENCRYPTED") => {
            return Ok(Some(Item { kind: Kind::EncryptedKey, der: Zeroizing::default() }));
        }
        "PRIVATE KEY" | "RSA PRIVATE KEY" | "EC PRIVATE KEY" => Kind::Key,
        _ => return Ok(None),
    };
    let digits = Zeroizing::new(body.replace(text_file::is_blank, ""));
    let mut der = BASE64.decode(&*digits).or(Err(FileFault::Damaged))?;
    // OpenSSL puts its own notes on trust after such a certificate.
    if label.starts_with("TRUSTED") {
        der.truncate(Fields(&der).any("a certificate").or(Err(FileFault::Damaged))?.raw.len());
    }
    Ok(Some(Item { kind, der: der.into() }))
}

/// Reads a file of DER objects. DER has no labels, so each object is recognised by its first
/// fields.
fn der_items(file: &[u8]) -> Result<Vec<Item>, FileFault> {
    let (mut rest, mut items) = (Fields(file), Vec::new());
    while let Ok(element) = rest.required(tag::SEQUENCE, "an item") {
        let mut fields = element.fields();
        let mut next = || fields.any("a field").map_or((0, &[][..]), |one| (one.tag, one.content));
        let kind = match [next(), next()] {
            _ if Parts::of(element.raw).is_ok() => Kind::Certificate,
            [(tag::INTEGER, [0 | 1]), _] => Kind::Key,
            [(tag::INTEGER, [3]) | (tag::OID, _), _] => Kind::Bundle,
            [(tag::SEQUENCE, _), (tag::OCTET_STRING, _)] => Kind::EncryptedKey,
            [(tag::SEQUENCE, [tag::INTEGER, 1, 0, ..]), _] => Kind::Request,
            _ => return Err(FileFault::Damaged),
        };
        items.push(Item { kind, der: element.raw.to_vec().into() });
    }
    if rest.0.starts_with(LONG_SEQUENCE) {
        return Err(FileFault::CutShort);
    }
    let is_whole = items.is_empty() || rest.0.trim_ascii().is_empty();
    is_whole.then_some(items).ok_or(FileFault::Damaged)
}
