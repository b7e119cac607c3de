//! Deleting parcels from the queues, and recording the loss of those that were never delivered.

use sqlx::SqliteConnection;

use super::change::Change;
use super::columns::{Text, integer};
use crate::clock::{HOUR, Timestamp};
use crate::store::admission::ParcelName;
use crate::store::losses::{WEEK, stored_name};
use crate::store::{Departure, Destination, Loss, LossCause, ParcelId};

/// The change that deletes parcels. Its outcome is how many of them were still queued.
pub(super) struct Removal {
    /// The parcels' ids, as a JSON list.
    pub ids: String,
    pub departure: Departure,
}

impl Change for Removal {
    type Outcome = u64;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<u64> {
        let delete =
            sqlx::query("DELETE FROM parcels WHERE id IN (SELECT value FROM json_each(?))");
        let parcels = delete.bind(&self.ids).execute(&mut *db).await?.rows_affected();
        if let Departure::Refused { reason, at } = &self.departure {
            let loss = Loss { cause: LossCause::Refused, parcels, detail: reason.clone() };
            DatedLoss { loss, at: *at }.apply(db).await?;
        }
        Ok(parcels)
    }
}

/// The change that records a loss. Losses with the same cause in the same hour share a row.
pub(super) struct DatedLoss {
    pub loss: Loss,
    pub at: Timestamp,
}

impl DatedLoss {
    pub fn of_damaged_parcel(at: Timestamp) -> Self {
        Self { loss: Loss { cause: LossCause::Damaged, parcels: 1, detail: String::new() }, at }
    }
}

impl Change for DatedLoss {
    type Outcome = ();

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let Self { loss: Loss { cause, parcels, detail }, at } = self;
        let upsert = sqlx::query(
            "INSERT INTO losses SELECT ?1 - ?1 % ?2 + ?2, ?3, ?4, ?5 WHERE ?4 > 0
             ON CONFLICT DO UPDATE SET parcels = parcels + ?4, detail = ?5",
        );
        let upsert = upsert.bind((*at + WEEK).unix()).bind(integer(HOUR.as_secs()));
        upsert
            .bind(stored_name(*cause))
            .bind(integer(*parcels))
            .bind(detail)
            .execute(db)
            .await
            .map(drop)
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
    let name = ParcelName { sender: &sender, message_id: &message_id, recipient_id: &recipient_id };
    let [for_app, for_gateway] =
        [Destination::App, Destination::PrivateGateway].map(|to| name.replay_key(to));
    let deletions = [
        sqlx::query("DELETE FROM parcels WHERE id = ?").bind(id.0),
        sqlx::query("DELETE FROM replay_records WHERE owner = ? AND key IN (?, ?)")
            .bind(&owner)
            .bind(for_app)
            .bind(for_gateway),
        sqlx::query("DELETE FROM rate_records WHERE owner = ? AND sender IN (?, ?)")
            .bind(&owner)
            .bind(&sender)
            .bind(name.pair_digest()),
        sqlx::query("DELETE FROM acknowledgements WHERE sender = ? AND message_id = ?")
            .bind(&sender)
            .bind(&message_id),
    ];
    for deletion in deletions {
        deletion.execute(&mut *db).await?;
    }
    tracing::error!(
        parcel = id.0,
        "dropped a parcel, because its stored bytes had changed or gone"
    );
    DatedLoss::of_damaged_parcel(now).apply(db).await.map(|()| true)
}
