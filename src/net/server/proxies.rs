//! Finding out who the client is, when a connection comes from a proxy that the operator trusts.
//!
//! A proxy that passes TCP on names the client once, in a PROXY protocol header at the start of the
//! connection. One that speaks HTTP names it in each request's `X-Forwarded-For`.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use parking_lot::RwLock;
use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::config::AddressRange;

/// How versions 1 and 2 of the PROXY protocol begin. No HTTP request or TLS handshake begins like either.
const SIGNATURES: [&[u8]; 2] = [b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"];
/// It leaves room for the extensions that load balancers add to version 2.
const MAX_HEADER_SIZE: usize = 4096;
const HEADER_TIMEOUT: Duration = Duration::from_secs(15);

/// `network.trusted_proxies`. Its clones share one list, which a reload can change.
#[derive(Clone, Default)]
pub struct TrustedProxies(Arc<RwLock<Vec<AddressRange>>>);

impl TrustedProxies {
    pub fn set(&self, ranges: &[AddressRange]) {
        *self.0.write() = ranges.to_vec();
    }

    pub(super) fn include(&self, address: IpAddr) -> bool {
        self.0.read().iter().any(|range| range.contains(address))
    }

    /// The client for whom `peer` has forwarded a request, if `peer` is trusted and names one. Each proxy
    /// adds its own peer on the right, so all to the left of the first stranger may be made up.
    pub(super) fn client_in(&self, headers: &HeaderMap, peer: IpAddr) -> Option<IpAddr> {
        let lines = headers.get_all("x-forwarded-for").iter().rev();
        let mut entries = lines.flat_map(|line| line.as_bytes().rsplit(|c| *c == b','));
        let mut client = None;
        while self.include(client.unwrap_or(peer))
            && let Some(address) = entries.next().and_then(parse_entry)
        {
            client = Some(address);
        }
        client
    }
}

/// Some proxies add the port.
fn parse_entry(entry: &[u8]) -> Option<IpAddr> {
    let entry = str::from_utf8(entry).ok()?.trim();
    let with_port = || entry.parse().ok().map(|address: SocketAddr| address.ip());
    entry.trim_matches(['[', ']']).parse().ok().or_else(with_port).map(|ip| ip.to_canonical())
}

/// Takes a PROXY protocol header off the start of a connection, if it has one, and gives the client that
/// it names. A proxy's own health check names none.
pub(super) async fn read_header(socket: &mut TcpStream) -> io::Result<Option<SocketAddr>> {
    let mut buffer = vec![0; MAX_HEADER_SIZE];
    let read = async {
        loop {
            let length = socket.peek(&mut buffer).await?;
            match parse_header(&buffer[..length])? {
                Start::Other => return Ok(None),
                Start::Header { client, length } => {
                    return socket.read_exact(&mut buffer[..length]).await.map(|_| client);
                }
                // A proxy sends its header at once, so this is rare. Peeking cannot wait for more.
                Start::Unfinished => sleep(Duration::from_millis(50)).await,
            }
        }
    };
    timeout(HEADER_TIMEOUT, read).await?
}

/// Whether a connection begins with a PROXY protocol header. It takes nothing off it.
pub(super) async fn has_header(socket: &TcpStream) -> bool {
    let mut start = [0; 12];
    let peeked = timeout(Duration::from_secs(1), socket.peek(&mut start)).await;
    matches!(peeked, Ok(Ok(_))) && SIGNATURES.iter().any(|signature| start.starts_with(signature))
}

#[derive(Debug, PartialEq)]
enum Start {
    Header { client: Option<SocketAddr>, length: usize },
    Unfinished,
    Other,
}

fn parse_header(start: &[u8]) -> io::Result<Start> {
    let agrees = |signature: &&[u8]| signature.iter().zip(start).all(|(a, b)| a == b);
    if start.is_empty() || !SIGNATURES.iter().any(agrees) {
        return Ok(Start::Other);
    }
    match ProxyHeader::parse(start, ParseConfig { include_tlvs: false, ..Default::default() }) {
        Ok((header, length)) => {
            Ok(Start::Header { client: header.proxied_address().map(|it| it.source), length })
        }
        Err(proxy_header::Error::BufferTooShort) if start.len() < MAX_HEADER_SIZE => {
            Ok(Start::Unfinished)
        }
        Err(_) => Err(io::Error::other("its PROXY protocol header is malformed")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const VERSION_1: &[u8] = b"PROXY TCP4 203.0.113.1 10.0.0.2 4000 443\r\n";
    const VERSION_2: &[u8] =
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\x00\x0c\xcb\x00\x71\x01\x0a\x00\x00\x02\x0f\xa0\x01\xbb";

    #[test]
    fn the_client_is_the_rightmost_entry_that_is_not_a_trusted_proxy() {
        let proxies = TrustedProxies::default();
        proxies.set(&["10.0.0.0/24", "::1"].map(|range| range.parse().unwrap()));
        for (peer, lines, client) in [
            ("10.0.0.1", &["203.0.113.1"][..], Some("203.0.113.1")),
            ("::ffff:10.0.0.1", &["1.1.1.1, 203.0.113.1:4000, 10.0.0.2"], Some("203.0.113.1")),
            ("::1", &["1.1.1.1", "[2001:db8::1]:4000", "10.0.0.2"], Some("2001:db8::1")),
            ("10.0.0.1", &["10.0.0.3,10.0.0.2"], Some("10.0.0.3")),
            ("10.0.0.1", &["203.0.113.1, unknown, 10.0.0.2"], Some("10.0.0.2")),
            ("10.0.0.1", &["203.0.113.1,"], None),
            ("10.0.0.1", &[], None),
            ("10.0.1.1", &["203.0.113.1"], None),
        ] {
            let name = hyper::header::HeaderName::from_static("x-forwarded-for");
            let headers = lines.iter().map(|line| (name.clone(), line.parse().unwrap())).collect();
            let found = proxies.client_in(&headers, peer.parse().unwrap());
            assert_eq!(found, client.map(|client| client.parse().unwrap()), "{lines:?}");
        }
    }

    #[test]
    fn a_header_of_either_version_is_told_from_a_request_at_any_length() {
        for header in [VERSION_1, VERSION_2] {
            let (client, length) = (Some("203.0.113.1:4000".parse().unwrap()), header.len());
            let whole = parse_header(&[header, b"POST /"].concat()).unwrap();
            assert_eq!(whole, Start::Header { client, length });
            for end in 1..length {
                assert_eq!(parse_header(&header[..end]).unwrap(), Start::Unfinished);
            }
        }
        for other in
            [&b"POST / HTTP/1.1"[..], b"PRI * HTTP/2.0", b"\x16\x03\x01", b"\r\nGET /", b""]
        {
            assert_eq!(parse_header(other).unwrap(), Start::Other);
        }
        assert!(parse_header(b"PROXY TCP4 nonsense 10.0.0.2 4000 443\r\n").is_err());
    }

    proptest! {
        #[test]
        fn a_damaged_header_claims_no_more_than_there_is(second: bool, place: usize, byte: u8, end: usize) {
            let mut header = if second { VERSION_2 } else { VERSION_1 }.to_vec();
            let length = header.len();
            header[place % length] = byte;
            header.truncate(1 + end % (2 * length));
            if let Ok(Start::Header { length, .. }) = parse_header(&header) {
                prop_assert!(length <= header.len());
            }
        }
    }
}
