//! The relay's tunnels. Each is two rows of `tunnel_tokens`, one for each end.

use async_trait::async_trait;

use super::columns::text;
use super::locks::Lock;
use super::{PostgresStore, sql};
use crate::clock::Timestamp;
use crate::store::limits::MAX_TUNNELS;
use crate::store::{NewTunnel, StoreError, StoredTunnel, TunnelToken, Tunnels};

#[async_trait]
impl Tunnels for PostgresStore {
    async fn add_tunnel(&self, new: &NewTunnel, now: Timestamp) -> Result<bool, StoreError> {
        let StoredTunnel { id, expires_at, services } = &new.tunnel;
        let insert = "INSERT INTO tunnel_tokens (digest, tunnel, is_source, expires_at, services)
            SELECT digest, $1, is_source, $4, $5 FROM (VALUES ($2, true), ($3, false)) AS ends (digest, is_source)
            WHERE (SELECT count(*) FROM tunnel_tokens WHERE is_source AND expires_at > $6) < $7";
        let (source, destination, services) =
            (new.source_digest, new.destination_digest, services.join(","));
        let insert = sql!(insert, id, source, destination, expires_at, services, now, MAX_TUNNELS);
        let mut transaction = self.pool.begin().await?;
        transaction.lock(Lock::Tunnels).await?;
        let is_stored = transaction.execute(insert).await? > 0;
        transaction.commit().await.map(|()| is_stored)
    }

    async fn tunnels(&self, now: Timestamp) -> Result<Vec<StoredTunnel>, StoreError> {
        let select = "SELECT tunnel, expires_at, string_to_array(services, ',') FROM tunnel_tokens
            WHERE is_source AND expires_at > $1 ORDER BY rowid";
        let tunnel = |(id, expires_at, services)| StoredTunnel { id, expires_at, services };
        Ok(self.pool.rows(sql!(select, now)).await?.into_iter().map(tunnel).collect())
    }

    async fn remove_tunnel(&self, id: &str) -> Result<bool, StoreError> {
        Ok(self.pool.execute(sql!("DELETE FROM tunnel_tokens WHERE tunnel = $1", text(id))).await?
            > 0)
    }

    async fn tunnel_token(
        &self,
        digest: [u8; 32],
        now: Timestamp,
    ) -> Result<Option<TunnelToken>, StoreError> {
        let select = "SELECT tunnel, is_source, client, expires_at, string_to_array(services, ',')
            FROM tunnel_tokens WHERE digest = $1 AND expires_at > $2";
        let row = self.pool.row(sql!(select, digest, now)).await?;
        Ok(row.map(|(tunnel, is_source, client, expires_at, services)| TunnelToken {
            tunnel,
            is_source,
            client,
            expires_at,
            services,
        }))
    }

    async fn bind_tunnel_token(
        &self,
        digest: [u8; 32],
        client: [u8; 32],
    ) -> Result<bool, StoreError> {
        let update =
            "UPDATE tunnel_tokens SET client = $2 WHERE digest = $1 AND coalesce(client, $2) = $2";
        Ok(self.pool.execute(sql!(update, digest, client)).await? > 0)
    }
}
