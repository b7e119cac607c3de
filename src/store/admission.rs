//! Whether a verified parcel gets into its queue: the rules on withdrawn authorizations, replays,
//! replacement, rate and room.
//!
//! These rules depend on what is stored, so they must be applied in the transaction that stores the
//! parcel. A back end reads the [`Facts`], calls [`decide`], and does as it says.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::StoreError;
use super::contract::{Destination, NewParcel, ParcelId, Queue, Verdict};
use super::quota::{Obstacle, Sharing, Usage};
use crate::clock::Timestamp;
use crate::pki::{Hash, NodeId, RateLimit};

/// How much of a digest is kept as the key of a replay record.
pub(super) const REPLAY_KEY_LEN: usize = 16;
/// A parcel with a text or a receipt is no larger than this.
const SMALL_PARCEL: u64 = 32 << 10;

/// What the store holds that bears on one new parcel.
#[derive(Default)]
pub(super) struct Facts {
    /// Whether the parcel's owner has an unexpired withdrawal that covers [`NewParcel::pda_issuer`]
    /// and the serial number of the sender's certificate.
    pub is_deauthorized: bool,
    /// Present if there is an unexpired replay record under the parcel's [`NewParcel::replay_key`].
    pub earlier: Option<Earlier>,
    /// The dates of the sender's rate records within [`RateRecord::reach`] of the new one, in order.
    /// They may be left out if there are fewer than the limit.
    pub rate_dates: Vec<Timestamp>,
    /// All that is stored, including what has expired but has not been purged.
    pub usage: Usage,
    /// The part of `usage` that has expired. It is costly to count, so it may be left at zero until
    /// [`decide`] has refused for [want of quota](Verdict::is_over_quota).
    pub expired: Usage,
    /// How many bytes of the queue have come from the parcel's neighbour, if it has one.
    pub from_neighbour: u64,
    pub is_disk_full: bool,
}

/// What is known of an earlier parcel with the same name.
pub(super) struct Earlier {
    pub fingerprint: Vec<u8>,
    /// Whether the arriving parcel was stored once before, and a later version then replaced it.
    pub new_was_replaced: bool,
    /// The earlier parcel itself, if it still waits for a private gateway.
    pub queued: Option<Predecessor>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Predecessor {
    pub id: ParcelId,
    pub size: u64,
    pub created_at: Timestamp,
}

/// What must be done besides storing the parcel with its replay record and any rate record.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Plan {
    /// A parcel to delete. Its replay record is kept under its fingerprint, so that a late retry
    /// cannot bring it back.
    pub replaces: Option<ParcelId>,
    /// How many records of parcels that have left must be forgotten to make room.
    pub records_to_forget: u64,
}

/// Says how to store the parcel, or else what its sender is to be told.
pub(super) fn decide(new: &NewParcel, facts: &Facts) -> Result<Plan, Verdict> {
    let (message, quota, rate) = (new.parcel.message(), &new.quota, new.rate_record());

    if facts.is_deauthorized {
        return Err(Verdict::Deauthorized);
    }

    // RS-001 refuses a reused id. RS-007 has an Internet gateway take it as a newer version.
    let replaced = match &facts.earlier {
        None => None,
        Some(earlier) if earlier.fingerprint == message.fingerprint() => Err(Verdict::Duplicate)?,
        Some(_) if new.destination != Destination::PrivateGateway => Err(Verdict::IdReused)?,
        Some(Earlier { new_was_replaced: true, .. }) => Err(Verdict::Duplicate)?,
        Some(Earlier { queued, .. }) => Some(queued.ok_or(Verdict::IdReused)?),
    };
    if replaced.is_some_and(|earlier| message.header().created_at < earlier.created_at) {
        return Err(Verdict::Outdated);
    }

    if rate.as_ref().is_some_and(|rate| rate.is_over_limit(&facts.rate_dates)) {
        return Err(Verdict::OverRate);
    }

    let usage = replaced.map_or(facts.usage, |earlier| facts.usage.without_parcel(earlier.size));
    if let Some(obstacle) = quota.obstacle(usage.minus(facts.expired), new.size()) {
        return Err(match obstacle {
            Obstacle::Queue => Verdict::QueueFull,
            Obstacle::QueueShare => Verdict::ShareFull,
            Obstacle::ReplayTable => Verdict::ReplayTableFull,
            Obstacle::ReplayShare => Verdict::ReplayShareFull,
        });
    }
    if is_over_neighbours_share(new, facts) {
        return Err(Verdict::NeighbourShareFull);
    }
    if facts.is_disk_full {
        return Err(Verdict::DiskFull);
    }

    // A busy Internet gateway would fill its table with the records of parcels that have left, and
    // then refuse everyone for months. It can forget those, since the node at the end keeps its own.
    let records = usage.everyone.records + 1 + u64::from(rate.is_some());
    let records_to_forget = match quota.sharing {
        Sharing::AmongApps => 0,
        Sharing::AmongHomes => records.saturating_sub(quota.records),
    };
    Ok(Plan { replaces: replaced.map(|earlier| earlier.id), records_to_forget })
}

