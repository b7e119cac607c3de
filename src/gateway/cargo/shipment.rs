//! Packing what waits for a peer into cargoes. Each cargo is made only when the caller asks for it.
//!
//! The small messages, called notes here, go first: certificate rotations, revocations, notices of
//! withdrawn PDAs and acknowledgements. The parcels follow them.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::channel::GatewayChannel;
use super::{CargoCounts, ONE_WAY};
use crate::clock::Timestamp;
use crate::gateway::context::Context;
use crate::gateway::deauthorizations::Notice;
use crate::gateway::denial::Denial;
use crate::gateway::stuck_parcels::StuckParcels;
use crate::gateway::warning::Warning;
use crate::message::{CargoLabel, MAX_CARGO_PLAINTEXT, MessageKind, MessageSet, SEALING_OVERHEAD};
use crate::secret::random_bytes;
use crate::store::{
    ChannelEnds, ParcelId, ParcelSet, Position, ShippingPlace, StoreError, Told, Trip, WithdrawnPda,
};

/// How many bytes a cargo's list of messages adds to a parcel that is alone in it.
const LIST_OVERHEAD: usize = 16;

/// Everything that waits for one peer, and how much of it has been packed so far.
pub struct Shipment {
    context: Arc<Context>,
    stuck_parcels: Arc<StuckParcels>,
    channel: GatewayChannel,
    /// The parcels that it is to hold.
    set: ParcelSet,
    /// The label of the next cargo. Its `completes` says that nothing has been left out so far.
    label: CargoLabel,
    notes: VecDeque<Note>,
    /// Where the next page of acknowledgements starts. It is absent once there are no more.
    acknowledgements_after: Option<Position>,
    /// Where the next page of parcels starts. It is absent once there are no more.
    parcels_after: Option<ShippingPlace>,
    /// The parcels that have been listed, and are not packed yet.
    parcels: VecDeque<ShippingPlace>,
    trip: Trip,
    /// The most that a cargo is filled to. A larger parcel goes alone, after all the others.
    piece_size: usize,
    /// How many parcels were left out because not even an empty cargo had room for them.
    pub left_behind: u64,
}

/// A sealed cargo, ready to be handed over.
pub struct Cargo {
    pub bytes: Bytes,
    pub manifest: Manifest,
}

/// What a cargo holds.
#[derive(Default)]
pub struct Manifest {
    pub counts: CargoCounts,
    parcels: Vec<ParcelId>,
    withdrawn: Vec<WithdrawnPda>,
    /// The position of the cargo's last acknowledgement, or the start if it has none.
    pub(super) acknowledged_to: Position,
}

/// A message in a cargo that is not a parcel.
#[derive(Default)]
struct Note {
    bytes: Vec<u8>,
    /// What the note adds to its cargo's counts.
    counts_as: CargoCounts,
    /// The note's position among the acknowledgements, or the start if it is not an
    /// acknowledgement.
    position: Position,
    /// The PDAs that the note names, if it is a notice.
    withdrawn: Vec<WithdrawnPda>,
}

/// The outcome of trying to add one parcel to a cargo.
enum Packed {
    Yes,
    NoRoom,
    /// The parcel has been deleted since it was listed, or cannot be read now.
    Skipped,
}

impl Shipment {
    pub(super) fn new(
        context: Arc<Context>,
        stuck_parcels: Arc<StuckParcels>,
        channel: GatewayChannel,
        set: ParcelSet,
    ) -> Self {
        let shipment = u64::from_be_bytes(random_bytes());
        Self {
            set,
            label: CargoLabel { shipment, contents: 0, place: 0, completes: true },
            context,
            stuck_parcels,
            channel,
            notes: VecDeque::new(),
            acknowledgements_after: Some(Position::START),
            parcels_after: Some(ShippingPlace::START),
            parcels: VecDeque::new(),
            trip: Trip::new(random_bytes()),
            piece_size: MAX_CARGO_PLAINTEXT,
            left_behind: 0,
        }
    }

    /// Keeps each cargo to about `piece_size`, for a courier who cannot take much at once.
    pub fn in_pieces(self, piece_size: usize) -> Self {
        Self { piece_size, ..self }
    }

    /// Leaves out the parcels that have gone on `trip`, and the acknowledgements up to a position.
    pub(super) fn resuming(self, trip: Trip, acknowledged_to: Position) -> Self {
        Self {
            trip,
            label: CargoLabel { completes: false, ..self.label },
            acknowledgements_after: self.acknowledgements_after.map(|_| acknowledged_to),
            ..self
        }
    }

    /// Sets the number by which we recognise these cargoes as being up to date.
    pub(super) fn with_contents(self, contents: u32) -> Self {
        Self { label: CargoLabel { contents, ..self.label }, ..self }
    }

    pub(super) fn add_note(&mut self, bytes: Vec<u8>, counts_as: CargoCounts) {
        self.notes.push_back(Note { bytes, counts_as, ..Note::default() });
    }

    pub(super) fn add_notice(&mut self, notice: Notice) {
        let (bytes, withdrawn) = (notice.bytes.into(), notice.pdas);
        self.notes.push_back(Note { bytes, withdrawn, ..Note::default() });
    }

    pub(super) fn without_parcels(self) -> Self {
        Self { parcels_after: None, ..self }
    }

