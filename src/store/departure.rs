//! The ways in which a parcel leaves the queue, and the record of those that did not arrive.

use std::time::Duration;

use sqlx::SqliteConnection;

use super::admit::replay_key;
use super::columns::{Text, count, integer, json_list};
use super::writer::Change;
use super::{Destination, ParcelId, Store, StoreError};
use crate::clock::{DAY, DRIFT, HOUR, Timestamp};
use crate::pki::Hash;

/// How long the status tells of a loss.
const WEEK: Duration = DAY.saturating_mul(7);

/// Since the start. They are counted as each commit is made, so that a caller who has stopped
/// waiting for it makes no difference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ParcelCounts {
    pub accepted: u64,
    pub collected: u64,
    pub sent: u64,
    /// Those that the next hop refused for good.
    pub dropped: u64,
}

pub enum Departure {
    /// Its recipient has acknowledged it.
    Collected,
    /// The next hop has taken it.
    Sent,
    /// The next hop will never take it, for this reason.
    Refused(String, Timestamp),
    /// The operator asked for it.
    Deleted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LossCause {
    /// The next hop refused it for good.
    Refused,
    /// It came from the Internet gateway, and could not be accepted here.
    Invalid,
    Expired,
    /// Its stored bytes had changed.
    Damaged,
}

impl LossCause {
    const ALL: [Self; 4] = [Self::Refused, Self::Invalid, Self::Expired, Self::Damaged];

    /// These names are stored.
    fn name(self) -> &'static str {
        match self {
            Self::Refused => "refused",
            Self::Invalid => "invalid",
            Self::Expired => "expired",
            Self::Damaged => "damaged",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loss {
    pub cause: LossCause,
    pub parcels: u64,
    /// What is known of the last of them. It may be empty.
    pub detail: String,
}

impl Store {
    /// Returns how many of them were still there.
    pub async fn remove_parcels(
        &self,
        ids: &[ParcelId],
        departure: Departure,
    ) -> Result<u64, StoreError> {
        let counter: Option<fn(&mut ParcelCounts) -> &mut u64> = match departure {
            Departure::Collected => Some(|counts| &mut counts.collected),
            Departure::Sent => Some(|counts| &mut counts.sent),
            Departure::Refused(..) => Some(|counts| &mut counts.dropped),
            Departure::Deleted => None,
        };
        let (counts, ids) = (self.counts.clone(), json_list(ids.iter().map(|id| id.0)));
        let add = move |removed: &u64| {
            if let Some(counter) = counter {
                *counter(&mut counts.lock()) += removed;
            }
        };
        self.write_then(Removal { ids, departure }, add).await
    }

    pub fn counts(&self) -> ParcelCounts {
        *self.counts.lock()
    }

    /// For a parcel that never got into the queue.
    pub async fn note_loss(&self, loss: Loss, now: Timestamp) -> Result<(), StoreError> {
        self.write(DatedLoss(loss, now)).await
    }

    /// Those of the last week, by cause. A parcel counts as expired before it has been purged.
    pub async fn losses(&self, now: Timestamp) -> Result<Vec<Loss>, StoreError> {
        // Beside `max`, SQLite takes the detail from the latest row. The upper limit keeps a loss
        // that was dated by a clock far ahead from being shown for years.
        let query = sqlx::query_as(
            "SELECT cause, sum(parcels), detail, max(expires_at) FROM (
                 SELECT cause, parcels, detail, expires_at FROM losses WHERE expires_at BETWEEN ?1 AND ?2
                 UNION ALL SELECT ?3, count(*), '', 0 FROM parcels WHERE expires_at < ?4)
             GROUP BY cause",
        )
        .bind(now.unix())
        .bind((now + WEEK + DAY).unix())
        .bind(LossCause::Expired.name())
        .bind((now - DRIFT).unix());
        let rows: Vec<(Text, i64, Text, i64)> =
            self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        let loss = |cause: LossCause| {
            let (_, parcels, detail, _) = rows.iter().find(|row| row.0.0 == cause.name())?;
            Some(Loss { cause, parcels: count(*parcels), detail: detail.0.clone() })
        };
        Ok(LossCause::ALL.into_iter().filter_map(loss).filter(|loss| loss.parcels > 0).collect())
    }
}

struct Removal {
    ids: String,
    departure: Departure,
}

impl Change for Removal {
    type Outcome = u64;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<u64> {
        let delete =
            sqlx::query("DELETE FROM parcels WHERE id IN (SELECT value FROM json_each(?))");
        let parcels = delete.bind(&self.ids).execute(&mut *db).await?.rows_affected();
        if let Departure::Refused(reason, now) = &self.departure {
            let loss = Loss { cause: LossCause::Refused, parcels, detail: reason.clone() };
            DatedLoss(loss, *now).apply(db).await?;
        }
        Ok(parcels)
    }
}

pub(super) struct DatedLoss(pub Loss, pub Timestamp);

impl Change for DatedLoss {
    type Outcome = ();

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let Self(Loss { cause, parcels, detail }, now) = self;
        let upsert = sqlx::query(
            "INSERT INTO losses SELECT ?1 - ?1 % ?2 + ?2, ?3, ?4, ?5 WHERE ?4 > 0
             ON CONFLICT DO UPDATE SET parcels = parcels + ?4, detail = ?5",
        );
        let upsert = upsert.bind((*now + WEEK).unix()).bind(integer(HOUR.as_secs()));
        upsert.bind(cause.name()).bind(integer(*parcels)).bind(detail).execute(db).await.map(drop)
    }
}

/// Deletes a parcel whose bytes have changed, and all that would keep it from being accepted when
/// it is sent again. Returns false if it had gone already.
pub(super) async fn delete_damaged(
    db: &mut SqliteConnection,
    id: ParcelId,
    now: Timestamp,
) -> sqlx::Result<bool> {
    let select = "SELECT owner, sender, message_id, recipient_id FROM parcels WHERE id = ?";
    let row: Option<(Vec<u8>, Vec<u8>, Text, Text)> =
        sqlx::query_as(select).bind(id.0).fetch_optional(&mut *db).await?;
    let Some((owner, sender, Text(message_id), Text(recipient_id))) = row else { return Ok(false) };
    let name = [&sender, message_id.as_bytes(), recipient_id.as_bytes()];
    let [for_app, for_gateway] =
        [Destination::App, Destination::PrivateGateway].map(|to| replay_key(name, to));
    let rate_key = Hash::sha256([&sender, recipient_id.as_bytes()]);
    let deletions = [
        sqlx::query("DELETE FROM parcels WHERE id = ?").bind(id.0),
        sqlx::query("DELETE FROM replay_records WHERE owner = ? AND key IN (?, ?)")
            .bind(&owner)
            .bind(for_app)
            .bind(for_gateway),
        sqlx::query("DELETE FROM rate_records WHERE owner = ? AND sender IN (?, ?)")
            .bind(&owner)
            .bind(&sender)
            .bind(rate_key),
        sqlx::query("DELETE FROM acknowledgements WHERE sender = ? AND message_id = ?")
            .bind(&sender)
            .bind(&message_id),
    ];
    for deletion in deletions {
        deletion.execute(&mut *db).await?;
    }
    tracing::error!(parcel = id.0, "dropped a parcel, because its stored bytes had changed");
    let loss = Loss { cause: LossCause::Damaged, parcels: 1, detail: String::new() };
    DatedLoss(loss, now).apply(db).await.map(|()| true)
}
