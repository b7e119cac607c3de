//! What the gateway says about itself: its status, with every warning, and its recent `activity`.

mod activity;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

pub use activity::{Action, Activity};

use super::carrier::Carrier;
use super::collection::Collections;
use super::context::Context;
use super::denial::{Cause, Denial};
use super::keyring::Keyring;
use super::neighbours::{NeighbourStatus, Neighbourhood};
use super::stuck_parcels::StuckParcels;
use super::upstream_link::{UpstreamLink, UpstreamStatus};
use super::warning::Warning;
use crate::clock::Timestamp;
use crate::config::RoleName;
use crate::pki::{Certificate, NodeId, Period};
use crate::store::{
    CarriedTotals, Fullness, Loss, QueueSizes, ServerFault, ServerStatus, StoreError,
};

/// The status is most needed when the disk hangs, so it does not wait long for the store.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Health {
    context: Arc<Context>,
    keyring: Arc<Keyring>,
    link: Arc<UpstreamLink>,
    neighbours: Arc<Neighbourhood>,
    carrier: Arc<Carrier>,
    collections: Arc<Collections>,
    stuck_parcels: Arc<StuckParcels>,
    /// The last that the store gave, which are shown while it gives none.
    last_figures: Mutex<Option<Figures>>,
    activity: Mutex<Activity>,
    /// The date of what a courier has last brought from the future, until a sync succeeds.
    future_cargo: Mutex<Option<Timestamp>>,
}

/// The gateway's part of `status --json`. Scripts rely on the names of the fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub id: NodeId,
    pub role: RoleName,
    /// The gateway's own address, in the Internet role.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub internet_address: Option<String>,
    /// The period of the certificate under which nodes register, or of the self-issued one until
    /// pairing. It is absent only if the clock has been wrong ever since the key was made.
    pub certificate: Option<Period>,
    pub nodes: usize,
    /// How many collections are open, and past their handshake.
    pub collections: usize,
    pub queues: QueueSizes,
    /// Present if the gateway's data is on a database server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub database: Option<ServerStatus>,
    pub upstream: UpstreamStatus,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub neighbours: Vec<NeighbourStatus>,
    /// Present if this home is a carrier.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub carrying: Option<CarriedTotals>,
    /// When a sync with a courier or a stick last succeeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_courier_sync: Option<Timestamp>,
    /// The daemon adds its own warnings, and then turns them all into text.
    #[serde(skip)]
    pub warnings: Vec<Warning>,
}

/// The part of the status that is read from the store.
#[derive(Clone)]
struct Figures {
    nodes: usize,
    queues: QueueSizes,
    fullness: Fullness,
    is_disk_full: bool,
    /// On a full disk, the size of the parcels that have expired and may not be deleted yet.
    expired_kept: u64,
    free_space: Option<u64>,
    losses: Vec<Loss>,
    revoked_peers: Vec<NodeId>,
    damaged_files: Vec<PathBuf>,
    neighbours: Vec<NeighbourStatus>,
    carrying: Option<CarriedTotals>,
    /// Those about neighbours, and about what is carried.
    street_warnings: Vec<Warning>,
    last_courier_sync: Option<Timestamp>,
}

impl Health {
    pub(super) fn new(
        context: &Arc<Context>,
        keyring: &Arc<Keyring>,
        link: &Arc<UpstreamLink>,
        neighbours: &Arc<Neighbourhood>,
        carrier: &Arc<Carrier>,
        collections: &Arc<Collections>,
        stuck_parcels: &Arc<StuckParcels>,
    ) -> Self {
        Self {
            context: context.clone(),
            keyring: keyring.clone(),
            link: link.clone(),
            neighbours: neighbours.clone(),
            carrier: carrier.clone(),
            collections: collections.clone(),
            stuck_parcels: stuck_parcels.clone(),
            last_figures: Mutex::default(),
            activity: Mutex::default(),
            future_cargo: Mutex::default(),
        }
    }