    /// Leaves out the parcels and the acknowledgements.
    pub(super) fn notes_only(self) -> Self {
        Self { acknowledgements_after: None, parcels_after: None, ..self }
    }

    pub fn ends(&self) -> ChannelEnds {
        self.channel.ends()
    }

    /// Packs and seals the next cargo, of at most `room` octets. It gives nothing if no message
    /// that is left fits in one.
    pub async fn next_cargo(&mut self, room: usize) -> Result<Option<Cargo>, Denial> {
        let (now, room) = (self.context.time.now()?, room.saturating_sub(SEALING_OVERHEAD));
        let mut set = MessageSet::new(room.min(self.piece_size + LIST_OVERHEAD));
        let (mut manifest, mut until) = (Manifest::default(), now + ONE_WAY);
        while let Some(note) = self.next_note(now).await? {
            if !set.begin_message(note.bytes.len()) {
                self.notes.push_front(note);
                break;
            }
            set.extend(&note.bytes);
            manifest.counts += note.counts_as;
            manifest.acknowledged_to = note.position;
            manifest.withdrawn.extend(note.withdrawn);
        }
        while let Some(parcel) = self.next_parcel(now).await? {
            let goes_alone = parcel.size > self.piece_size;
            if goes_alone && set.is_empty() {
                set = MessageSet::new(room.min(parcel.size + LIST_OVERHEAD));
            }
            match self.pack(parcel.id, &mut set, now).await? {
                Packed::Yes => {
                    manifest.parcels.push(parcel.id);
                    until = until.max(parcel.expires_at);
                }
                Packed::Skipped => self.label.completes = false,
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
        let completes = self.label.completes && self.left_behind == 0 && self.is_all_packed();
        let (label, plaintext) = (Some(CargoLabel { completes, ..self.label }), set.finish());
        let bytes =
            self.channel.seal(&self.context, MessageKind::CARGO, label, plaintext, until).await?;
        self.label.place += 1;
        let (parcels, size) = (manifest.parcels.len() as u64, bytes.len() as u64);
        manifest.counts +=
            CargoCounts { cargoes: 1, parcels, bytes: size, ..CargoCounts::default() };
        Ok(Some(Cargo { bytes, manifest }))
    }

    fn is_all_packed(&self) -> bool {
        let has_notes = !self.notes.is_empty() || self.acknowledgements_after.is_some();
        !has_notes && self.parcels.is_empty() && self.parcels_after.is_none()
    }

    /// Records one more trip for a cargo's parcels, and that its notices have left. Call it once a
    /// courier or a stick has the cargo.
    pub async fn note_handed_over(&self, manifest: &Manifest) -> Result<(), Denial> {
        if !manifest.parcels.is_empty() {
            self.context.store.note_shipped(&manifest.parcels, self.trip).await?;
        }
        if !manifest.withdrawn.is_empty() {
            let (store, now) = (&self.context.store, self.context.time.now()?);
            store.note_told(self.ends(), &manifest.withdrawn, Told::Shipped, now).await?;
        }
        Ok(())
    }

    /// Warns the operator of a cargo's parcels. Call it when a courier has not taken a cargo that
    /// is over the courier app's limit on size.
    pub fn note_too_large(&self, manifest: &Manifest) {
        let (peer, size) = (self.channel.peer.id, manifest.counts.bytes);
        for parcel in &manifest.parcels {
            let warning = Warning::TooLargeForCourier { peer, size };
            self.stuck_parcels.note(&peer.to_string(), *parcel, warning);
        }
    }

    /// Adds a parcel to `set`. One that cannot be read is left out without spoiling the cargo, and
    /// stays queued for the next courier.
    async fn pack(
        &self,
        id: ParcelId,
        set: &mut MessageSet,
        now: Timestamp,
    ) -> Result<Packed, Denial> {
        let (store, before) = (&self.context.store, set.len());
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
                Err(error) if error.concerns_one_parcel() => set.truncate(before),
                packed => return Ok(packed?),
            }
        }
        tracing::warn!(parcel = id.0, "left a parcel out of the cargo, because it cannot be read");
        Ok(Packed::Skipped)
    }

    async fn next_note(&mut self, now: Timestamp) -> Result<Option<Note>, Denial> {
        if let Some(after) = self.acknowledgements_after.filter(|_| self.notes.is_empty()) {
            let page = self
                .context
                .store
                .acknowledgements_for(self.channel.peer.lasting_id(), after, now)
                .await?;
            self.acknowledgements_after = page.last().map(|last| last.position);
            let counts_as = CargoCounts { acknowledgements: 1, ..CargoCounts::default() };
            let notes = page.into_iter();
            self.notes.extend(notes.map(|listed| Note {
                bytes: listed.acknowledgement.encode(),
                counts_as,
                position: listed.position,
                withdrawn: Vec::new(),
            }));
        }
        Ok(self.notes.pop_front())
    }

    async fn next_parcel(&mut self, now: Timestamp) -> Result<Option<ShippingPlace>, Denial> {
        if let Some(after) = self.parcels_after.filter(|_| self.parcels.is_empty()) {
            let page = self.context.store.parcels_to_ship(
                &self.set,
                self.trip,
                self.piece_size,
                after,
                now,
            );
            self.parcels = page.await?.into();
            self.parcels_after = self.parcels.back().copied();
        }
        Ok(self.parcels.pop_front())
    }
}
