//! Counting parcels against the rate limit of their authorization (RS-002).

use std::time::Duration;

use sqlx::SqliteConnection;

use super::columns::integer;
use super::{Destination, NewParcel};
use crate::clock::Timestamp;
use crate::pki::{Hash, NodeId, RateLimit};

pub(super) struct RateRecord {
    limit: RateLimit,
    owner: NodeId,
    sender: [u8; 32],
    dated: Timestamp,
    expires_at: Timestamp,
}

impl RateRecord {
    pub fn of(NewParcel { parcel, destination, owner, now, .. }: &NewParcel) -> Option<Self> {
        let (header, authorization) = (parcel.message().header(), parcel.message().sender());
        let (limit, sender) = (authorization.rate_limit()?, authorization.subject().0);
        let end = authorization.period().not_after;
        let (sender, dated, expires_at) = match destination {
            Destination::Internet => return None,
            // By its own date, since a month's parcels may come home together.
            Destination::App => (sender, header.created_at, end),
            // The owner stands for many recipients here, and each has its own limit.
            Destination::PrivateGateway => (
                Hash::sha256([&sender, header.recipient_id.as_bytes()]),
                *now,
                end.min(*now + Duration::from_secs(limit.period)),
            ),
        };
        Some(Self { limit, owner: *owner, sender, dated, expires_at })
    }

    /// Whether any period that holds this record's date would hold too many.
    pub async fn is_over_limit(&self, db: &mut SqliteConnection) -> sqlx::Result<bool> {
        let reach = integer(self.limit.period.clamp(1, u32::MAX.into()) - 1);
        // The window is costly, so a plain count first rules out those who are far from the limit.
        sqlx::query_scalar(
            "SELECT CASE WHEN ?5 > (SELECT count(*) FROM rate_records
                 WHERE owner = ?1 AND sender = ?2 AND dated BETWEEN ?3 - ?4 AND ?3 + ?4) THEN 0
             ELSE (SELECT max(parcels) > ?5 FROM (
                 SELECT dated, count(*) OVER (
                     ORDER BY dated RANGE BETWEEN CURRENT ROW AND ?4 FOLLOWING) AS parcels
                 FROM (SELECT ?3 AS dated UNION ALL SELECT dated FROM rate_records
                     WHERE owner = ?1 AND sender = ?2 AND dated BETWEEN ?3 - ?4 AND ?3 + ?4))
             WHERE dated <= ?3) END",
        )
        .bind(self.owner.0)
        .bind(self.sender)
        .bind(self.dated.unix())
        .bind(reach)
        .bind(integer(self.limit.limit))
        .fetch_one(db)
        .await
    }

    pub async fn insert(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let insert = sqlx::query("INSERT INTO rate_records VALUES (?, ?, ?, ?)");
        let insert = insert.bind(self.owner.0).bind(self.sender).bind(self.dated.unix());
        insert.bind(self.expires_at.unix()).execute(db).await.map(drop)
    }
}
