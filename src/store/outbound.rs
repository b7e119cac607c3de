//! Finding the parcels that wait to leave. Each call gives one page, oldest first.

use super::columns::{Text, json_list, node_id};
use super::{ParcelId, Store, StoreError};
use crate::clock::{DRIFT, Timestamp};
use crate::pki::NodeId;

const PAGE_LEN: i64 = 64;

/// Whose share an outbound parcel takes, and where it is going.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route {
    pub owner: NodeId,
    /// In lower case.
    pub address: String,
}

impl Store {
    /// All of them, or those on one route.
    pub async fn outbound(
        &self,
        route: Option<&Route>,
        after: ParcelId,
        now: Timestamp,
    ) -> Result<Vec<ParcelId>, StoreError> {
        let query = sqlx::query_scalar(match route {
            None => {
                "SELECT id FROM parcels INDEXED BY outbound_parcels
                 WHERE queue = 1 AND id > ?3 AND expires_at >= ?4 ORDER BY id LIMIT ?5"
            }
            Some(_) => {
                "SELECT id FROM parcels INDEXED BY outbound_parcels_by_route
                 WHERE queue = 1 AND owner = ?1 AND internet_address = ?2 COLLATE NOCASE
                     AND id > ?3 AND expires_at >= ?4
                 ORDER BY id LIMIT ?5"
            }
        });
        let query = query.bind(route.map(|route| route.owner.0));
        let query = query.bind(route.map(|route| &route.address));
        let query = query.bind(after.0).bind((now - DRIFT).unix()).bind(PAGE_LEN);
        let ids = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(ids.into_iter().map(ParcelId).collect())
    }

    /// One for each parcel that is still there.
    pub async fn routes_of(&self, ids: &[ParcelId]) -> Result<Vec<Route>, StoreError> {
        let query = sqlx::query_as(
            "SELECT owner, lower(ifnull(internet_address, '')) FROM parcels
             WHERE id IN (SELECT value FROM json_each(?)) ORDER BY id",
        );
        let query = query.bind(json_list(ids.iter().map(|id| id.0)));
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        let route = |(owner, Text(address))| Some(Route { owner: node_id(owner)?, address });
        Ok(rows.into_iter().filter_map(route).collect())
    }
}
