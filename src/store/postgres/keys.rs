//! The gateway's keys, certificates and other secrets, and what it knows of other gateways' keys.

use std::collections::HashMap;

use async_trait::async_trait;
use zeroize::Zeroizing;

use super::{PostgresStore, sql};
use crate::clock::Timestamp;
use crate::pki::{Certificate, NodeId, Pairing, PrivateKey, SelfIssued, SessionKey};
use crate::store::{IdentityKey, Keys, RevokedKey, Secret, StoreError, UpstreamName};

#[async_trait]
impl Keys for PostgresStore {
    async fn keys(&self) -> Result<Vec<IdentityKey>, StoreError> {
        let rows = self.pool.rows(sql!("SELECT number, pkcs8 FROM identity_keys ORDER BY number"));
        let read = |(number, pkcs8): (i64, Vec<u8>)| {
            let key = PrivateKey::from_pkcs8(&Zeroizing::new(pkcs8)).ok()?;
            Some(IdentityKey { number: number.try_into().ok()?, key })
        };
        let keys: Option<Vec<_>> = rows.await?.into_iter().map(read).collect();
        match keys {
            Some(keys) if !keys.is_empty() || self.certificates().await?.is_empty() => Ok(keys),
            _ => Err(StoreError::Database(
                "the gateway's key is damaged or missing; restore a backup".into(),
            )),
        }
    }

    async fn add_key(&self, IdentityKey { number, key }: &IdentityKey) -> Result<(), StoreError> {
        let insert =
            sql!("INSERT INTO identity_keys VALUES ($1, $2)", i64::from(*number), key.pkcs8());
        self.pool.execute(insert).await.map(drop)
    }

    async fn remove_key(&self, key: &IdentityKey) -> Result<(), StoreError> {
        let delete = sql!("DELETE FROM identity_keys WHERE number = $1", i64::from(key.number));
        self.pool.execute(delete).await.map(drop)
    }

    async fn secret(&self, which: Secret) -> Result<Option<Zeroizing<Vec<u8>>>, StoreError> {
        let select = sql!("SELECT content FROM secrets WHERE name = $1", which.name());
        Ok(self.pool.value(select).await?.map(Zeroizing::new))
    }

    async fn set_secret(&self, which: Secret, content: &[u8]) -> Result<(), StoreError> {
        let upsert =
            "INSERT INTO secrets VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET content = $2";
        self.pool.execute(sql!(upsert, which.name(), content)).await.map(drop)
    }

    async fn certificates(&self) -> Result<Vec<SelfIssued>, StoreError> {
        let select = "SELECT der FROM certificates WHERE kind = 'self-issued' ORDER BY rowid";
        let rows: Vec<Vec<u8>> = self.pool.values(sql!(select)).await?;
        Ok(rows.iter().filter_map(|der| Certificate::decode(der).ok()).map(SelfIssued).collect())
    }

    async fn add_certificate(&self, certificate: &SelfIssued) -> Result<(), StoreError> {
        let insert = "INSERT INTO certificates VALUES (DEFAULT, 'self-issued', $1)";
        self.pool.execute(sql!(insert, certificate.0.der())).await.map(drop)
    }

    async fn remove_certificate(&self, certificate: &Certificate) -> Result<(), StoreError> {
        let delete = "WITH own AS (DELETE FROM certificates WHERE der = $1)
            DELETE FROM pairings WHERE certificate = $1";
        self.pool.execute(sql!(delete, certificate.der())).await.map(drop)
    }

    async fn pairings(&self) -> Result<Vec<Pairing>, StoreError> {
        let select = sql!("SELECT address, certificate, authority FROM pairings ORDER BY rowid");
        let decode = |(address, certificate, authority): (String, Vec<u8>, Vec<u8>)| {
            let certificate = Certificate::decode(&certificate).ok()?;
            Some(Pairing { address, certificate, authority: Certificate::decode(&authority).ok()? })
        };
        Ok(self.pool.rows(select).await?.into_iter().filter_map(decode).collect())
    }

    async fn add_pairing(
        &self,
        pairing: &Pairing,
        session_key: Option<&SessionKey>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let insert = sql!(
            "WITH earlier AS (DELETE FROM pairings WHERE address = $1 AND node = $2 AND not_after <= $3),
             added AS (INSERT INTO pairings VALUES (DEFAULT, $1, $2, $3, $4, $5)),
             trusted AS (INSERT INTO upstreams VALUES ($1, $6) ON CONFLICT (address) DO UPDATE SET key = $6)
             INSERT INTO peer_keys SELECT $2, $6, $7, $8, $9, $3 WHERE $7 IS NOT NULL
             ON CONFLICT (node, peer) DO UPDATE SET (id, spki, dated, expires_at) = ($7, $8, $9, $3)",
            &pairing.address,
            pairing.node(),
            pairing.end(),
            pairing.certificate.der(),
            pairing.authority.der(),
            pairing.authority.subject(),
            session_key.map(|key| &key.id),
            session_key.map(|key| &key.spki),
            now,
        );
        self.pool.execute(insert).await.map(drop)
    }

