//! Tracking which deliveries await an acknowledgement, and deciding when to offer them again. There
//! is no I/O here, and time is an argument.
//!
//! The published JavaScript client loses deliveries that reach it together, so only one is awaited
//! at a time. One that gets no answer must not hold up the rest, so it is put aside for a while.
//!
//! A parcel's id serves only to recognise it. How far the queue has been read is not known here.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::store::ParcelId;

/// How long a delivery is awaited before it is put aside.
const ACKNOWLEDGEMENT_WAIT: Duration = Duration::from_secs(5);
/// How long a delivery stays aside before it is offered again.
const REPEAT_DELAY: Duration = Duration::from_secs(15);
/// How many times a parcel is offered before a collection that closes upon completion gives up on
/// it.
const MAX_OFFERS: u32 = 3;

/// A delivery that has not been acknowledged.
struct Offer {
    /// The delivery's number on this connection, which ends its id.
    number: u64,
    parcel: ParcelId,
    /// How many times the parcel has been offered.
    times: u32,
    /// When to stop waiting for it, or, once it is put aside, when to offer it again.
    until: Instant,
}

/// What an id that the client has sent turns out to be.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum AckMatch {
    /// The first acknowledgement of this parcel's delivery.
    Of(ParcelId),
    /// The id of a delivery that has been acknowledged or withdrawn already.
    Repeated,
    /// An id that this connection never gave.
    Unknown,
}

/// A parcel that has been put aside, and when it is to be offered again.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Repeat {
    pub parcel: ParcelId,
    pub due: Instant,
}

pub(super) struct Offers {
    /// A random prefix of every delivery id, so that an id from another connection acknowledges
    /// nothing here.
    tag: String,
    last_number: u64,
    awaited: Option<Offer>,
    /// The deliveries that got no answer, with the first to be offered again first.
    put_aside: VecDeque<Offer>,
    /// Until this time, new parcels go before those that are due again. It is set when a repeated
    /// offer comes to nothing, so that ignored parcels cannot starve new ones.
    new_first_until: Option<Instant>,
}

impl Offers {
    pub fn new(tag: [u8; 8]) -> Self {
        let tag = hex::encode(tag);
        Self {
            tag,
            last_number: 0,
            awaited: None,
            put_aside: VecDeque::new(),
            new_first_until: None,
        }
    }

    /// Notes that a parcel is being sent. Returns the delivery id, which is the same each time that
    /// this parcel is offered.
    pub fn offer(&mut self, parcel: ParcelId, now: Instant) -> String {
        let (number, times) = match self.remove(|offer| offer.parcel == parcel) {
            Some(earlier) => (earlier.number, earlier.times + 1),
            None => {
                self.last_number += 1;
                (self.last_number, 1)
            }
        };
        self.awaited = Some(Offer { number, parcel, times, until: now + ACKNOWLEDGEMENT_WAIT });
        self.id(number)
    }

    /// Notes that the awaited delivery was still on its way at this instant. The wait for its
    /// acknowledgement starts only once it has arrived.
    pub fn note_in_transit(&mut self, instant: Instant) {
        if let Some(offer) = &mut self.awaited {
            offer.until = offer.until.max(instant + ACKNOWLEDGEMENT_WAIT);
        }
    }

    /// If a delivery is still awaited, returns until when, and nothing else may be sent before
    /// then. A delivery whose time is up is put aside.
    pub fn busy_until(&mut self, now: Instant) -> Option<Instant> {
        if let Some(offer) = self.awaited.take_if(|offer| offer.until <= now) {
            if offer.times > 1 {
                self.new_first_until = Some(now + ACKNOWLEDGEMENT_WAIT);
            }
            self.put_aside.push_back(Offer { until: now + REPEAT_DELAY, ..offer });
        }
        self.awaited.as_ref().map(|offer| offer.until)
    }

    /// The next parcel to be offered again, and when.
    pub fn next_due(&self) -> Option<Repeat> {
        self.put_aside.front().map(|offer| Repeat { parcel: offer.parcel, due: offer.until })
    }

    /// Whether a parcel that is due goes before a new one.
    pub fn is_overdue(&self, now: Instant) -> bool {
        self.next_due()
            .is_some_and(|Repeat { due, .. }| due.max(self.new_first_until.unwrap_or(due)) <= now)
    }

    pub fn is_put_aside(&self, parcel: ParcelId) -> bool {
        self.put_aside.iter().any(|offer| offer.parcel == parcel)
    }

