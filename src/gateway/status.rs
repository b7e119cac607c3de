//! What the gateway says about itself. Scripts rely on these names.

use serde::{Deserialize, Serialize};

use super::{Denial, Gateway, Policy, Upstream};
use crate::config::Role;
use crate::pki::{Certificate, NodeId, Period};
use crate::store::{Fullness, ListedNode, ListedParcel, ParcelFilter, ParcelId, QueueSizes};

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
    /// Each says what is wrong and then, after a semicolon, what to do.
    pub warnings: Vec<String>,
}

impl Gateway {
    pub async fn status(&self) -> Result<Status, Denial> {
        let (reading, identity) = (self.time.read(), self.identities.get());
        let (policy, id) = (self.policy(), identity.key().id());
        let certificate = (identity.issuing_certificate(&policy, reading.now).map(|(own, _)| own))
            .or(identity.signing_certificate(id, reading.now))
            .or(identity.self_issued(id).last());
        let (upstream, link_warning) = self.upstream_status();
        let collections = self.activity.lock().open_collections;
        let mut status = Status {
            collections,
            id,
            role: if policy.internet.is_some() { Role::Internet } else { Role::Private },
            internet_address: policy.internet.as_ref().map(|own| own.address.clone()),
            certificate: certificate.map(Certificate::period),
            nodes: self.store.count_nodes(reading.now),
            queues: self.store.queue_sizes(reading.now).await?,
            upstream,
            warnings: Vec::new(),
        };
        if let Err(behind) = reading.believed() {
            let advice = "set the clock, or if it is right, send the gateway SIGHUP";
            status.warnings.push(format!("{behind}, so apps are asked to retry; {advice}"));
        } else if identity.doubts(reading).next().is_some() {
            let doubt =
                format!("the clock says {}, which is far from its earlier dates", reading.now);
            status.warnings.push(format!("{doubt}; check the clock"));
        }
        status.warnings.extend(link_warning);
        let notices = self.store.revocation_notices(reading.now).await?.into_iter();
        status.warnings.extend(notices.filter(|peer| self.store.is_revoked(*peer)).map(|peer| {
            format!("the gateway {peer} has revoked its key; if you list the ids that are served, ask for its new one")
        }));
        let fullness = self.store.fullness(reading.now).await?;
        status.warnings.extend(self.storage_warnings(&status, fullness));
        Ok(status)
    }

    fn storage_warnings(&self, status: &Status, fullness: Fullness) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.store.is_disk_full() {
            warnings.push("the disk is full, so new parcels are refused; free some space".into());
        }
        let Policy { storage, limits, .. } = *self.policy();
        let pools = [
            (
                "the queue",
                "storage.max_size, or delete parcels",
                storage.max_size.0,
                fullness.bytes,
            ),
            (
                "the replay table",
                "limits.replay_records",
                limits.replay_records.into(),
                fullness.records,
            ),
        ];
        for (pool, setting, limit, [in_all, largest_share]) in pools {
            let is_near = |used: u64, percent: u64| {
                u128::from(used) * 1000 >= u128::from(limit * percent * 9)
            };
            if is_near(in_all, 100) {
                warnings.push(format!("{pool} is nearly full; raise {setting}"));
            } else if is_near(largest_share, storage.share_percent.into()) {
                warnings
                    .push(format!("one node's share of {pool} is nearly full; raise {setting}"));
            }
        }
        if status.nodes >= limits.nodes as usize {
            warnings.push("no more nodes can register; raise limits.nodes, or revoke some".into());
        }
        warnings.extend(self.store.damaged_files().iter().map(|file| {
            format!(
                "the database was damaged, so parcels and revocations may have been lost; \
                 check `awalad nodes list`, and delete {} to clear this warning",
                file.display()
            )
        }));
        warnings
    }

    pub fn list_nodes(&self, after: Option<NodeId>) -> Vec<ListedNode> {
        self.store.list_nodes(after, self.time.read().now)
    }

    pub async fn list_parcels(
        &self,
        filter: &ParcelFilter,
        after: ParcelId,
    ) -> Result<Vec<ListedParcel>, Denial> {
        Ok(self.store.list_parcels(filter, after, self.time.read().now).await?)
    }

    /// Deletes what [`Self::list_parcels`] would show, and returns how many that was.
    pub async fn delete_parcels(&self, filter: &ParcelFilter) -> Result<u64, Denial> {
        let (mut deleted, mut after) = (0, ParcelId::default());
        loop {
            let page = self.list_parcels(filter, after).await?;
            let ids: Vec<_> = page.iter().map(|parcel| parcel.id).collect();
            let Some(last) = ids.last() else { break };
            after = *last;
            deleted += self.store.delete_parcels(&ids).await?;
        }
        tracing::info!(deleted, "deleted parcels at the operator's request");
        Ok(deleted)
    }
}