/// A neighbour can always have one parcel queued, however large. And an app that collects its parcels
/// still gets small ones, however much waits for an app that does not.
fn is_over_neighbours_share(new: &NewParcel, facts: &Facts) -> bool {
    let is_exempt = facts.from_neighbour == 0
        || facts.usage.own_in_queue.parcels == 0 && new.size() <= SMALL_PARCEL;
    new.neighbour.is_some_and(|share| !is_exempt && facts.from_neighbour + new.size() > share.bytes)
}

impl Verdict {
    /// Whether the parcel might have fitted if what has expired had been left out.
    pub(super) fn is_over_quota(self) -> bool {
        use Verdict::*;
        matches!(self, QueueFull | ShareFull | ReplayTableFull | ReplayShareFull)
    }
}

impl Destination {
    pub(super) fn queue(self) -> Queue {
        if self == Self::Internet { Queue::Outbound } else { Queue::Local }
    }
}

/// The three names in a parcel's header, which may come from a damaged row.
#[derive(Clone, Copy)]
pub(super) struct ParcelName<'a> {
    pub sender: &'a [u8],
    pub message_id: &'a str,
    pub recipient_id: &'a str,
}

impl ParcelName<'_> {
    /// What a replay record is found by. For a parcel on its way to a private gateway, the
    /// recipient is part of it, so that parcels for different recipients never replace each other.
    pub fn replay_key(self, destination: Destination) -> Vec<u8> {
        let mut parts = vec![self.sender, self.message_id.as_bytes()];
        if destination == Destination::PrivateGateway {
            parts.extend([&[0], self.recipient_id.as_bytes()]);
        }
        Hash::sha256(parts)[..REPLAY_KEY_LEN].to_vec()
    }

    /// What an Internet gateway counts a sender's rate under. The recipient is part of it, because
    /// each app behind one private gateway has set a limit of its own.
    pub fn pair_digest(self) -> [u8; 32] {
        Hash::sha256([self.sender, self.recipient_id.as_bytes()])
    }
}

impl NewParcel {
    pub(super) fn size(&self) -> u64 {
        self.parcel.bytes().size() as u64
    }

    /// Reads as much of `range` as the parcel has.
    pub(super) async fn read(&self, range: Range<usize>) -> Result<Bytes, StoreError> {
        let read = self.parcel.bytes().read(range).await;
        read.map_err(|error| StoreError::Io(format!("an upload cannot be read back: {error}")))
    }

    pub(super) fn replay_key(&self) -> Vec<u8> {
        self.with_name(|name| name.replay_key(self.destination))
    }

    /// The endpoint that has authorized the sender. Nobody here has checked that for a parcel that
    /// leaves for the Internet, so it has none.
    pub(super) fn pda_issuer(&self) -> Option<NodeId> {
        let recipient = self.parcel.message().header().recipient_id.parse().ok();
        recipient.filter(|_| self.destination != Destination::Internet)
    }

    /// The record that counts this parcel against the rate limit in its authorization (RS-002).
    pub(super) fn rate_record(&self) -> Option<RateRecord> {
        let (header, authorization) =
            (self.parcel.message().header(), self.parcel.message().sender());
        let (limit, end) = (authorization.rate_limit()?, authorization.period().not_after);
        match self.destination {
            // The recipient's own gateway enforces the limit.
            Destination::Internet => None,
            // A courier may bring a month's parcels at once, so each counts on its own date.
            Destination::App => {
                let (sender, dated) = (authorization.subject().0, header.created_at);
                Some(RateRecord { limit, sender, dated, expires_at: end })
            }
            Destination::PrivateGateway => {
                let sender = self.with_name(|name| name.pair_digest());
                let expires_at = end.min(self.now + Duration::from_secs(limit.period));
                Some(RateRecord { limit, sender, dated: self.now, expires_at })
            }
        }
    }

    fn with_name<T>(&self, use_name: impl FnOnce(ParcelName<'_>) -> T) -> T {
        let (sender, header) =
            (self.parcel.message().sender().subject(), self.parcel.message().header());
        let (message_id, recipient_id) = (&*header.message_id, &*header.recipient_id);
        use_name(ParcelName { sender: &sender.0, message_id, recipient_id })
    }
}

/// One parcel, counted against a rate limit. Records are kept for each owner and sender.
pub(super) struct RateRecord {
    pub limit: RateLimit,
    pub sender: [u8; 32],
    pub dated: Timestamp,
    pub expires_at: Timestamp,
}

impl RateRecord {
    /// How far apart two records can be, and still lie in one period.
    pub fn reach(&self) -> Duration {
        Duration::from_secs(self.limit.period.clamp(1, u32::MAX.into()) - 1)
    }

    /// Whether any period that holds this record would hold too many. `others` are in order.
    fn is_over_limit(&self, others: &[Timestamp]) -> bool {
        let others_in_period_from = |start: Timestamp| {
            let first = others.partition_point(|date| *date < start);
            others.partition_point(|date| *date <= start + self.reach()) - first
        };
        // The fullest period starts at one of the records.
        let earlier = others.iter().copied().take_while(|date| *date <= self.dated);
        earlier
            .chain([self.dated])
            .any(|start| others_in_period_from(start) as u64 >= self.limit.limit)
    }
}
