//! The gateway's keys and certificates, and what it knows of its Internet gateways.
//!
//! The identity keys are files beside the database, so that damage to it cannot cost the gateway its
//! id. So are the other secrets, and all else here is in tables.

use std::collections::HashMap;

use async_trait::async_trait;
use zeroize::Zeroizing;

use super::SqliteStore;
use super::change::Sql;
use super::columns::{Text, certificates, node_id};
use super::deferred::{Subject, Urgency};
use crate::clock::Timestamp;
use crate::files;
use crate::pki::{Certificate, NodeId, Pairing, PrivateKey, SelfIssued, SessionKey};
use crate::store::error::About;
use crate::store::folder::key_files;
use crate::store::{
    IdentityKey, Keys, RevokedKey, Secret, StoreError, UpstreamName, write_atomically,
};

#[async_trait]
impl Keys for SqliteStore {
    async fn keys(&self) -> Result<Vec<IdentityKey>, StoreError> {
        let keys = key_files::read_all(self.folder().path())?;
        if keys.is_empty() && !self.certificates().await?.is_empty() {
            let problem = "the gateway's key is missing; restore it from a backup, \
                or empty the data folder to start again under a new id";
            return Err(StoreError::file(&key_files::folder_in(self.folder().path()), problem));
        }
        Ok(keys)
    }

    async fn add_key(&self, key: &IdentityKey) -> Result<(), StoreError> {
        match key_files::write(self.folder().path(), key) {
            // Replacing a stolen key cannot wait for free space, so it may use the reserve.
            Err(StoreError::Full) if self.reserve.release()? => {
                key_files::write(self.folder().path(), key)
            }
            written => written,
        }
    }

    async fn remove_key(&self, key: &IdentityKey) -> Result<(), StoreError> {
        key_files::remove(self.folder().path(), key)
    }

    async fn secret(&self, which: Secret) -> Result<Option<Zeroizing<Vec<u8>>>, StoreError> {
        let path = self.folder().path().join(which.name());
        Ok(files::optional(std::fs::read(&path)).about(&path)?.map(Zeroizing::new))
    }

    async fn set_secret(&self, which: Secret, content: &[u8]) -> Result<(), StoreError> {
        write_atomically(&self.folder().path().join(which.name()), content)
    }

    async fn certificates(&self) -> Result<Vec<SelfIssued>, StoreError> {
        let select = "SELECT der FROM certificates WHERE kind = 'self-issued' ORDER BY rowid";
        let rows = sqlx::query_scalar(select).fetch_all(&mut *self.reader().await?).await;
        Ok(certificates(&self.after_read(rows)?).map(SelfIssued).collect())
    }

    async fn add_certificate(&self, certificate: &SelfIssued) -> Result<(), StoreError> {
        let insert = "INSERT INTO certificates VALUES ('self-issued', ?)";
        self.write(Sql::new(insert, |query| query.bind(certificate.0.der()))).await.map(drop)
    }

    async fn remove_certificate(&self, certificate: &Certificate) -> Result<(), StoreError> {
        let delete =
            "DELETE FROM certificates WHERE der = ?1; DELETE FROM pairings WHERE certificate = ?1";
        self.write(Sql::new(delete, |query| query.bind(certificate.der()))).await.map(drop)
    }

    async fn pairings(&self) -> Result<Vec<Pairing>, StoreError> {
        let query =
            sqlx::query_as("SELECT address, certificate, authority FROM pairings ORDER BY rowid");
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let decode = |(Text(address), certificate, authority): (Text, Vec<u8>, Vec<u8>)| {
            let certificate = Certificate::decode(&certificate).ok()?;
            Some(Pairing { address, certificate, authority: Certificate::decode(&authority).ok()? })
        };
        Ok(rows.into_iter().filter_map(decode).collect())
    }

