//! What the gateway says about itself. Scripts rely on these names.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{Cause, Denial, Gateway, Upstream, Warning};
use crate::clock::Timestamp;
use crate::config::Role;
use crate::pki::{Certificate, NodeId, Period};
use crate::store::{Fullness, Loss, ParcelId, QueueSizes, StoreError};

/// The status is most needed when the disk hangs, so it does not wait long for the database.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_STUCK_PARCELS: usize = 8;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub id: NodeId,
    pub role: Role,
    /// Its own, in the Internet role.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub internet_address: Option<String>,
    /// The one under which nodes register, or the self-issued one until pairing.
    /// Absent only if the clock has been wrong ever since the key was made.
    pub certificate: Option<Period>,
    pub nodes: usize,
    /// Those that are open, and past their handshake.
    pub collections: usize,
    pub queues: QueueSizes,
    pub upstream: Upstream,
    /// The daemon adds its own, and then turns them all into text.
    #[serde(skip)]
    pub warnings: Vec<Warning>,
}

/// What the status remembers from one time to the next.
#[derive(Default)]
pub(super) struct Findings {
    last_figures: Option<Figures>,
    /// For each destination, the last parcel that was too large for the way there.
    stuck_parcels: BTreeMap<String, (ParcelId, Warning)>,
}

/// The part of the status that is read from the disk.
#[derive(Clone)]
struct Figures {
    queues: QueueSizes,
    fullness: Fullness,
    is_disk_full: bool,
    losses: Vec<Loss>,
    revoked_peers: Vec<NodeId>,
    damaged_files: Vec<PathBuf>,
}

impl Gateway {
    /// It fails only if the disk has never given its figures.
    pub async fn status(&self) -> Result<Status, Denial> {
        let (reading, identity) = (self.time.read(), self.identities.get());
        let (policy, id, now) = (self.policy(), identity.key().id(), reading.now);
        let certificate = (identity.issuing_certificate(&policy, now).map(|(own, _)| own))
            .or(identity.signing_certificate(id, now))
            .or(identity.self_issued(id).last());
        let (figures, staleness) = self.latest_figures(now).await?;
        let (upstream, link_warnings) = self.upstream_status();
        let (nodes, faults) = (self.store.count_nodes(now), self.store.disk_faults());

        let mut warnings = Vec::new();
        if let Some(past) = reading.behind {
            warnings.push(Warning::ClockBehind { now, past });
        } else if identity.doubts(reading).next().is_some() {
            warnings.push(Warning::ClockDoubted { now });
        }
        warnings.extend(faults.writing.map(Warning::DiskUnwritable));
        warnings.extend(faults.is_hanging.then_some(Warning::DiskHangs));
        warnings.extend(faults.room_for_repair.map(Warning::RepairNeedsRoom));
        warnings.extend(faults.reading.map(Warning::DiskUnreadable));
        warnings.extend(staleness);
        warnings.extend(link_warnings);
        let revoked = figures.revoked_peers.into_iter().filter(|peer| self.store.is_revoked(*peer));
        warnings.extend(revoked.map(Warning::PeerKeyRevoked));
        warnings.extend(figures.is_disk_full.then_some(Warning::DiskFull));
        warnings.extend(figures.fullness.bytes.map(Warning::QueueNearlyFull));
        warnings.extend(figures.fullness.records.map(Warning::ReplayTableNearlyFull));
        warnings.extend((nodes >= policy.limits.nodes as usize).then_some(Warning::NodesExhausted));
        let set_aside = figures.damaged_files.into_iter();
        warnings.extend(set_aside.map(|set_aside| Warning::DatabaseDamaged { set_aside }));
        let stuck_parcels = self.findings.lock().stuck_parcels.clone();
        warnings.extend(stuck_parcels.into_values().map(|(_, warning)| warning));
        warnings.extend(figures.losses.into_iter().map(Warning::ParcelsLost));

        Ok(Status {
            id,
            role: policy.role(),
            internet_address: policy.internet.as_ref().map(|own| own.address.clone()),
            certificate: certificate.map(Certificate::period),
            nodes,
            collections: self.activity.lock().open_collections,
            queues: figures.queues,
            upstream,
            warnings,
        })
    }

    /// With a warning, if they are not today's.
    async fn latest_figures(&self, now: Timestamp) -> Result<(Figures, Option<Warning>), Denial> {
        let fault = match timeout(PATIENCE, self.read_figures(now)).await {
            Ok(Ok(figures)) => {
                self.findings.lock().last_figures = Some(figures.clone());
                return Ok((figures, None));
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("a query has taken over {} s", PATIENCE.as_secs()),
        };
        match self.findings.lock().last_figures.clone() {
            Some(figures) => Ok((figures, Some(Warning::StoreUnresponsive(fault)))),
            None => Err(Cause::Failed.because(fault)),
        }
    }

    async fn read_figures(&self, now: Timestamp) -> Result<Figures, StoreError> {
        let stuck_parcels = self.findings.lock().stuck_parcels.clone();
        for (destination, (id, _)) in stuck_parcels {
            if self.store.parcel(id, now).await?.is_none() {
                self.findings.lock().stuck_parcels.remove(&destination);
            }
        }
        Ok(Figures {
            queues: self.store.queue_sizes(now).await?,
            fullness: self.store.fullness(self.policy().quota(), now).await?,
            is_disk_full: self.store.is_disk_full()?,
            losses: self.store.losses(now).await?,
            revoked_peers: self.store.revocation_notices(now).await?,
            damaged_files: self.store.damaged_files()?,
        })
    }

    /// The status tells of it for as long as the parcel is queued.
    pub(super) fn note_stuck_parcel(&self, destination: &str, parcel: ParcelId, warning: Warning) {
        let stuck = &mut self.findings.lock().stuck_parcels;
        if stuck.len() < MAX_STUCK_PARCELS || stuck.contains_key(destination) {
            stuck.insert(destination.into(), (parcel, warning));
        }
    }
}