    /// Whether every parcel that is put aside has been offered often enough.
    pub fn has_offered_all_enough(&self) -> bool {
        self.put_aside.iter().all(|offer| offer.times >= MAX_OFFERS)
    }

    /// Forgets a parcel that has left the queue in some other way.
    pub fn withdraw(&mut self, parcel: ParcelId) {
        self.remove(|offer| offer.parcel == parcel);
    }

    /// Takes an id that the client has sent, and forgets the delivery that it names.
    pub fn acknowledge(&mut self, id: &[u8]) -> AckMatch {
        let number = str::from_utf8(id).ok().and_then(|id| id.rsplit('-').next()?.parse().ok());
        let is_ours = |number: &u64| {
            (1..=self.last_number).contains(number) && self.id(*number).as_bytes() == id
        };
        let Some(number) = number.filter(is_ours) else { return AckMatch::Unknown };
        let offer = self.remove(|offer| offer.number == number);
        offer.map_or(AckMatch::Repeated, |offer| AckMatch::Of(offer.parcel))
    }

    fn remove(&mut self, is_it: impl Fn(&Offer) -> bool) -> Option<Offer> {
        let awaited = self.awaited.take_if(|offer| is_it(offer));
        awaited.or_else(|| self.put_aside.remove(self.put_aside.iter().position(&is_it)?))
    }

    fn id(&self, number: u64) -> String {
        format!("{}-{number}", self.tag)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: ParcelId = ParcelId(7);
    const B: ParcelId = ParcelId(9);

    fn start() -> (Offers, impl Fn(u64) -> Instant) {
        let start = Instant::now();
        (Offers::new([1; 8]), move |seconds| start + Duration::from_secs(seconds))
    }

    #[test]
    fn an_unanswered_delivery_is_put_aside_and_offered_again_under_the_same_id() {
        let (mut offers, at) = start();
        let id = offers.offer(A, at(0));
        assert_eq!(offers.busy_until(at(4)), Some(at(5)));
        assert_eq!(offers.busy_until(at(5)), None);
        assert_eq!(offers.next_due(), Some(Repeat { parcel: A, due: at(20) }));
        assert!(!offers.is_overdue(at(19)) && offers.is_overdue(at(20)));
        assert_eq!(offers.offer(A, at(20)), id);
        assert_eq!(offers.next_due(), None);
    }

    #[test]
    fn the_wait_starts_when_the_delivery_has_arrived() {
        let (mut offers, at) = start();
        offers.offer(A, at(10));
        offers.note_in_transit(at(2));
        assert_eq!(offers.busy_until(at(11)), Some(at(15)));
        offers.note_in_transit(at(70));
        assert_eq!(offers.busy_until(at(74)), Some(at(75)));
    }

    #[test]
    fn a_late_or_repeated_acknowledgement_is_fine() {
        let (mut offers, at) = start();
        let late = offers.offer(A, at(0));
        offers.busy_until(at(5));
        offers.offer(B, at(5));
        assert_eq!(offers.acknowledge(late.as_bytes()), AckMatch::Of(A));
        assert_eq!(offers.acknowledge(late.as_bytes()), AckMatch::Repeated);
        assert_eq!(offers.busy_until(at(6)), Some(at(10)), "the other is still awaited");
    }

    #[test]
    fn only_an_id_that_this_connection_gave_is_known() {
        let (mut offers, at) = start();
        let id = offers.offer(A, at(0));
        let foreign = Offers::new([2; 8]).offer(A, at(0));
        for wrong in
            [foreign, id.replace("-1", "-2"), id.replace("-1", "-01"), "1".into(), String::new()]
        {
            assert_eq!(offers.acknowledge(wrong.as_bytes()), AckMatch::Unknown, "{wrong}");
        }
    }

    #[test]
    fn ignored_parcels_leave_turns_for_new_ones() {
        let (mut offers, at) = start();
        for (parcel, time) in [(A, 0), (B, 5), (A, 20)] {
            offers.offer(parcel, at(time));
            offers.busy_until(at(time + 5));
        }
        assert_eq!(offers.next_due(), Some(Repeat { parcel: B, due: at(25) }));
        assert!(!offers.is_overdue(at(25)) && offers.is_overdue(at(30)));
    }

    #[test]
    fn three_offers_are_enough() {
        let (mut offers, at) = start();
        let verdicts = [0, 20, 40].map(|time| {
            offers.offer(A, at(time));
            offers.busy_until(at(time + 5));
            offers.has_offered_all_enough()
        });
        assert_eq!(verdicts, [false, false, true]);
    }
}
