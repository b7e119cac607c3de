//! The operator's view of the nodes and the queues, and deleting from the queues.

use std::sync::Arc;

use super::context::Context;
use super::denial::Denial;
use crate::pki::NodeId;
use crate::store::{Departure, ListedNode, ListedParcel, ParcelFilter, ParcelId};

pub struct Inventory {
    context: Arc<Context>,
}

impl Inventory {
    pub(super) fn new(context: &Arc<Context>) -> Self {
        Self { context: context.clone() }
    }

    /// The next page of the registered nodes and revoked keys. The last page is empty.
    pub async fn list_nodes(&self, after: Option<NodeId>) -> Result<Vec<ListedNode>, Denial> {
        Ok(self.context.store.list_nodes(after, self.context.time.read().now).await?)
    }

    /// The next page of the parcels that match. The last page is empty.
    pub async fn list_parcels(
        &self,
        filter: &ParcelFilter,
        after: ParcelId,
    ) -> Result<Vec<ListedParcel>, Denial> {
        Ok(self.context.store.list_parcels(filter, after, self.context.time.read().now).await?)
    }

    /// Deletes what [`Self::list_parcels`] would show, and returns how many that was.
    pub async fn delete_parcels(&self, filter: &ParcelFilter) -> Result<u64, Denial> {
        let (mut deleted, mut after) = (0, ParcelId::default());
        loop {
            let page = self.list_parcels(filter, after).await?;
            let ids: Vec<_> = page.iter().map(|parcel| parcel.id).collect();
            let Some(last) = ids.last() else { break };
            after = *last;
            deleted += self.context.store.remove_parcels(&ids, Departure::Deleted).await?;
        }
        tracing::info!(deleted, "deleted parcels at the operator's request");
        Ok(deleted)
    }
}
