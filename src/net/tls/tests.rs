//! Files in every form that people have, judged by real handshakes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::ServerName;

use super::files::FileFault;
use super::*;
use crate::asn1::{self, Fields, tag};

const HOST: &str = "relay.example";

struct Pair {
    der: Vec<u8>,
    key: KeyPair,
}

fn parameters(common_name: &str, names: &[&str], is_authority: bool) -> CertificateParams {
    let names: Vec<_> = names.iter().map(ToString::to_string).collect();
    let mut parameters = CertificateParams::new(names).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    if is_authority {
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    }
    parameters
}

fn signed_by_itself(parameters: &CertificateParams) -> Pair {
    let key = KeyPair::generate().unwrap();
    Pair { der: parameters.self_signed(&key).unwrap().der().to_vec(), key }
}

/// A root, an intermediate, and a server's pair from that.
fn chain() -> (Vec<u8>, Vec<u8>, Pair) {
    let new_key = || KeyPair::generate().unwrap();
    let root = CertifiedIssuer::self_signed(parameters("root", &[], true), new_key()).unwrap();
    let middle =
        CertifiedIssuer::signed_by(parameters("middle", &[], true), new_key(), &root).unwrap();
    let key = new_key();
    let leaf = parameters("leaf", &[HOST], false).signed_by(&key, &middle).unwrap();
    (root.der().to_vec(), middle.der().to_vec(), Pair { der: leaf.der().to_vec(), key })
}

/// Without its version and extensions. Its signature no longer matches.
fn as_version_1(der: &[u8]) -> Vec<u8> {
    let mut outer = Fields::of_sequence(der, "").unwrap();
    let mut fields = outer.any("").unwrap().fields();
    let all: Vec<_> = std::iter::from_fn(|| Some(fields.any("").ok()?.raw)).collect();
    asn1::element(tag::SEQUENCE, &[&asn1::element(tag::SEQUENCE, &all[1..7]), outer.0])
}

