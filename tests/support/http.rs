//! An HTTP client that is written by hand, so that tests can send what no real client would.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::{Daemon, PATIENCE};

pub const PARCEL_TYPE: &str = "Content-Type: application/vnd.awala.parcel";
pub const REQUEST_TYPE: &str = "Content-Type: application/vnd.awala.node-registration.request";

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    head: Vec<String>,
    pub body: Vec<u8>,
}

impl Response {
    pub fn read(stream: impl Read) -> io::Result<Self> {
        // Unbuffered, so as to leave whatever follows in the stream.
        let mut reader = BufReader::with_capacity(1, stream);
        let lines = (&mut reader).lines().take_while(|line| !matches!(line.as_deref(), Ok("")));
        let head = lines.collect::<io::Result<Vec<_>>>()?;
        let status = head.first().and_then(|line| line.split(' ').nth(1)?.parse().ok());
        let mut response =
            Self { status: status.ok_or(io::ErrorKind::UnexpectedEof)?, head, body: Vec::new() };
        response.body =
            vec![0; response.header("content-length").map_or(0, |size| size.parse().unwrap())];
        reader.read_exact(&mut response.body).map(|()| response)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// Returns the reason in the JSON body of an error response.
    pub fn message(&self) -> String {
        let body: serde_json::Value = serde_json::from_slice(&self.body).unwrap();
        body["message"].as_str().unwrap().into()
    }
}

pub fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_nodelay(true).map(|()| stream)
}

/// Sends the head of a request, such as `POST /v1/nodes`.
pub fn begin(address: SocketAddr, line: &str, headers: &[&str]) -> io::Result<TcpStream> {
    let mut stream = connect(address)?;
    let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
    stream.write_all(format!("{line} HTTP/1.1\r\nHost: {address}\r\n{headers}\r\n").as_bytes())?;
    Ok(stream)
}

/// Writes the whole request before it reads anything, as simple clients do.
pub fn request(
    address: SocketAddr,
    line: &str,
    headers: &[&str],
    body: &[u8],
) -> io::Result<Response> {
    let length = format!("Content-Length: {}", body.len());
    let mut stream = begin(address, line, &[headers, &[&length]].concat())?;
    stream.write_all(body)?;
    Response::read(stream)
}

impl Daemon {
    pub fn connect(&self) -> TcpStream {
        connect(self.address()).unwrap()
    }

    pub fn begin(&self, line: &str, headers: &[&str]) -> TcpStream {
        begin(self.address(), line, headers).unwrap()
    }

    pub fn request(&self, line: &str, headers: &[&str], body: &[u8]) -> Response {
        request(self.address(), line, headers, body).unwrap()
    }

    pub fn admin(&self, line: &str) -> Response {
        request(self.admin_address(), line, &[], &[]).unwrap()
    }

    /// Whether a client that trusts only this PEM file can connect.
    pub fn is_tls_certificate(&self, file: &Path) -> bool {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(file).unwrap()).unwrap();
        #[expect(deprecated, reason = "it is the daemon's provider too")]
        let provider = rustls::crypto::ring::default_provider().into();
        let config = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions();
        let config = config.unwrap().with_root_certificates(roots).with_no_client_auth();
        let mut client =
            rustls::ClientConnection::new(config.into(), self.address().ip().into()).unwrap();
        client.complete_io(&mut self.connect()).is_ok()
    }

    pub fn pre_register(&self, digest: &str) -> Response {
        self.request("POST /v1/pre-registrations", &["Content-Type: text/plain"], digest.as_bytes())
    }
}
