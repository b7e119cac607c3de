//! What is known of the Internet gateways that this one has used.

use std::collections::HashMap;

use super::columns::{Text, node_id};
use super::deferred::{Subject, Urgency};
use super::writer::Sql;
use super::{Store, StoreError};
use crate::clock::Timestamp;
use crate::pki::{Certificate, NodeId, Pairing, SessionKey};

impl Store {
    /// Oldest first. Leaves out any that no longer decodes, since pairing again replaces it.
    pub async fn pairings(&self) -> Result<Vec<Pairing>, StoreError> {
        let query =
            sqlx::query_as("SELECT address, certificate, authority FROM pairings ORDER BY rowid");
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        let decode = |(Text(address), certificate, authority): (Text, Vec<u8>, Vec<u8>)| {
            let certificate = Certificate::decode(&certificate).ok()?;
            Some(Pairing { address, certificate, authority: Certificate::decode(&authority).ok()? })
        };
        Ok(rows.into_iter().filter_map(decode).collect())
    }

    /// Also trusts its authority at its address, and drops the pairings there that end no later.
    pub async fn add_pairing(
        &self,
        pairing: &Pairing,
        session_key: Option<&SessionKey>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let insert = "DELETE FROM pairings WHERE address = ?1 AND node = ?2 AND not_after <= ?3;
            INSERT OR REPLACE INTO pairings VALUES (?1, ?2, ?3, ?4, ?5);
            INSERT INTO upstreams (address, key) VALUES (?1, ?6) ON CONFLICT DO UPDATE SET key = ?6;
            INSERT OR REPLACE INTO peer_keys SELECT ?2, ?6, ?7, ?8, ?9, ?3 WHERE ?7 IS NOT NULL";
        let change = Sql::new(insert, |query| {
            query
                .bind(&pairing.address)
                .bind(pairing.node().0)
                .bind(pairing.end().unix())
                .bind(pairing.certificate.der())
                .bind(pairing.authority.der())
                .bind(pairing.authority.subject().0)
                .bind(session_key.map(|key| &key.id))
                .bind(session_key.map(|key| &key.spki))
                .bind(now.unix())
        });
        self.write(change).await.map(drop)
    }

    /// The key that is trusted at each address.
    pub async fn upstream_keys(&self) -> Result<HashMap<String, NodeId>, StoreError> {
        let query = sqlx::query_as("SELECT address, key FROM upstreams WHERE key IS NOT NULL");
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(rows
            .into_iter()
            .filter_map(|(Text(address), key)| Some((address, node_id(key)?)))
            .collect())
    }

    pub async fn trust_upstream(&self, address: &str, key: NodeId) -> Result<(), StoreError> {
        let upsert = "INSERT INTO upstreams (address, key) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET key = ?2";
        self.write(Sql::new(upsert, |query| query.bind(address).bind(key.0))).await.map(drop)
    }

    pub async fn upstream_servers(&self, address: &str) -> Result<Option<String>, StoreError> {
        let select = "SELECT servers FROM upstreams WHERE address = ? AND servers IS NOT NULL";
        let query = sqlx::query_scalar(select).bind(address);
        let servers = self.noted(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(servers.map(|Text(json)| json))
    }

    pub async fn set_upstream_servers(&self, address: &str, json: &str) -> Result<(), StoreError> {
        let upsert = "INSERT INTO upstreams (address, servers) VALUES (?1, ?2)
            ON CONFLICT DO UPDATE SET servers = ?2";
        self.write(Sql::new(upsert, |query| query.bind(address).bind(json))).await.map(drop)
    }

    /// When the outage began that an earlier run ended in, if it did.
    pub async fn outage_start(&self, address: &str) -> Result<Option<Timestamp>, StoreError> {
        let select =
            "SELECT offline_since FROM upstreams WHERE address = ? AND offline_since IS NOT NULL";
        let query = sqlx::query_scalar(select).bind(address);
        let start = self.noted(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(start.map(Timestamp::from_unix))
    }

    /// Unless it is urgent it waits for the next change, so that a link which comes and goes does
    /// not wear out the flash.
    pub async fn note_outage(
        &self,
        address: &str,
        start: Option<Timestamp>,
        is_urgent: bool,
    ) -> Result<(), StoreError> {
        let change = || {
            let update = "UPDATE upstreams SET offline_since = ? WHERE address = ?";
            Sql::new(update, |query| query.bind(start.map(Timestamp::unix)).bind(address))
        };
        self.writer.deferred().put(Subject::Outage, change(), Urgency::NextCommit);
        if is_urgent {
            self.write(change()).await?;
        }
        Ok(())
    }
}
