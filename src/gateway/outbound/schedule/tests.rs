//! The schedule, against a queue in memory and a clock that the test moves.

use std::ops::Range;
use std::time::Duration;

use super::*;
use crate::clock::HOUR;
use crate::testing::SECOND;

/// Plays the sender's part. Parcels are numbered in the order of the queue, and their ids run the
/// other way, so that a schedule which took an id for a position would fail every test.
struct Simulation {
    schedule: Schedule,
    queue: Vec<QueueEntry>,
    added: i64,
    now: Instant,
    should_yield: bool,
    /// The step at which the last run stopped.
    last_step: Step,
    /// What the last [`Step::Send`] said.
    refused_size: Option<usize>,
}

fn id(number: i64) -> ParcelId {
    ParcelId(1000 - number)
}

fn position(number: i64) -> Position {
    Position::for_test(number + 1)
}

impl Simulation {
    fn with_parcels(count: i64) -> Self {
        let mut simulation = Self {
            schedule: Schedule::new(Backoff::new(SECOND, HOUR)),
            queue: Vec::new(),
            added: 0,
            now: Instant::now(),
            should_yield: false,
            last_step: Step::Finish,
            refused_size: None,
        };
        simulation.add(count);
        simulation
    }

    fn add(&mut self, count: i64) {
        let listed = |number| QueueEntry { id: id(number), position: position(number) };
        self.queue.extend((self.added..self.added + count).map(listed));
        self.added += count;
        self.schedule.note_arrival();
    }

    /// Follows the schedule until it has to wait, and returns the parcels that it started.
    fn run(&mut self) -> Vec<i64> {
        let mut started = Vec::new();
        loop {
            self.last_step = self.schedule.next_step(self.now, self.should_yield);
            match self.last_step {
                Step::Read { pass, after } => {
                    let later = self.queue.iter().filter(|parcel| parcel.position > after);
                    self.schedule.note_page(pass, later.take(3).copied().collect());
                }
                Step::Send { parcel, refused_size } => {
                    self.refused_size = refused_size;
                    started.extend((0..self.added).find(|number| id(*number) == parcel));
                }
                _ => return started,
            }
        }
    }

    /// Ends one parcel's attempt, and runs on.
    fn end(&mut self, number: i64, attempt: Attempt) -> Vec<i64> {
        if attempt == Attempt::Settled {
            self.queue.retain(|parcel| parcel.id != id(number));
        }
        self.schedule.note_attempt(id(number), attempt);
        self.run()
    }

    fn end_all(&mut self, numbers: Range<i64>, attempt: Attempt) -> Vec<i64> {
        numbers.flat_map(|number| self.end(number, attempt)).collect()
    }

    /// Moves the clock to the end of the back-off, and returns how long that took.
    fn wait(&mut self) -> Duration {
        let start = self.now;
        match self.last_step {
            Step::Rest { until } => {
                self.schedule.begin_turn(until - Duration::from_millis(1));
                assert!(self.run().is_empty(), "an early turn retries nothing");
                self.now = until;
                self.schedule.begin_turn(until);
            }
            Step::Wait { until: Some(until) } => {
                self.now = until;
                self.schedule.end_backoff();
            }
            other => panic!("there is no back-off in {other:?}"),
        }
        self.now - start
    }

    /// Jitter adds up to half to a wait.
    #[track_caller]
    fn assert_waits(&mut self, seconds: u32) {
        let (wait, least) = (self.wait(), SECOND * seconds);
        assert!((least..=least * 3 / 2).contains(&wait), "{wait:?} is not about {seconds} s");
    }
}

#[test]
fn four_parcels_are_in_flight_in_the_order_of_the_queue() {
    let mut sender = Simulation::with_parcels(10);
    assert_eq!(sender.run(), [0, 1, 2, 3]);
    assert_eq!(sender.last_step, Step::Wait { until: None });
    assert_eq!(sender.end_all(0..10, Attempt::Settled), [4, 5, 6, 7, 8, 9]);
    assert_eq!(sender.last_step, Step::Finish);
}

#[test]
fn the_wait_before_each_retry_doubles_until_one_works() {
    for failure in [Attempt::Failed, Attempt::TooLarge { size: 9 }] {
        let mut sender = Simulation::with_parcels(1);
        assert_eq!(sender.run(), [0]);
        for seconds in [1, 2, 4, 8] {
            assert!(sender.end(0, failure).is_empty() && sender.schedule.is_failing());
            sender.assert_waits(seconds);
            assert_eq!(sender.run(), [0]);
        }
        sender.add(1);
        assert_eq!(sender.end(0, Attempt::Settled), [1]);
        assert!(!sender.schedule.is_failing());
        sender.end(1, failure);
        sender.assert_waits(1);
    }
}

#[test]
fn a_new_parcel_neither_waits_for_the_backoff_nor_shortens_it() {
    let mut sender = Simulation::with_parcels(1);
    sender.run();
    sender.end(0, Attempt::Failed);
    let resting = sender.last_step;
    sender.add(1);
    assert_eq!(sender.run(), [1]);
    assert!(sender.end(1, Attempt::Settled).is_empty());
    assert_eq!(sender.last_step, resting);
}

