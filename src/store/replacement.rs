//! At an Internet gateway, a parcel replaces a queued one with its sender, recipient and id.

use sqlx::SqliteConnection;

use super::Admitted;
use super::admit::KEY_LEN;
use super::columns::integer;
use crate::message::VerifiedRamf;

#[derive(Clone, Copy)]
pub(super) struct Predecessor {
    id: i64,
    pub size: i64,
}

impl Predecessor {
    /// For a message whose name has been used before. Without one to replace, gives the verdict.
    pub async fn find(
        db: &mut SqliteConnection,
        message: &VerifiedRamf,
    ) -> sqlx::Result<Result<Self, Admitted>> {
        let was_replaced = sqlx::query("SELECT 1 FROM replay_records WHERE key = ?");
        let was_replaced = was_replaced.bind(&message.fingerprint()[..KEY_LEN]);
        if was_replaced.fetch_optional(&mut *db).await?.is_some() {
            return Ok(Err(Admitted::Duplicate));
        }
        let header = message.header();
        let queued: Option<(i64, i64, i64)> = sqlx::query_as(
            "SELECT id, size, created_at FROM named_parcels AS name CROSS JOIN parcels ON id = parcel
             WHERE name.sender = ? AND name.message_id = ? AND recipient_id = ? AND queue = 0
             ORDER BY id DESC",
        )
        .bind(message.sender().subject().0)
        .bind(&header.message_id)
        .bind(&header.recipient_id)
        .fetch_optional(db)
        .await?;
        Ok(match queued {
            None => Err(Admitted::IdReused),
            Some((.., dated)) if header.created_at.unix() < dated => Err(Admitted::Outdated),
            Some((id, size, _)) => Ok(Self { id, size }),
        })
    }

    /// Its replay record stays, under its fingerprint, so that a late retry cannot bring it back.
    pub async fn retire(self, db: &mut SqliteConnection, key: &[u8]) -> sqlx::Result<()> {
        let retire = "DELETE FROM parcels WHERE id = ?1;
            UPDATE OR IGNORE replay_records SET key = substr(fingerprint, 1, ?2) WHERE key = ?3";
        let retire = sqlx::query(retire).bind(self.id).bind(integer(KEY_LEN)).bind(key);
        retire.execute(db).await.map(drop)
    }
}
