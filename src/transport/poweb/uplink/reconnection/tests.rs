//! What follows each way in which a collection can end.

use tokio::time::{Instant, sleep};

use super::*;
use crate::testing::SECOND;

const AT_ONCE: Decision = Decision::Reconnect { pause: None };

/// One key's collections, one after another.
struct History {
    policy: ReconnectionPolicy,
    acks: AckQueue,
}

impl History {
    fn new() -> Self {
        Self { policy: ReconnectionPolicy::new(), acks: AckQueue::default() }
    }

    fn end(&mut self, error: ClientError, report: ConnectionReport) -> Decision {
        self.policy.decide(&error, &report, &mut self.acks)
    }

    /// The time between two acknowledgements that are ready together.
    async fn ack_gap(&mut self) -> Duration {
        (0..2).for_each(|id| self.acks.push(id.to_string()));
        self.acks.next().await;
        let first_at = Instant::now();
        self.acks.next().await;
        first_at.elapsed()
    }
}

fn closed(code: u16) -> ClientError {
    ClientError::Closed(code, String::new())
}

fn after(seconds: u32, deliveries: u64) -> ConnectionReport {
    ConnectionReport { lasted: SECOND * seconds, deliveries, ..ConnectionReport::default() }
}

/// Jitter adds up to half to a wait.
fn is_about(wait: Duration, seconds: u32) -> bool {
    (SECOND * seconds..=SECOND * seconds * 3 / 2).contains(&wait)
}

#[track_caller]
fn assert_backs_off(decision: Decision, seconds: u32) {
    let Decision::BackOff { wait, is_disowned: false } = decision else { panic!("{decision:?}") };
    assert!(is_about(wait, seconds), "{wait:?} is not about {seconds} s");
}

#[test]
fn code_4000_is_followed_by_a_reconnection_at_once() {
    let mut history = History::new();
    for _ in 0..10 {
        assert_eq!(history.end(closed(4000), after(3, 0)), AT_ONCE);
    }
}

#[test]
fn a_server_that_closes_with_4000_straight_away_is_not_hammered() {
    let mut history = History::new();
    for _ in 0..3 {
        assert_eq!(history.end(closed(4000), after(0, 0)), AT_ONCE);
    }
    for seconds in [1, 2, 4] {
        assert_backs_off(history.end(closed(4000), after(2, 0)), seconds);
    }
    assert_eq!(history.end(closed(4000), after(3, 0)), AT_ONCE);
    assert_eq!(history.end(closed(4000), after(0, 0)), AT_ONCE);
}

#[test]
fn failures_back_off_from_a_second_to_half_a_minute_until_a_sign_of_life() {
    let failures: [fn() -> ClientError; 5] = [
        || closed(1000),
        || closed(1011),
        || ClientError::answered(503),
        ClientError::unreachable,
        ClientError::broken,
    ];
    for failure in failures {
        let mut history = History::new();
        for seconds in [1, 2, 4, 8, 16, 20, 20] {
            history.policy.note_opened();
            assert_backs_off(history.end(failure(), after(0, 0)), seconds);
        }
        history.policy.note_sign_of_life();
        assert_backs_off(history.end(failure(), after(0, 0)), 1);
    }
}

#[test]
fn a_cut_after_three_seconds_is_routine_and_restarts_the_backoff() {
    for cut in [ClientError::broken, || closed(1000), || closed(1001)] {
        let mut history = History::new();
        assert_backs_off(history.end(cut(), after(2, 0)), 1);
        for seconds in [3, 5, 5, 5, 5, 3600] {
            let routine = Decision::RoutineCut { pause: None, storing: StoringHealth::Sound };
            assert_eq!(history.end(cut(), after(seconds, 0)), routine);
        }
        assert_backs_off(history.end(cut(), after(2, 0)), 1);
    }
}

#[test]
fn silence_or_a_servers_fault_is_never_routine() {
    for error in [ClientError::Silent, closed(1011)] {
        assert_backs_off(History::new().end(error, after(3600, 5)), 1);
    }
}

