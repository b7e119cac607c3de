//! Revocations between gateways: our keys that must still announce theirs, and peers' notices.

use zeroize::Zeroizing;

use super::columns::{Text, node_id};
use super::writer::Sql;
use super::{Store, StoreError};
use crate::clock::Timestamp;
use crate::pki::{Certificate, NodeId, PrivateKey};

pub struct RevokedKey {
    pub key: PrivateKey,
    /// The one by which its peers know it.
    pub certificate: Certificate,
    /// For a private gateway's key, its Internet gateway's address and id.
    pub upstream: Option<(String, NodeId)>,
}

impl Store {
    /// It is kept until its certificate ends.
    pub async fn add_revoked_key(
        &self,
        key: &PrivateKey,
        certificate: &Certificate,
        upstream: Option<(&str, NodeId)>,
    ) -> Result<(), StoreError> {
        let change =
            Sql::new("INSERT OR IGNORE INTO revoked_keys VALUES (?, ?, ?, ?, ?)", |query| {
                let (address, authority) = upstream.map(|(address, id)| (address, id.0)).unzip();
                let query = query.bind(key.pkcs8()).bind(certificate.der()).bind(address);
                query.bind(authority).bind(certificate.period().not_after.unix())
            });
        self.write(change).await.map(drop)
    }

    pub async fn revoked_keys(&self, now: Timestamp) -> Result<Vec<RevokedKey>, StoreError> {
        type Row = (Vec<u8>, Vec<u8>, Option<Text>, Option<Vec<u8>>);
        let select =
            "SELECT pkcs8, certificate, address, authority FROM revoked_keys WHERE expires_at >= ?";
        let query = sqlx::query_as(select).bind(now.unix());
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        let read = |(pkcs8, certificate, address, authority): Row| {
            Some(RevokedKey {
                key: PrivateKey::from_pkcs8(&Zeroizing::new(pkcs8)).ok()?,
                certificate: Certificate::decode(&certificate).ok()?,
                upstream: address.map(|text| text.0).zip(authority.and_then(node_id)),
            })
        };
        Ok(rows.into_iter().filter_map(read).collect())
    }

    pub async fn add_revocation_notice(
        &self,
        peer: NodeId,
        until: Timestamp,
    ) -> Result<(), StoreError> {
        let insert = "INSERT OR IGNORE INTO revocation_notices VALUES (?, ?)";
        self.write(Sql::new(insert, |query| query.bind(peer.0).bind(until.unix()))).await.map(drop)
    }

    /// The latest few.
    pub async fn revocation_notices(&self, now: Timestamp) -> Result<Vec<NodeId>, StoreError> {
        let select =
            "SELECT peer FROM revocation_notices WHERE expires_at >= ? ORDER BY rowid DESC LIMIT 5";
        let query = sqlx::query_scalar(select).bind(now.unix());
        let peers = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(peers.into_iter().filter_map(node_id).collect())
    }
}
