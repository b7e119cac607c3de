//! The bookkeeping of cargo: which parcels to pack, acknowledgements both ways, and used CCAs.
//!
//! Nothing is packed past its expiry, so the parcels here get no tolerance for drift.

use async_trait::async_trait;

use super::parcel::{ParcelId, Position};
use crate::clock::Timestamp;
use crate::message::Acknowledgement;
use crate::pki::NodeId;
use crate::store::StoreError;

#[async_trait]
pub trait Shipping: Send + Sync {
    /// The next page of the parcels in `set` that have not been handed over on this trip.
    ///
    /// Those that have travelled least come first, so that parcels which are never acknowledged
    /// cannot fill every stick. Those over `piece_size` follow all the others, the smallest first, so
    /// that one which a courier cannot take holds up none that it can.
    async fn parcels_to_ship(
        &self,
        set: &ParcelSet,
        trip: Trip,
        piece_size: usize,
        after: ShippingPlace,
        now: Timestamp,
    ) -> Result<Vec<ShippingPlace>, StoreError>;

    /// Records that these parcels have been handed over on `trip`. They stay queued.
    async fn note_shipped(&self, ids: &[ParcelId], trip: Trip) -> Result<(), StoreError>;

    /// Deletes the parcel that a peer has acknowledged, if it is in `reach`. Returns how many it deleted.
    async fn delete_acknowledged(
        &self,
        reach: &ParcelSet,
        parcel: &Acknowledgement,
    ) -> Result<u64, StoreError>;

    /// Keeps an acknowledgement to be sent to `peer`. Adding it again only changes its expiry.
    async fn add_acknowledgement(
        &self,
        peer: NodeId,
        parcel: &Acknowledgement,
        expires_at: Timestamp,
    ) -> Result<(), StoreError>;

    /// The next page of the acknowledgements for `peer`, each with its position.
    async fn acknowledgements_for(
        &self,
        peer: NodeId,
        after: Position,
        now: Timestamp,
    ) -> Result<Vec<ListedAcknowledgement>, StoreError>;

    /// Takes `cost` from the tries of a CCA, which start at [`CcaProgress::TRIES`]. Returns false if
    /// it had none left, or if its sender has too many other CCAs on record.
    async fn spend_cca_tries(
        &self,
        cca: &CcaName,
        cost: u8,
        expires_at: Timestamp,
    ) -> Result<bool, StoreError>;

    /// Records how far the answer to a CCA has got. Its position never moves back.
    async fn advance_cca(&self, cca: &CcaName, progress: CcaProgress) -> Result<(), StoreError>;

    /// Gives nothing for a CCA that has never been presented.
    async fn cca_progress(&self, cca: &CcaName) -> Result<Option<CcaProgress>, StoreError>;

    /// Keeps a home's CCA as its last, unless the one that is kept is `dated` later.
    async fn keep_last_request(
        &self,
        home: NodeId,
        cca: &[u8],
        dated: Timestamp,
        expires_at: Timestamp,
    ) -> Result<(), StoreError>;

    async fn last_request(
        &self,
        home: NodeId,
        now: Timestamp,
    ) -> Result<Option<Vec<u8>>, StoreError>;

    /// The homes that have a last request, and whose ids' digests start with `prefix`.
    async fn requesters(&self, prefix: [u8; 4], now: Timestamp) -> Result<Vec<NodeId>, StoreError>;

    /// How far the lists of parcels and of acknowledgements for a home have grown.
    async fn latest_for(&self, home: NodeId, now: Timestamp) -> Result<Latest, StoreError>;
}

/// Some of the queued parcels: those that a peer is sent, or those that it may have deleted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ParcelSet {
    /// Every parcel that waits to leave.
    Outbound,
    /// The outbound parcels that may go to our Internet gateway. That leaves out those whose homes are
    /// in `except`, those that are [kept for their homes](super::Neighbours::keep_for_home), and those
    /// for homes with no Internet address.
    ForUpstream { except: Vec<NodeId> },
    /// The outbound parcels for the apps of these private gateways.
    ForHomes(Vec<NodeId>),
    /// The parcels that wait for this private gateway, which is one of our nodes.
    WaitingFor(NodeId),
}

impl ParcelSet {
    /// The nodes that it names.
    pub(in crate::store) fn nodes(&self) -> &[NodeId] {
        match self {
            Self::Outbound => &[],
            Self::ForUpstream { except: nodes } | Self::ForHomes(nodes) => nodes,
            Self::WaitingFor(node) => std::slice::from_ref(node),
        }
    }
}

/// A parcel to be packed, and its place in the order of shipping.
#[derive(Clone, Copy, Debug)]
pub struct ShippingPlace {
    pub(in crate::store) rank: i64,
    pub id: ParcelId,
    pub size: usize,
    pub expires_at: Timestamp,
}

impl ShippingPlace {
    /// Before every parcel.
    pub const START: Self =
        Self { rank: i64::MIN, id: ParcelId(0), size: 0, expires_at: Timestamp::from_unix(0) };
}

/// An acknowledgement that waits to be sent, and where it stands in its peer's list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedAcknowledgement {
    pub position: Position,
    pub acknowledgement: Acknowledgement,
}

/// The ends of one home's two lists. It changes whenever something is added to either.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Latest(pub [u8; 16]);

/// The mark that one shipment leaves on the parcels that it has handed over.
#[derive(Clone, Copy)]
pub struct Trip(pub(in crate::store) i64);

impl Trip {
    pub fn new(name: [u8; 8]) -> Self {
        // Zero marks a parcel that has never travelled.
        Self(i64::from_be_bytes(name) | 1)
    }
}

/// What identifies a cargo collection authorization (CCA).
#[derive(Clone, Debug)]
pub struct CcaName {
    pub sender: NodeId,
    pub message_id: String,
}

/// How far the answer to a CCA has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CcaProgress {
    pub tries_left: u8,
    /// The last acknowledgement that has been handed over.
    pub acknowledged_to: Position,
    /// How many times the cargoes had to be made smaller before one got through.
    pub reductions: u8,
}

impl CcaProgress {
    /// How many calls in a row a courier may start on one CCA without taking anything new.
    pub const TRIES: u8 = 3;
    pub const UNTRIED: Self =
        Self { tries_left: Self::TRIES, acknowledged_to: Position::START, reductions: 0 };
}