fn pem(label: &str, der: &[u8]) -> String {
    let digits = BASE64.encode(der);
    let lines: Vec<_> = digits.as_bytes().chunks(64).map(|l| str::from_utf8(l).unwrap()).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// What a client that has `ca_file` says of a server that has these files.
async fn handshake(certificate: &[u8], key: &[u8], ca_file: &[u8]) -> Result<(), String> {
    let server = SharedTls::from(ServerTls::read(certificate, key).unwrap());
    let client = connector(&Trust::Public(&read_roots(ca_file).unwrap()), Use::Http1).unwrap();
    let (near, far) = tokio::io::duplex(1 << 16);
    let name = ServerName::try_from(HOST).unwrap();
    let (connected, _) =
        tokio::join!(client.connect(name, near), server.handshake(Use::Http1).accept(far, |_| {}));
    connected.map(drop).map_err(|error| describe_error(&error).unwrap())
}

#[tokio::test]
async fn a_chain_is_served_whole_however_it_was_saved() {
    let (root_der, middle_der, Pair { der, key }) = chain();
    let [root, middle, leaf] = [&root_der, &middle_der, &der].map(|der| pem("CERTIFICATE", der));
    let (clean, key_pem) = (format!("{leaf}{middle}"), key.serialize_pem());
    let lone = handshake(leaf.as_bytes(), key_pem.as_bytes(), root.as_bytes()).await;
    assert_eq!(lone.unwrap_err(), "its TLS certificate is from an unknown issuer");

    let chains: [Vec<u8>; 14] = [
        clean.clone().into(),
        format!("\u{feff}{leaf}\u{feff}{middle}").into(),
        format!("{}{middle}", leaf.trim_end()).into(),
        format!("{root}{middle}{leaf}").into(),
        format!("{leaf}{leaf}{root}{middle}").into(),
        format!("{key_pem}subject=CN = leaf\n{clean}").into(),
        clean.replace('\n', "\r\n  ").into(),
        clean.replace('\n', "\u{a0}").into(),
        clean.replace('\n', "\r").into(),
        utf16(&clean),
        [leaf.as_bytes(), &utf16(&middle)].concat(),
        [leaf.as_bytes(), &middle_der].concat(),
        [&der, middle.as_bytes()].concat(),
        [&der[..], &middle_der].concat(),
    ];
    for (number, chain) in chains.iter().enumerate() {
        let outcome = handshake(chain, key_pem.as_bytes(), root.as_bytes()).await;
        assert_eq!(outcome, Ok(()), "chain {number}");
    }
    let with_curve = pem("EC PARAMETERS", &[6, 1, 0]) + &key_pem + &clean;
    for (key, ca_file) in [
        (
            (KeyPair::generate().unwrap().serialize_pem() + &key_pem).into(),
            pem("TRUSTED CERTIFICATE", &[&root_der[..], &[0x30, 0]].concat()).into(),
        ),
        (key.serialize_der(), root_der),
        (utf16(&key_pem), utf16(&root)),
        (with_curve.into(), format!("\u{feff}{root}").into()),
    ] {
        assert_eq!(handshake(clean.as_bytes(), &key, &ca_file).await, Ok(()));
    }
}

#[test]
fn a_file_that_cannot_be_used_is_named_with_its_fault() {
    use FileFault::*;
    use PairFault::{Certificate, Key};
    let (_, middle, Pair { der, key }) = chain();
    let (leaf, middle) = (pem("CERTIFICATE", &der), pem("CERTIFICATE", &middle));
    let (key, other_key) = (key.serialize_pem(), KeyPair::generate().unwrap());
    let request = parameters("leaf", &[], false).serialize_request(&other_key).unwrap();
    let locked = key.replacen("-\n", "-\nProc-Type: 4,ENCRYPTED\n\n", 1);
    let cases: [(&[u8], &[u8], PairFault); 12] = [
        (b"", key.as_bytes(), Certificate(NoCertificate)),
        (key.as_bytes(), leaf.as_bytes(), Certificate(KeyInstead)),
        (request.der(), key.as_bytes(), Certificate(Request)),
        (&[0x30, 5, 2, 1, 3, 0x30, 0], key.as_bytes(), Certificate(Bundle)),
        (
            &[leaf.as_bytes(), &middle.as_bytes()[..200]].concat(),
            key.as_bytes(),
            Certificate(CutShort),
        ),
        (&[&der[..], &der[..200]].concat(), key.as_bytes(), Certificate(CutShort)),
        (
            &(leaf.clone() + &pem("CERTIFICATE", b"no")).into_bytes(),
            key.as_bytes(),
            Certificate(Damaged),
        ),
        (leaf.as_bytes(), b"secret", Key(NoKey)),
        (leaf.as_bytes(), &der, Key(CertificateInstead)),
        (leaf.as_bytes(), locked.as_bytes(), Key(Encrypted)),
        (leaf.as_bytes(), &other_key.serialize_der(), Key(OtherKey)),
        (leaf.as_bytes(), &[0x30, 7, 2, 1, 0, 0x30, 0, 4, 0], Key(UnusableKey)),
    ];
    for (certificate, key, fault) in cases {
        assert_eq!(ServerTls::read(certificate, key).err(), Some(fault));
    }
}

#[tokio::test]
async fn a_servers_own_certificate_is_trusted_when_given_if_its_name_and_dates_are_right() {
    let verdict = async |Pair { der, key }: &Pair| handshake(der, &key.serialize_der(), der).await;
    let [named, plain, other] = [("a", &[HOST][..]), (HOST, &[]), ("a", &["b.example"])]
        .map(|(common_name, names)| signed_by_itself(&parameters(common_name, names, true)));
    assert_eq!(verdict(&named).await, Ok(()));
    assert_eq!(verdict(&plain).await, Ok(()));
    assert!(verdict(&other).await.unwrap_err().contains("for another name"));
    let mut old = parameters(HOST, &[HOST], true);
    old.not_after = rcgen::date_time_ymd(2001, 1, 1);
    assert!(verdict(&signed_by_itself(&old)).await.unwrap_err().contains("has expired"));

    let stranger = handshake(&named.der, &named.key.serialize_der(), &other.der).await;
    assert!(stranger.unwrap_err().contains("calls itself an authority"));

    let version_1 = Pair { der: as_version_1(&plain.der), key: plain.key };
    let key = version_1.key.serialize_der();
    assert!(ServerTls::read(&version_1.der, &key).unwrap().certificate.is_version_1);
    assert_eq!(verdict(&version_1).await, Ok(()));
    assert!(handshake(&version_1.der, &key, &other.der).await.unwrap_err().contains("version 1"));
}

#[tokio::test]
async fn a_server_that_shows_a_given_certificate_must_have_its_key() {
    use rustls::sign::{CertifiedKey, SingleCertAndKey};
    let given = signed_by_itself(&parameters(HOST, &[HOST], true)).der;
    let other_key =
        files::read_keys(&KeyPair::generate().unwrap().serialize_der()).unwrap().remove(0);
    let other_key = provider().key_provider.load_private_key(other_key).unwrap();
    let impostor = CertifiedKey::new(vec![given.clone().into()], other_key);
    let impostor = Arc::new(SingleCertAndKey::from(impostor));
    for version in rustls::ALL_VERSIONS {
        let config = rustls::ServerConfig::builder_with_provider(provider());
        let config = config.with_protocol_versions(&[version]).unwrap().with_no_client_auth();
        let server = Arc::new(config.with_cert_resolver(impostor.clone()));
        let client = connector(&Trust::Public(&[given.clone().into()]), Use::Cogrpc).unwrap();
        let (near, far) = tokio::io::duplex(1 << 16);
        let (connected, _) = tokio::join!(
            client.connect(ServerName::try_from(HOST).unwrap(), near),
            tokio_rustls::TlsAcceptor::from(server).accept(far)
        );
        assert!(describe_error(&connected.err().unwrap()).unwrap().contains("certificate"));
    }
}

#[test]
fn a_renewal_is_served_in_place_of_the_expired_certificate_before_it() {
    let (mut old, key) = (parameters(HOST, &[HOST], false), KeyPair::generate().unwrap());
    let new = old.self_signed(&key).unwrap();
    old.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let both = old.self_signed(&key).unwrap().pem() + &new.pem();
    let served = ServerTls::read(both.as_bytes(), &key.serialize_der()).unwrap().certificate;
    assert_eq!(served.der, **new.der());

    let with_a_line_missing = pem("CERTIFICATE", &new.der()[..240]) + &new.pem();
    assert_eq!(read_roots(with_a_line_missing.as_bytes()), Err(FileFault::Damaged));
}