#[test]
fn retries_skip_what_is_in_flight_and_leave_a_place_for_new_parcels() {
    let mut sender = Simulation::with_parcels(6);
    sender.run();
    sender.end_all(1..6, Attempt::Failed);
    sender.assert_waits(1);
    assert_eq!(sender.run(), [1, 2, 3], "the first parcel still hangs");
    assert!(sender.end(0, Attempt::Settled).is_empty());
    sender.add(1);
    assert_eq!(sender.run(), [6]);
}

#[test]
fn a_pass_of_retries_leaves_an_untried_parcel_to_the_other_pass() {
    let mut sender = Simulation::with_parcels(1);
    sender.run();
    sender.end(0, Attempt::Failed);
    sender.wait();
    let read = sender.schedule.next_step(sender.now, false);
    assert_eq!(read, Step::Read { pass: Pass::New, after: position(0) });
    sender.schedule.note_page(Pass::New, Vec::new());
    // This parcel is committed between the two listings, and its arrival is announced later.
    sender.queue.push(QueueEntry { id: id(1), position: position(1) });
    sender.added += 1;
    assert_eq!(sender.run(), [0]);
    sender.schedule.note_arrival();
    assert_eq!(sender.run(), [1]);
}

#[test]
fn an_unreachable_next_hop_gets_one_parcel_after_each_wait() {
    let mut sender = Simulation::with_parcels(6);
    sender.run();
    assert!(sender.end_all(0..4, Attempt::Unreachable).is_empty());
    sender.assert_waits(1);
    assert_eq!(sender.run(), [4]);
    assert!(sender.end(4, Attempt::Unreachable).is_empty());
    sender.assert_waits(2);
    assert_eq!(sender.run(), [5]);
    assert_eq!(sender.end(5, Attempt::Settled), [0, 1, 2]);
}

#[test]
fn probes_go_round_the_queue_and_reaching_its_end_takes_a_wait_of_its_own() {
    let mut sender = Simulation::with_parcels(2);
    sender.run();
    sender.end_all(0..2, Attempt::Unreachable);
    for (seconds, probe) in [(1, Some(0)), (2, Some(1)), (4, None), (8, Some(0))] {
        sender.assert_waits(seconds);
        assert_eq!(sender.run(), Vec::from_iter(probe));
        if let Some(number) = probe {
            sender.end(number, Attempt::Unreachable);
        }
    }
}

#[test]
fn after_32_failures_in_a_row_new_parcels_go_one_at_a_time() {
    let mut sender = Simulation::with_parcels(50);
    sender.run();
    assert_eq!(sender.end_all(0..31, Attempt::Failed).len(), 31);
    assert!(sender.end_all(31..34, Attempt::Failed).is_empty());
    assert_eq!(sender.end(34, Attempt::Failed), [35]);
    assert_eq!(sender.end(35, Attempt::Settled), [36, 37, 38, 39]);
}

#[test]
fn the_smallest_refused_size_holds_until_the_backoff_ends() {
    let mut sender = Simulation::with_parcels(6);
    sender.run();
    sender.end(0, Attempt::TooLarge { size: 500 });
    sender.end(1, Attempt::TooLarge { size: 900 });
    assert_eq!(sender.refused_size, Some(500));
    sender.wait();
    assert_eq!(sender.end(2, Attempt::Settled), [0]);
    assert_eq!(sender.refused_size, None);
}

#[test]
fn a_request_to_retry_ends_the_backoff_and_starts_it_afresh() {
    let mut sender = Simulation::with_parcels(1);
    sender.run();
    for _ in 0..5 {
        sender.end(0, Attempt::Failed);
        sender.wait();
        assert_eq!(sender.run(), [0]);
    }
    sender.end(0, Attempt::Failed);
    sender.schedule.retry_now();
    assert_eq!(sender.run(), [0]);
    sender.end(0, Attempt::Failed);
    sender.assert_waits(1);
}

#[test]
fn a_queue_that_cannot_be_read_is_read_again_after_a_backoff() {
    let mut sender = Simulation::with_parcels(1);
    assert!(matches!(sender.schedule.next_step(sender.now, false), Step::Read { .. }));
    sender.schedule.note_unreadable_queue();
    assert!(sender.run().is_empty());
    sender.assert_waits(1);
    assert_eq!(sender.run(), [0]);
}

#[test]
fn a_turn_that_yields_ends_with_its_attempts_and_the_next_goes_on_from_there() {
    let mut sender = Simulation::with_parcels(6);
    sender.run();
    sender.should_yield = true;
    assert!(sender.end_all(0..4, Attempt::Settled).is_empty());
    assert_eq!(sender.last_step, Step::Rest { until: sender.now });
    sender.should_yield = false;
    sender.schedule.begin_turn(sender.now);
    assert_eq!(sender.run(), [4, 5]);
}
