//! The relay's tunnels. Each is two rows of `tunnel_tokens`, one for each end.

use async_trait::async_trait;

use super::SqliteStore;
use super::change::Sql;
use super::columns::Text;
use crate::clock::Timestamp;
use crate::store::limits::MAX_TUNNELS;
use crate::store::{NewTunnel, StoreError, StoredTunnel, TunnelToken, Tunnels};

#[async_trait]
impl Tunnels for SqliteStore {
    async fn add_tunnel(&self, new: &NewTunnel, now: Timestamp) -> Result<bool, StoreError> {
        let StoredTunnel { id, expires_at, services } = &new.tunnel;
        let insert = "INSERT INTO tunnel_tokens
            SELECT column1, ?1, column2, NULL, ?4, ?7 FROM (VALUES (?2, 1), (?3, 0))
            WHERE (SELECT count(*) FROM tunnel_tokens WHERE is_source AND expires_at > ?5) < ?6";
        let change = Sql::new(insert, |query| {
            let query = query
                .bind(id)
                .bind(new.source_digest)
                .bind(new.destination_digest)
                .bind(expires_at.unix());
            query.bind(now.unix()).bind(MAX_TUNNELS).bind(services.join(","))
        });
        Ok(self.write(change).await? > 0)
    }

    async fn tunnels(&self, now: Timestamp) -> Result<Vec<StoredTunnel>, StoreError> {
        let select = "SELECT tunnel, expires_at, services FROM tunnel_tokens
            WHERE is_source AND expires_at > ? ORDER BY rowid";
        let query = sqlx::query_as(select).bind(now.unix());
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let tunnel = |(Text(id), end, services)| StoredTunnel {
            id,
            expires_at: Timestamp::from_unix(end),
            services: names(services),
        };
        Ok(rows.into_iter().map(tunnel).collect())
    }

    async fn remove_tunnel(&self, id: &str) -> Result<bool, StoreError> {
        let change = Sql::new("DELETE FROM tunnel_tokens WHERE tunnel = ?", |query| query.bind(id));
        Ok(self.write(change).await? > 0)
    }

    async fn tunnel_token(
        &self,
        digest: [u8; 32],
        now: Timestamp,
    ) -> Result<Option<TunnelToken>, StoreError> {
        let select = "SELECT tunnel, is_source, client, expires_at, services FROM tunnel_tokens
            WHERE digest = ? AND expires_at > ?";
        let query = sqlx::query_as(select).bind(digest).bind(now.unix());
        let row = self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(row.map(|(Text(tunnel), is_source, client, end, services)| TunnelToken {
            tunnel,
            is_source,
            client,
            expires_at: Timestamp::from_unix(end),
            services: names(services),
        }))
    }

    async fn bind_tunnel_token(
        &self,
        digest: [u8; 32],
        client: [u8; 32],
    ) -> Result<bool, StoreError> {
        let update =
            "UPDATE tunnel_tokens SET client = ?2 WHERE digest = ?1 AND ifnull(client, ?2) = ?2";
        Ok(self.write(Sql::new(update, |query| query.bind(digest).bind(client))).await? > 0)
    }
}

/// Splits the stored list of a tunnel's services.
fn names(Text(list): Text) -> Vec<String> {
    list.split(',').filter(|name| !name.is_empty()).map(Into::into).collect()
}