#[test]
fn a_cut_within_a_parcel_is_reported_only_if_no_parcel_got_across() {
    for (deliveries, storing) in [(0, StoringHealth::ParcelCutShort), (1, StoringHealth::Sound)] {
        let report = ConnectionReport { ended_within_parcel: true, ..after(5, deliveries) };
        let decision = History::new().end(ClientError::broken(), report);
        assert_eq!(decision, Decision::RoutineCut { pause: None, storing });
    }
}

#[test]
fn after_a_parcel_was_left_for_want_of_room_collections_start_thirty_seconds_apart() {
    for (lasted, pause) in [(5, 25), (30, 0), (100, 0)] {
        let report = ConnectionReport { has_left_parcel: true, ..after(lasted, 1) };
        let (pause, storing) = (Some(SECOND * pause), StoringHealth::ParcelLeft);
        let decision = History::new().end(ClientError::broken(), report);
        assert_eq!(decision, Decision::RoutineCut { pause, storing });
    }
}

#[test]
fn code_1003_before_a_delivery_disowns_us_and_so_do_401_and_403() {
    for (error, lasted) in [
        (closed(1003), 0),
        (closed(1003), 60),
        (ClientError::answered(401), 0),
        (ClientError::answered(403), 0),
    ] {
        let decision = History::new().end(error, after(lasted, 0));
        assert!(
            matches!(decision, Decision::BackOff { wait, is_disowned: true } if is_about(wait, 1))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn code_1003_after_a_delivery_slows_acknowledgements_and_never_disowns_us() {
    let mut history = History::new();
    for gap in [100, 200, 400] {
        assert_eq!(history.end(closed(1003), after(0, 1)), AT_ONCE);
        assert!((gap * 95 / 100..=gap).contains(&history.ack_gap().await.as_millis()));
    }
    for seconds in [1, 2, 4] {
        let decision = history.end(closed(1003), after(0, 1));
        let Decision::Reconnect { pause: Some(pause) } = decision else { panic!("{decision:?}") };
        assert!(is_about(pause, seconds), "{pause:?}");
    }
    // The gap is now at its longest, so it cannot be what the server objects to.
    assert_backs_off(history.end(closed(1003), after(0, 1)), 8);
}

#[tokio::test(start_paused = true)]
async fn an_early_cut_spaces_acknowledgements_only_if_two_may_have_been_joined() {
    for (deliveries, gap) in [(1, 0), (2, 100)] {
        let mut history = History::new();
        assert_backs_off(history.end(ClientError::broken(), after(0, deliveries)), 1);
        assert_eq!(history.ack_gap().await.as_millis(), gap);
    }
}

#[tokio::test(start_paused = true)]
async fn a_backlog_drains_in_few_collections_from_a_server_that_joins_acknowledgements() {
    const DELETION: Duration = Duration::from_millis(40);
    for ending in [|| closed(1003), ClientError::broken] {
        let (mut history, mut backlog, mut collections) = (History::new(), 40, 0);
        while backlog > 0 {
            collections += 1;
            assert!(collections <= 2, "{backlog} parcels are left");
            let (opened_at, deliveries) = (Instant::now(), backlog);
            (0..backlog).for_each(|id| history.acks.push(id.to_string()));
            // The server ends the collection if an acknowledgement comes while it is deleting.
            let mut busy_until = opened_at;
            while history.acks.next().await.is_some() && Instant::now() >= busy_until {
                (backlog, busy_until) = (backlog - 1, Instant::now() + DELETION);
            }
            history.acks.forget_waiting();
            let report = ConnectionReport { lasted: opened_at.elapsed(), ..after(0, deliveries) };
            if let Decision::BackOff { wait, is_disowned } = history.end(ending(), report) {
                assert!(!is_disowned);
                sleep(wait).await;
            }
        }
    }
}

#[test]
fn only_the_first_collection_and_one_after_a_network_failure_end_an_outage() {
    let mut history = History::new();
    assert!(history.policy.note_opened());
    for (error, lasted, is_outage) in [
        (ClientError::broken(), 5, false),
        (closed(1011), 0, false),
        (ClientError::unreachable(), 0, true),
        (closed(4000), 0, false),
        (ClientError::Silent, 7, true),
    ] {
        history.end(error, after(lasted, 0));
        assert_eq!(history.policy.note_opened(), is_outage);
    }
}