    /// It fails only if the store has never given its figures. The most urgent warnings come first.
    pub async fn status(&self) -> Result<Status, Denial> {
        let (store, policy) = (&self.context.store, self.context.policy());
        let (reading, identity) = (self.context.time.read(), self.keyring.identity());
        let (id, now) = (identity.key().id(), reading.now);
        let certificate = (identity.issuing(&policy.role, now).map(|issuing| issuing.certificate))
            .or(identity.signing_certificate(id, now))
            .or(identity.self_issued(id).last());
        let (figures, staleness) = self.latest_figures(now).await?;
        let (upstream, link_warnings) = self.link.status();
        let (nodes, faults, server) = (figures.nodes, store.disk_faults(), store.server_state());
        let database = server.as_ref().map(|server| server.status);

        let mut warnings = Vec::new();
        if let Some(past) = reading.behind {
            warnings.push(Warning::ClockBehind { now, past });
        } else if identity.periods_against_the_clock(reading).next().is_some() {
            warnings.push(Warning::ClockDoubted { now });
        }
        let future_cargo = self.future_cargo.lock().filter(|dated| dated.is_to_come(now));
        warnings.extend(future_cargo.map(|dated| Warning::ClockBeforeCargo { now, dated }));
        // The reserve cannot be kept on a disk that takes no writes, which is not to say that it is full.
        let is_disk_full = figures.is_disk_full && faults.writing.is_none();
        warnings.extend(faults.writing.map(Warning::DiskUnwritable));
        warnings.extend(faults.is_hanging.then_some(Warning::DiskHangs));
        warnings.extend(faults.room_for_repair.map(Warning::RepairNeedsRoom));
        warnings.extend(faults.reading.map(Warning::DiskUnreadable));
        let server_faults = server.into_iter().flat_map(|server| server.faults);
        let mut of_server: Vec<_> = server_faults.map(Warning::Database).collect();
        // An outage explains why the figures are old.
        if !of_server.iter().any(Warning::is_outage) {
            of_server.splice(0..0, staleness);
        }
        warnings.extend(of_server);
        warnings.extend(link_warnings);
        let revoked = figures.revoked_peers.into_iter().filter(|peer| store.is_revoked(*peer));
        warnings.extend(revoked.map(Warning::PeerKeyRevoked));
        warnings.extend(is_disk_full.then_some(Warning::DiskFull));
        let expired = Some(figures.expired_kept).filter(|bytes| is_disk_full && *bytes > 0);
        warnings.extend(expired.map(Warning::ExpiredKept));
        let is_short =
            |free: &u64| self.context.room_refusals.go_on(*free, self.context.time.monotonic());
        let free = figures.free_space.filter(|free| !figures.is_disk_full && is_short(free));
        warnings.extend(free.map(Warning::DiskNearlyFull));
        warnings.extend(figures.fullness.bytes.map(Warning::QueueNearlyFull));
        warnings.extend(figures.fullness.records.map(Warning::ReplayTableNearlyFull));
        warnings.extend((nodes >= policy.limits.nodes as usize).then_some(Warning::NodesExhausted));
        let set_aside = figures.damaged_files.into_iter();
        warnings.extend(set_aside.map(|set_aside| Warning::DatabaseDamaged { set_aside }));
        warnings.extend(figures.street_warnings);
        warnings.extend(self.stuck_parcels.warnings());
        warnings.extend(figures.losses.into_iter().map(Warning::ParcelsLost));

        Ok(Status {
            id,
            role: policy.role.name(),
            internet_address: policy.role.internet().map(|own| own.address.clone()),
            certificate: certificate.map(Certificate::period),
            nodes,
            collections: self.collections.count(),
            queues: figures.queues,
            database,
            upstream,
            neighbours: figures.neighbours,
            carrying: figures.carrying,
            last_courier_sync: figures.last_courier_sync,
            warnings,
        })
    }

    /// Records that a sync with a courier or a stick has just succeeded.
    pub async fn note_courier_sync(&self) -> Result<(), Denial> {
        *self.future_cargo.lock() = None;
        Ok(self.context.store.note_courier_sync(self.context.time.now()?).await?)
    }