    async fn upstream_keys(&self) -> Result<HashMap<String, NodeId>, StoreError> {
        let select = sql!("SELECT address, key FROM upstreams WHERE key IS NOT NULL");
        Ok(self.pool.rows(select).await?.into_iter().collect())
    }

    async fn trust_upstream(&self, address: &str, key: NodeId) -> Result<(), StoreError> {
        let upsert =
            "INSERT INTO upstreams VALUES ($1, $2) ON CONFLICT (address) DO UPDATE SET key = $2";
        self.pool.execute(sql!(upsert, address, key)).await.map(drop)
    }

    async fn upstream_names(&self) -> Result<HashMap<String, String>, StoreError> {
        let select = sql!("SELECT address, other_name FROM upstreams WHERE other_name IS NOT NULL");
        Ok(self.pool.rows(select).await?.into_iter().collect())
    }

    async fn set_upstream_name(&self, address: &str, name: Option<&str>) -> Result<(), StoreError> {
        let update = sql!("UPDATE upstreams SET other_name = $2 WHERE address = $1", address, name);
        self.pool.execute(update).await.map(drop)
    }

    async fn upstream_servers(&self, address: &str) -> Result<Option<String>, StoreError> {
        let select = sql!("SELECT servers FROM upstreams WHERE address = $1", address);
        Ok(self.pool.value(select).await?.flatten())
    }

    async fn set_upstream_servers(&self, address: &str, servers: &str) -> Result<(), StoreError> {
        let upsert = "INSERT INTO upstreams VALUES ($1, NULL, $2)
            ON CONFLICT (address) DO UPDATE SET servers = $2";
        self.pool.execute(sql!(upsert, address, servers)).await.map(drop)
    }

    async fn outage_start(&self, address: &str) -> Result<Option<Timestamp>, StoreError> {
        let select = sql!("SELECT offline_since FROM upstreams WHERE address = $1", address);
        Ok(self.pool.value(select).await?.flatten())
    }

    /// There is no flash to spare, so it is always written.
    async fn note_outage(
        &self,
        address: &str,
        start: Option<Timestamp>,
        _: bool,
    ) -> Result<(), StoreError> {
        let update =
            sql!("UPDATE upstreams SET offline_since = $2 WHERE address = $1", address, start);
        self.pool.execute(update).await.map(drop)
    }

    async fn add_revoked_key(
        &self,
        key: &PrivateKey,
        certificate: &Certificate,
        upstream: Option<&UpstreamName>,
    ) -> Result<(), StoreError> {
        let insert = "INSERT INTO revoked_keys VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING";
        let (address, authority) = upstream.map(|name| (&name.address, name.id)).unzip();
        let end = certificate.period().not_after;
        let insert = sql!(insert, key.pkcs8(), certificate.der(), address, authority, end);
        self.pool.execute(insert).await.map(drop)
    }

    async fn revoked_keys(&self, now: Timestamp) -> Result<Vec<RevokedKey>, StoreError> {
        type Row = (Vec<u8>, Vec<u8>, Option<String>, Option<NodeId>);
        let select = "SELECT pkcs8, certificate, address, authority FROM revoked_keys WHERE expires_at >= $1";
        let read = |(pkcs8, certificate, address, authority): Row| {
            Some(RevokedKey {
                key: PrivateKey::from_pkcs8(&Zeroizing::new(pkcs8)).ok()?,
                certificate: Certificate::decode(&certificate).ok()?,
                upstream: address.zip(authority).map(|(address, id)| UpstreamName { address, id }),
            })
        };
        Ok(self.pool.rows(sql!(select, now)).await?.into_iter().filter_map(read).collect())
    }

    async fn add_revocation_notice(
        &self,
        peer: NodeId,
        until: Timestamp,
    ) -> Result<(), StoreError> {
        let insert =
            "INSERT INTO revocation_notices VALUES (DEFAULT, $1, $2) ON CONFLICT DO NOTHING";
        self.pool.execute(sql!(insert, peer, until)).await.map(drop)
    }

    async fn revocation_notices(&self, now: Timestamp) -> Result<Vec<NodeId>, StoreError> {
        let select = "SELECT peer FROM revocation_notices WHERE expires_at >= $1 ORDER BY rowid DESC LIMIT 5";
        self.pool.values(sql!(select, now)).await
    }
}
