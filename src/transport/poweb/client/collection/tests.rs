//! How a collection notices that its server is alive or dead, over a pipe and on paused time.

use hyper::{HeaderMap, StatusCode};
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::time::sleep;

use super::*;
use crate::pki::CertificateKind;
use crate::testing::{NOW, SECOND, issue, key};

/// Returns both ends of a collection whose handshake is over.
async fn connect() -> (CollectionStream, WebSocketStream<DuplexStream>) {
    let (near, far) = tokio::io::duplex(64 << 10);
    let mut server = WebSocketStream::from_raw_socket(far, Role::Server, None).await;
    server.send(Message::binary(Challenge { nonce: &[7; 16] }.encode())).await.unwrap();
    let certificate = issue(CertificateKind::SelfIssuedGateway, 0, None, NOW);
    let signer = Signer { key: key(0), certificate: &certificate };
    let status = StatusCode::SWITCHING_PROTOCOLS;
    let answer = Answer { status, headers: HeaderMap::new(), body: Bytes::new() };
    let memory = Budget::new(1, MAX_MESSAGE_SIZE);
    let client = CollectionStream::open(answer, Box::new(near), signer, memory).await.unwrap();
    assert!(server.next().await.unwrap().unwrap().is_binary());
    (client, server)
}

/// Reads on until the collection is given up for silence, and returns how many pings came.
async fn until_silent(client: &mut CollectionStream) -> u32 {
    let mut pings = 0;
    loop {
        match client.next().await {
            Ok(CollectionEvent::Ping) => pings += 1,
            Err(ClientError::Silent) => return pings,
            other => panic!("it ended otherwise: {:?}", other.err()),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn pings_keep_a_collection_open_and_seven_seconds_of_silence_end_it() {
    let (mut client, mut server) = connect().await;
    let pinging = async {
        for _ in 0..10 {
            sleep(6 * SECOND).await;
            server.send(Message::Ping(Bytes::new())).await.unwrap();
            assert!(server.next().await.unwrap().unwrap().is_pong());
        }
        Instant::now()
    };
    let both = async { tokio::join!(until_silent(&mut client), pinging) };
    let (pings, last_ping_at) = timeout(100 * SECOND, both).await.unwrap();
    assert_eq!((pings, last_ping_at.elapsed()), (10, 7 * SECOND));
}

#[tokio::test(start_paused = true)]
async fn a_parcel_that_trickles_in_counts_as_life_until_it_stops() {
    let (mut client, mut server) = connect().await;
    assert!(!client.is_within_parcel());
    let trickling = async {
        // The header of a binary frame of 100 octets, and then ten of them.
        for octet in [0x82, 100].into_iter().chain([0; 10]) {
            sleep(6 * SECOND).await;
            server.get_mut().write_all(&[octet]).await.unwrap();
        }
    };
    let start = Instant::now();
    let reading = async { (until_silent(&mut client).await, start.elapsed()) };
    let (ending, ()) = tokio::join!(reading, trickling);
    assert_eq!(ending, (0, (12 * 6 + 7) * SECOND));
    assert!(client.is_within_parcel());
}

#[tokio::test(start_paused = true)]
async fn silence_does_not_count_while_we_are_too_busy_to_read() {
    let (mut client, mut server) = connect().await;
    for _ in 0..30 {
        sleep(PONG_INTERVAL).await;
        client.send_unsolicited_pong().await.unwrap();
        assert!(server.next().await.unwrap().unwrap().is_pong());
    }
    let resumed_at = Instant::now();
    until_silent(&mut client).await;
    assert_eq!(resumed_at.elapsed(), 7 * SECOND);
}