    /// Fails, but not for good, if a courier has brought a message from the future. Our clock has more
    /// likely stood still in a power cut, and dropping the message would waste a trip.
    pub fn check_date_of_cargo(&self, dated: Timestamp) -> Result<(), Denial> {
        let now = self.context.time.now()?;
        if !dated.is_to_come(now) {
            return Ok(());
        }
        *self.future_cargo.lock() = Some(dated);
        Err(Cause::Unavailable.because(format!(
            "it is dated {dated}, but the clock says {now}; set the clock here or at its sender, and sync again"
        )))
    }

    /// If the store does not answer, it gives the last figures with a warning that they are old.
    async fn latest_figures(&self, now: Timestamp) -> Result<(Figures, Option<Warning>), Denial> {
        let (fault, warning) = match timeout(PATIENCE, self.read_figures(now)).await {
            Ok(Ok(figures)) => {
                *self.last_figures.lock() = Some(figures.clone());
                return Ok((figures, None));
            }
            Ok(Err(error)) => {
                let general = || Warning::StoreUnresponsive(error.to_string());
                (error.to_string(), ServerFault::of(&error).map_or_else(general, Warning::Database))
            }
            Err(_) => {
                let fault = format!("a query has taken over {} s", PATIENCE.as_secs());
                (fault.clone(), Warning::StoreUnresponsive(fault))
            }
        };
        let figures = self.last_figures.lock().clone();
        figures.map(|figures| (figures, Some(warning))).ok_or(Cause::Failed.because(fault))
    }

    async fn read_figures(&self, now: Timestamp) -> Result<Figures, StoreError> {
        let store = &*self.context.store;
        self.stuck_parcels.review(store, now).await?;
        let (neighbours, mut street_warnings) = self.neighbours.status().await?;
        let (carrying, of_carrier) = self.carrier.status().await?;
        street_warnings.extend(of_carrier);
        let (queues, is_disk_full) = (store.queue_sizes(now).await?, store.is_disk_full()?);
        let total = |sizes: QueueSizes| sizes.local.bytes + sizes.outbound.bytes;
        let stored = match self.context.time.read().settled {
            Some(settled) if is_disk_full && settled < now => store.queue_sizes(settled).await?,
            _ => queues,
        };
        Ok(Figures {
            expired_kept: total(stored).saturating_sub(total(queues)),
            neighbours,
            carrying,
            street_warnings,
            nodes: store.count_nodes(now).await?.try_into().unwrap_or(usize::MAX),
            queues,
            fullness: store.fullness(self.context.policy().quota(), now).await?,
            is_disk_full,
            free_space: store.free_space()?,
            losses: store.losses(now).await?,
            revoked_peers: store.revocation_notices(now).await?,
            damaged_files: store.damaged_files()?,
            last_courier_sync: store.last_courier_sync().await?,
        })
    }

    /// Returns once the store has shown that it answers. It writes nothing.
    pub async fn probe_store(&self) -> Result<(), StoreError> {
        self.context.store.probe().await
    }

    /// Notes that an upload was refused for want of room, which may be before admission has seen it.
    pub fn note_no_room(&self) {
        self.context.note_no_room();
    }

    /// Reports a failed write to the data folder that was not the store's own, such as an upload's.
    pub fn note_write_fault(&self, error: &str) {
        self.context.store.note_write_fault(error);
    }

    pub fn activity(&self) -> Activity {
        Activity { parcels: self.context.store.counts(), ..self.activity.lock().clone() }
    }

    /// Records that a transport has refused a request. `code` is in the transport's own terms.
    pub fn note_refusal(&self, action: Action, source: IpAddr, code: u16, reason: &str) {
        let (at, source) = (self.context.time.read().now, source.to_canonical());
        tracing::debug!(%source, code, "refused a {}: {reason}", action.name());
        let refusal =
            activity::Refusal { at, action, source, code, reason: reason.into(), times: 1 };
        self.activity.lock().add(refusal);
    }
}
