//! Packing what waits for a peer into cargo, one at a time and only when it is asked for.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::channel::Channel;
use super::{ONE_WAY, Tally};
use crate::clock::Timestamp;
use crate::gateway::{Denial, Gateway};
use crate::message::{MessageKind, MessageSet, SEALING_OVERHEAD};
use crate::pki::{NodeId, random_bytes};
use crate::store::{ParcelId, Queue, ShippingPlace, StoreError, Trip};

pub struct Shipment {
    gateway: Arc<Gateway>,
    channel: Channel,
    /// Small messages, each with what it counts as.
    pub(super) notes: VecDeque<(Vec<u8>, Tally)>,
    /// How far each list has been read, until it has ended.
    acknowledged: Option<i64>,
    listed: Option<ShippingPlace>,
    parcels: VecDeque<ShippingPlace>,
    trip: Trip,
    /// Parcels that no cargo had room for.
    pub left_behind: u64,
}

enum Packed {
    Yes,
    NoRoom,
    /// It has gone meanwhile, or the disk cannot give it now.
    Skipped,
}

impl Shipment {
    pub(super) fn new(gateway: Arc<Gateway>, channel: Channel) -> Self {
        let (notes, parcels) = Default::default();
        let (acknowledged, listed) = (Some(0), Some(ShippingPlace::START));
        let trip = Trip(i64::from_be_bytes(random_bytes()) | 1);
        Self { gateway, channel, notes, acknowledged, listed, parcels, trip, left_behind: 0 }
    }

    pub(super) fn without_parcels(self) -> Self {
        Self { listed: None, ..self }
    }

    /// Leaves out the parcels and the acknowledgements.
    pub(super) fn notes_only(self) -> Self {
        Self { acknowledged: None, listed: None, ..self }
    }

    /// Our key's id, and the peer's.
    pub fn ends(&self) -> [NodeId; 2] {
        [self.channel.own.key.id(), self.channel.peer]
    }

    /// The next cargo, of at most `room` octets, unless nothing more fits in one.
    pub async fn next_cargo(&mut self, room: usize) -> Result<Option<(Bytes, Tally)>, Denial> {
        let now = self.gateway.time.now()?;
        let mut set = MessageSet::new(room.saturating_sub(SEALING_OVERHEAD));
        let (mut tally, mut until) = (Tally { cargoes: 1, ..Tally::default() }, now + ONE_WAY);
        while let Some((note, counts_as)) = self.next_note(now).await? {
            if !set.begin_message(note.len()) {
                self.notes.push_front((note, counts_as));
                break;
            }
            set.extend(&note);
            tally += counts_as;
        }
        let mut packed = Vec::new();
        while let Some(parcel) = self.next_parcel(now).await? {
            match self.pack(parcel.id, &mut set, now).await? {
                Packed::Yes => {
                    packed.push(parcel.id);
                    (tally.parcels, until) = (tally.parcels + 1, until.max(parcel.expires_at));
                }
                Packed::Skipped => {}
                Packed::NoRoom if set.is_empty() => self.left_behind += 1,
                Packed::NoRoom => {
                    self.parcels.push_front(parcel);
                    break;
                }
            }
        }
        if set.is_empty() {
            self.left_behind += u64::from(!self.notes.is_empty());
            return Ok(None);
        }
        if !packed.is_empty() {
            self.gateway.store.note_shipped(&packed, self.trip).await?;
        }
        let cargo =
            self.channel.seal(&self.gateway, MessageKind::CARGO, set.finish(), until).await?;
        tally.bytes = cargo.len() as u64;
        Ok(Some((cargo, tally)))
    }

    /// A parcel that cannot be read costs only itself, and stays queued for the next courier.
    async fn pack(
        &self,
        id: ParcelId,
        set: &mut MessageSet,
        now: Timestamp,
    ) -> Result<Packed, Denial> {
        let (store, before) = (&self.gateway.store, set.len());
        // After a failure the store looks at the parcel again, and may put it right.
        for _attempt in 0..2 {
            let attempt = async {
                let Some(mut body) = store.open_parcel(id, now).await? else {
                    return Ok(Packed::Skipped);
                };
                if !set.begin_message(body.size()) {
                    return Ok(Packed::NoRoom);
                }
                while let Some(piece) = store.next_piece(&mut body).await? {
                    set.extend(&piece);
                }
                Ok::<_, StoreError>(Packed::Yes)
            };
            match attempt.await {
                Err(error) if error.concerns_one_row() => set.truncate(before),
                packed => return Ok(packed?),
            }
        }
        tracing::warn!(parcel = id.0, "left a parcel out of the cargo, because it cannot be read");
        Ok(Packed::Skipped)
    }

    async fn next_note(&mut self, now: Timestamp) -> Result<Option<(Vec<u8>, Tally)>, Denial> {
        if let Some(after) = self.acknowledged.filter(|_| self.notes.is_empty()) {
            let page =
                self.gateway.store.acknowledgements_for(self.channel.peer, after, now).await?;
            self.acknowledged = page.last().map(|(place, _)| *place);
            let one = Tally { acknowledgements: 1, ..Tally::default() };
            self.notes.extend(page.into_iter().map(|(_, name)| (name.encode(), one)));
        }
        Ok(self.notes.pop_front())
    }

    async fn next_parcel(&mut self, now: Timestamp) -> Result<Option<ShippingPlace>, Denial> {
        if let Some(after) = self.listed.filter(|_| self.parcels.is_empty()) {
            let queue = if self.channel.address.is_some() { Queue::Outbound } else { Queue::Local };
            let page = self.gateway.store.parcels_to_ship(
                (queue, self.channel.peer),
                self.trip,
                after,
                now,
            );
            self.parcels = page.await?.into();
            self.listed = self.parcels.back().copied();
        }
        Ok(self.parcels.pop_front())
    }
}