    async fn add_pairing(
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

    async fn upstream_keys(&self) -> Result<HashMap<String, NodeId>, StoreError> {
        let query = sqlx::query_as("SELECT address, key FROM upstreams WHERE key IS NOT NULL");
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(rows
            .into_iter()
            .filter_map(|(Text(address), key)| Some((address, node_id(key)?)))
            .collect())
    }

    async fn trust_upstream(&self, address: &str, key: NodeId) -> Result<(), StoreError> {
        let upsert = "INSERT INTO upstreams (address, key) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET key = ?2";
        self.write(Sql::new(upsert, |query| query.bind(address).bind(key.0))).await.map(drop)
    }

    async fn upstream_names(&self) -> Result<HashMap<String, String>, StoreError> {
        let query = sqlx::query_as(
            "SELECT address, other_name FROM upstreams WHERE other_name IS NOT NULL",
        );
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(rows.into_iter().map(|(Text(address), Text(name))| (address, name)).collect())
    }

    async fn set_upstream_name(&self, address: &str, name: Option<&str>) -> Result<(), StoreError> {
        let update = "UPDATE upstreams SET other_name = ? WHERE address = ?";
        self.write(Sql::new(update, |query| query.bind(name).bind(address))).await.map(drop)
    }

    async fn upstream_servers(&self, address: &str) -> Result<Option<String>, StoreError> {
        let select = "SELECT servers FROM upstreams WHERE address = ? AND servers IS NOT NULL";
        let query = sqlx::query_scalar(select).bind(address);
        let servers = self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(servers.map(|Text(json)| json))
    }

    async fn set_upstream_servers(&self, address: &str, servers: &str) -> Result<(), StoreError> {
        let upsert = "INSERT INTO upstreams (address, servers) VALUES (?1, ?2)
            ON CONFLICT DO UPDATE SET servers = ?2";
        self.write(Sql::new(upsert, |query| query.bind(address).bind(servers))).await.map(drop)
    }

    async fn outage_start(&self, address: &str) -> Result<Option<Timestamp>, StoreError> {
        let select =
            "SELECT offline_since FROM upstreams WHERE address = ? AND offline_since IS NOT NULL";
        let query = sqlx::query_scalar(select).bind(address);
        let start = self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(start.map(Timestamp::from_unix))
    }

    async fn note_outage(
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

    async fn add_revoked_key(
        &self,
        key: &PrivateKey,
        certificate: &Certificate,
        upstream: Option<&UpstreamName>,
    ) -> Result<(), StoreError> {
        let change =
            Sql::new("INSERT OR IGNORE INTO revoked_keys VALUES (?, ?, ?, ?, ?)", |query| {
                let (address, authority) = upstream.map(|name| (&name.address, name.id.0)).unzip();
                let query = query.bind(key.pkcs8()).bind(certificate.der()).bind(address);
                query.bind(authority).bind(certificate.period().not_after.unix())
            });
        self.write(change).await.map(drop)
    }

    async fn revoked_keys(&self, now: Timestamp) -> Result<Vec<RevokedKey>, StoreError> {
        type Row = (Vec<u8>, Vec<u8>, Option<Text>, Option<Vec<u8>>);
        let select =
            "SELECT pkcs8, certificate, address, authority FROM revoked_keys WHERE expires_at >= ?";
        let query = sqlx::query_as(select).bind(now.unix());
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let read = |(pkcs8, certificate, address, authority): Row| {
            Some(RevokedKey {
                key: PrivateKey::from_pkcs8(&Zeroizing::new(pkcs8)).ok()?,
                certificate: Certificate::decode(&certificate).ok()?,
                upstream: (address.zip(authority.and_then(node_id)))
                    .map(|(Text(address), id)| UpstreamName { address, id }),
            })
        };
        Ok(rows.into_iter().filter_map(read).collect())
    }

    async fn add_revocation_notice(
        &self,
        peer: NodeId,
        until: Timestamp,
    ) -> Result<(), StoreError> {
        let insert = "INSERT OR IGNORE INTO revocation_notices VALUES (?, ?)";
        self.write(Sql::new(insert, |query| query.bind(peer.0).bind(until.unix()))).await.map(drop)
    }

    async fn revocation_notices(&self, now: Timestamp) -> Result<Vec<NodeId>, StoreError> {
        let select =
            "SELECT peer FROM revocation_notices WHERE expires_at >= ? ORDER BY rowid DESC LIMIT 5";
        let query = sqlx::query_scalar(select).bind(now.unix());
        let peers = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(peers.into_iter().filter_map(node_id).collect())
    }
}
