//! Finding the parcels that wait to leave. Each call gives one page, oldest first.

use super::{ParcelId, Store, StoreError};
use crate::clock::{DRIFT, Timestamp};

const PAGE_LEN: i64 = 64;

impl Store {
    /// With where each is going, in lower case.
    pub async fn outbound(
        &self,
        after: ParcelId,
        now: Timestamp,
    ) -> Result<Vec<(ParcelId, String)>, StoreError> {
        let query = sqlx::query_as(
            "SELECT id, lower(internet_address) FROM parcels INDEXED BY outbound_parcels
             WHERE queue = 1 AND id > ? AND expires_at >= ? ORDER BY id LIMIT ?",
        );
        let query = query.bind(after.0).bind((now - DRIFT).unix()).bind(PAGE_LEN);
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(rows.into_iter().map(|(id, address)| (ParcelId(id), address)).collect())
    }

    pub async fn outbound_to(
        &self,
        address: &str,
        after: ParcelId,
        now: Timestamp,
    ) -> Result<Vec<ParcelId>, StoreError> {
        let query = sqlx::query_scalar(
            "SELECT id FROM parcels INDEXED BY outbound_parcels_by_address
             WHERE queue = 1 AND internet_address = ? COLLATE NOCASE AND id > ? AND expires_at >= ?
             ORDER BY id LIMIT ?",
        );
        let query = query.bind(address).bind(after.0).bind((now - DRIFT).unix()).bind(PAGE_LEN);
        let ids = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(ids.into_iter().map(ParcelId).collect())
    }
}
