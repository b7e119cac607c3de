//! When the server pings, and when it gives a client up, on paused time.

use futures_util::sink;
use tokio::time::sleep;

use super::*;
use crate::testing::SECOND;

/// Runs a socket's writer and its watch for silence, with a client that answers the first `pongs`
/// pings. Returns the second of each ping, and the second at which the client was given up.
async fn serve(driver: SocketDriver, pongs: usize) -> (Vec<u64>, u64) {
    let (start, pings) = (Instant::now(), Mutex::new(Vec::new()));
    let client = sink::unfold((), |(), _ping: Message| async {
        let mut pings = pings.lock();
        pings.push(start.elapsed().as_secs());
        if pings.len() <= pongs {
            driver.liveness.lock().note_pong(&[]);
        }
        Ok(())
    });
    let writing = write(Box::pin(client), driver.outgoing, &driver.liveness);
    tokio::select! {
        Err(error) = writing => panic!("{error}"),
        () = silence(&driver.liveness) => (pings.lock().clone(), start.elapsed().as_secs()),
    }
}

#[tokio::test(start_paused = true)]
async fn pings_go_every_five_seconds_until_nine_pass_without_a_pong() {
    assert_eq!(serve(SocketHandle::new().1, 0).await, (vec![5], 9));
    assert_eq!(serve(SocketHandle::new().1, 3).await, (vec![5, 10, 15, 20], 24));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_shows_progress_every_seven_seconds_needs_no_pong() {
    let (socket, driver) = SocketHandle::new();
    let acknowledging = async {
        for _ in 0..6 {
            sleep(7 * SECOND).await;
            socket.note_sign_of_life();
        }
    };
    let ((_, given_up_at), ()) = tokio::join!(serve(driver, 0), acknowledging);
    assert_eq!(given_up_at, 6 * 7 + 9);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_takes_nothing_for_a_minute_is_told_to_try_again() {
    let (socket, _stalled_driver) = SocketHandle::new();
    socket.send(Bytes::new(), true, false).await.unwrap();
    let start = Instant::now();
    let ending = socket.send(Bytes::new(), false, true).await.unwrap_err();
    assert!(matches!(ending, SocketEnding::Close(code, _) if code == TRY_AGAIN));
    assert_eq!(start.elapsed(), 60 * SECOND);
}
