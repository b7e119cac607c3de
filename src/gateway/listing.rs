//! The operator's view of the nodes and the queues, and deleting from them.

use super::{Denial, Gateway};
use crate::pki::NodeId;
use crate::store::{Departure, ListedNode, ListedParcel, ParcelFilter, ParcelId};

impl Gateway {
    pub async fn list_nodes(&self, after: Option<NodeId>) -> Result<Vec<ListedNode>, Denial> {
        Ok(self.store.list_nodes(after, self.time.read().now).await?)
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
            deleted += self.store.remove_parcels(&ids, Departure::Deleted).await?;
        }
        tracing::info!(deleted, "deleted parcels at the operator's request");
        Ok(deleted)
    }
}
