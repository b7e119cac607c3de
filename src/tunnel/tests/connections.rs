//! Stalled, closed and reused local connections, on paused time.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::{Instant, timeout};
use tokio_tungstenite::tungstenite;

use super::at;
use super::frames::frame;
use crate::tunnel::connections::{
    Connections, Ended, MAX_LOCAL_SOCKETS, MAX_STALL_ALONE, MAX_STALL_WITH_OTHERS,
};
use crate::tunnel::frame::{MAX_PAYLOAD, Message};
use crate::tunnel::socket::{FrameSender, LinkEnd};

/// Gives the local end, which buffers one octet.
async fn open(connections: &mut Connections, number: u32, link: &FrameSender) -> DuplexStream {
    let (ours, theirs) = duplex(1);
    connections.open(at("", 1, number), async { Ok(Box::new(ours) as _) }, link.clone()).await;
    theirs
}

/// Writes until a payload is held, and gives the number of octets.
fn fill(connections: &mut Connections, number: u32, payload_len: usize) -> usize {
    let mut total = 0;
    while !connections.is_holding() {
        assert!(total <= 64 << 10, "more is kept than a connection has room for");
        connections.write(at("", 1, number), &vec![0; payload_len]);
        total += payload_len;
    }
    total
}

#[tokio::test(start_paused = true)]
async fn a_stalled_connection_is_given_up_sooner_if_it_holds_others_back() {
    for (others, patience) in [(0, MAX_STALL_ALONE), (1, MAX_STALL_WITH_OTHERS)] {
        let (mut connections, (link, _frames), mut ends) =
            (Connections::new(), FrameSender::new(), vec![]);
        for number in 1..=1 + others {
            ends.push(open(&mut connections, number, &link).await);
        }
        let start = Instant::now();
        fill(&mut connections, 1, MAX_PAYLOAD);
        let ended = connections.next_change().await;
        assert_eq!(ended, Some(Ended { address: at("", 1, 1), was_made: true }));
        assert_eq!((start.elapsed(), connections.is_holding()), (patience, false));
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_reads_again_gets_everything_and_frees_the_link() {
    let (mut connections, (link, _frames)) = (Connections::new(), FrameSender::new());
    let mut end = open(&mut connections, 1, &link).await;
    let total = fill(&mut connections, 1, 1);
    assert!((100..1000).contains(&total), "small payloads are charged their overhead: {total}");
    let release = async {
        assert_eq!(connections.next_change().await, None);
        connections.close(&at("", 1, 1));
    };
    let mut received = Vec::new();
    assert_eq!(tokio::join!(release, end.read_to_end(&mut received)).1.unwrap(), total);
}

#[tokio::test(start_paused = true)]
async fn a_late_report_does_not_end_a_new_connection_with_the_same_address() {
    let (mut connections, (link, _frames)) = (Connections::new(), FrameSender::new());
    drop(open(&mut connections, 1, &link).await);
    tokio::task::yield_now().await;
    connections.close(&at("", 1, 1));
    let _end = open(&mut connections, 1, &link).await;
    assert_eq!(timeout(Duration::from_secs(1), connections.next_change()).await, Ok(None));
}

#[tokio::test(start_paused = true)]
async fn closed_connections_that_linger_are_cut_off_without_delaying_each_new_one() {
    let (mut connections, (link, _frames), mut ends) =
        (Connections::new(), FrameSender::new(), vec![]);
    let start = Instant::now();
    for _ in 0..MAX_LOCAL_SOCKETS + 10 {
        ends.push(open(&mut connections, 1, &link).await);
        connections.close(&at("", 1, 1));
    }
    assert!(start.elapsed() < Duration::from_secs(3));
    tokio::task::yield_now().await;
    let mut cut_off = 0;
    for end in &mut ends {
        cut_off += usize::from(end.write_all(b"x").await.is_err());
    }
    assert_eq!(cut_off, 10);
}

#[tokio::test]
async fn a_full_link_still_takes_a_reset_and_keeps_it_in_order() {
    let ((link, mut frames), reset) = (FrameSender::new(), at("", 1, 1).stream_reset());
    let mut sent = Vec::new();
    while let Some(permit) = link.permit().now_or_never() {
        assert!(sent.len() < 10, "data never has to wait");
        sent.push(Message::Data(at("", 1, 1), "hello".into()));
        link.send(sent[sent.len() - 1].clone().encode(), permit).await;
    }
    link.send_control(reset.clone()).now_or_never().expect("it has to wait");
    for message in sent.into_iter().chain([reset]) {
        assert_eq!(frames.recv().await.unwrap().0, frame(message).bytes);
    }
}

#[test]
fn a_link_that_was_cut_is_described_without_the_words_of_a_library() {
    let cut = std::io::Error::new(std::io::ErrorKind::UnexpectedEof, "see https://docs.rs/rustls");
    let ending = LinkEnd::from(tungstenite::Error::Io(cut));
    assert_eq!(ending.to_string(), "it closed the connection without warning");
}
