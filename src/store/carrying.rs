//! Whether a carrier has room for one more item, and what must go for it.
//!
//! Dropping cargo costs only time, since its parcels stay queued where they came from. Even so, only
//! a home's own later visit can push its cargo out. A carrier that is full refuses the newcomer.

use super::contract::{Carried, CarriedKind, CarryVerdict, CarryingQuota, MAX_CARRIED};
use crate::message::CargoLabel;

/// How many requests or answers one share may hold. A home has one of each for each Internet gateway,
/// but anyone can make up more gateways to ask.
pub(super) const MAX_NOTES: usize = 4;

/// What must be deleted as the new item is stored.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Plan<'a> {
    /// What the new item has made useless.
    pub superseded: Vec<&'a Carried>,
    /// Cargo from earlier visits that goes only for want of room.
    pub evicted: Vec<&'a Carried>,
}

/// `held` is all that is carried, in the order of its arrival.
pub(super) fn decide<'a>(
    new: &Carried,
    held: &'a [Carried],
    quota: CarryingQuota,
) -> Result<Plan<'a>, CarryVerdict> {
    let (own, others): (Vec<_>, Vec<_>) = held.iter().partition(|item| item.shares_with(new));
    let is_alike = |item: &Carried| {
        (item.kind, item.sender, item.recipient) == (new.kind, new.sender, new.recipient)
    };
    let is_cargo = new.kind == CarriedKind::Cargo;
    let is_earlier = |item: &Carried| {
        item.created_at <= new.created_at && !(is_cargo && item.visit == new.visit)
    };
    // Every answer holds all that waits, so a second request would only bring a second copy.
    if !is_cargo && own.iter().any(|item| is_alike(item) && !is_earlier(item)) {
        return Err(CarryVerdict::NotNeeded);
    }
    let same_visit = own.iter().copied().filter(|item| is_alike(item) && item.visit == new.visit);
    let labels = same_visit.chain([new]).filter_map(|item| CargoLabel::read(&item.message_id));
    let supersedes = !is_cargo || CargoLabel::has_whole_shipment(&labels.collect::<Vec<_>>());
    let (mut superseded, mut kept): (Vec<_>, Vec<_>) =
        own.into_iter().partition(|item| supersedes && is_alike(item) && is_earlier(item));
    let is_note = |item: &&Carried| item.kind != CarriedKind::Cargo;
    let notes = kept.iter().copied().chain([new]).filter(is_note).count();
    superseded
        .extend(kept.extract_if(.., |item| is_note(item)).take(notes.saturating_sub(MAX_NOTES)));

    // Small items count as larger than they are, which bounds their number.
    let weight = |item: &Carried| (item.size as u64).max(quota.bytes.div_ceil(MAX_CARRIED as u64));
    let free = quota.bytes.saturating_sub(others.into_iter().map(weight).sum());
    // A home whose cargo fills its share must still be able to ask for what waits for it.
    let share = if is_cargo { free.saturating_mul(quota.share_percent.into()) / 100 } else { free };
    let mut used = weight(new) + kept.iter().copied().map(weight).sum::<u64>();
    let can_go = |item: &&Carried| is_cargo && item.kind == CarriedKind::Cargo && is_earlier(item);
    let mut evicted = Vec::new();
    for item in kept.into_iter().filter(can_go) {
        if used > share {
            used -= weight(item);
            evicted.push(item);
        }
    }
    match used {
        _ if used <= share => Ok(Plan { superseded, evicted }),
        _ if used > free => Err(CarryVerdict::Full),
        _ => Err(CarryVerdict::ShareFull),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pki::NodeId;
    use crate::secret::random_bytes;
    use crate::testing::{NOW, SECOND};

    const QUOTA: CarryingQuota = CarryingQuota { bytes: 1000, share_percent: 50 };

    /// A cargo that a home sends on a visit. Later visits have higher numbers.
    fn cargo(home: u8, visit: u32, size: usize) -> Carried {
        Carried {
            digest: random_bytes(),
            kind: CarriedKind::Cargo,
            sender: NodeId([home; 32]),
            recipient: NodeId([0; 32]),
            address: Some("a.example".into()),
            message_id: String::new(),
            visit: visit.into(),
            created_at: NOW + SECOND * visit,
            expires_at: NOW,
            size,
        }
    }

    fn labelled(visit: u32, place: u32, completes: bool) -> Carried {
        let label = CargoLabel { shipment: visit.into(), contents: 0, place, completes };
        Carried { message_id: label.to_string(), ..cargo(1, visit, 10) }
    }

    #[test]
    fn beyond_its_share_a_homes_earliest_cargo_goes_and_no_other() {
        let inward = Carried { address: None, recipient: NodeId([1; 32]), ..cargo(0, 0, 100) };
        let held = [cargo(2, 0, 100), inward, cargo(1, 1, 150), cargo(1, 2, 150), cargo(1, 3, 50)];
        assert_eq!(decide(&cargo(1, 3, 50), &held, QUOTA), Ok(Plan::default()));
        assert_eq!(decide(&cargo(1, 3, 51), &held, QUOTA).unwrap().evicted, [&held[2]]);
        assert_eq!(decide(&cargo(1, 3, 350), &held, QUOTA).unwrap().evicted, [&held[2], &held[3]]);
        assert_eq!(decide(&cargo(1, 3, 351), &held, QUOTA), Err(CarryVerdict::ShareFull));
        assert_eq!(decide(&cargo(1, 0, 51), &held, QUOTA), Err(CarryVerdict::ShareFull));
        assert_eq!(decide(&cargo(3, 9, 451), &held, QUOTA), Err(CarryVerdict::Full));
    }

    #[test]
    fn a_shipment_supersedes_earlier_ones_only_once_all_of_it_is_there() {
        let held =
            [labelled(1, 0, true), cargo(1, 2, 10), labelled(3, 2, true), labelled(3, 0, false)];
        assert_eq!(decide(&labelled(3, 2, true), &held[..2], QUOTA), Ok(Plan::default()));
        assert_eq!(decide(&labelled(4, 0, false), &held, QUOTA), Ok(Plan::default()));
        let plan = decide(&labelled(3, 1, false), &held, QUOTA).unwrap();
        assert_eq!(plan.superseded, [&held[0], &held[1]]);
        assert_eq!(decide(&labelled(0, 0, true), &held, QUOTA), Ok(Plan::default()));
    }

    #[test]
    fn only_a_homes_latest_request_is_kept_and_it_needs_no_share() {
        let request = |visit| Carried { kind: CarriedKind::Cca, ..cargo(1, visit, 10) };
        let held = [request(2), cargo(1, 2, 600)];
        assert_eq!(decide(&request(1), &held, QUOTA), Err(CarryVerdict::NotNeeded));
        let plan = decide(&request(3), &held, QUOTA).unwrap();
        assert_eq!((plan.superseded, plan.evicted), (vec![&held[0]], vec![]));
    }

    #[test]
    fn one_key_cannot_fill_the_carrier_with_requests_to_many_gateways() {
        let request = |gateway| Carried {
            kind: CarriedKind::Cca,
            recipient: NodeId([gateway; 32]),
            ..cargo(1, 1, 10)
        };
        let held = [cargo(1, 1, 10), request(1), request(2), request(3), request(4)];
        assert_eq!(decide(&request(5), &held[..4], QUOTA), Ok(Plan::default()));
        assert_eq!(decide(&request(5), &held, QUOTA).unwrap().superseded, [&held[1]]);
    }

    #[test]
    fn small_items_cannot_pile_up_without_limit() {
        let quota = CarryingQuota { bytes: 1 << 30, share_percent: 100 };
        let held = vec![cargo(1, 1, 1); MAX_CARRIED];
        assert!(decide(&cargo(2, 1, 1), &held[1..], quota).is_ok());
        assert_eq!(decide(&cargo(2, 1, 1), &held, quota), Err(CarryVerdict::Full));
    }
}
