//! Reading a parcel's pieces, and checking it again after it has failed its checksum.
//!
//! No process knows who is reading what, so a deleted parcel's chunks are kept for a while instead.

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::columns::integer;
use super::queues::record_loss;
use super::{PostgresStore, sql};
use crate::clock::Timestamp;
use crate::message::Ramf;
use crate::pki::NodeId;
use crate::store::admission::ParcelName;
use crate::store::{
    Destination, Loss, LossCause, ParcelBody, ParcelId, QueuedParcel, Queues, StoreError,
};

const MAX_DOUBTED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// The parcels whose last reading ended in a wrong checksum or a missing chunk.
pub(super) struct Doubted(Mutex<LruCache<ParcelId, ()>>);

impl Default for Doubted {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_DOUBTED)))
    }
}

impl PostgresStore {
    pub(super) async fn start_reading(
        &self,
        mut parcel: QueuedParcel,
        now: Timestamp,
    ) -> Result<Option<ParcelBody>, StoreError> {
        let id = parcel.id;
        if !parcel.looks_whole() || self.doubted.0.lock().contains(&id) {
            self.review(id, now).await?;
            self.doubted.0.lock().pop(&id);
            let Some(reviewed) = self.parcel(id, now).await? else { return Ok(None) };
            parcel = reviewed;
        } else if parcel.size > parcel.head.len()
            && self.pool.execute(sql!("SELECT FROM parcels WHERE id = $1", id)).await? == 0
        {
            return Ok(None);
        }
        Ok(Some(ParcelBody::new(parcel, Arc::new(()))))
    }

    pub(super) async fn read_piece(
        &self,
        body: &mut ParcelBody,
    ) -> Result<Option<Bytes>, StoreError> {
        let id = body.parcel.id;
        let piece = match body.offset {
            end if end >= body.size() => return Ok(None),
            0 => Some(body.parcel.head.clone()),
            start => {
                let select =
                    "SELECT data FROM chunks WHERE parcel = $1 AND start = $2 AND data != ''";
                self.pool.value::<Vec<u8>>(sql!(select, id, integer(start))).await?.map(Bytes::from)
            }
        };
        let checked = piece.ok_or(StoreError::BadParcel);
        let checked = checked.and_then(|piece| body.advance(&piece).map(|()| Some(piece)));
        checked.inspect_err(|_| _ = self.doubted.0.lock().put(id, ()))
    }

    /// Reads the whole parcel again. If it has the wrong checksum but the fingerprint of its replay
    /// record, the row is corrected. If it has neither it is deleted, with all that would keep it from
    /// being accepted when it is sent again.
    async fn review(&self, id: ParcelId, now: Timestamp) -> Result<(), StoreError> {
        let mut transaction = self.pool.begin().await?;
        let select = "SELECT owner, sender, message_id, recipient_id, checksum, head || coalesce(
                (SELECT string_agg(data, '' ORDER BY start) FROM chunks WHERE parcel = id), '')
            FROM parcels WHERE id = $1 FOR UPDATE";
        type Row = (NodeId, NodeId, String, String, Option<i64>, Vec<u8>);
        let Some::<Row>((owner, sender, message_id, recipient_id, stored, bytes)) =
            transaction.rows(sql!(select, id)).await?.pop()
        else {
            return transaction.commit().await;
        };
        let name =
            ParcelName { sender: &sender.0, message_id: &message_id, recipient_id: &recipient_id };
        let keys = [Destination::App, Destination::PrivateGateway].map(|to| name.replay_key(to));
        let checksum = i64::from(crc32fast::hash(&bytes));
        let fingerprint = Ramf::decode(&bytes).ok().and_then(|ramf| ramf.check_signature().ok());
        let witness = "SELECT FROM replay_records WHERE key = ANY($1) AND fingerprint = $2";
        if stored == Some(checksum)
            || transaction.execute(sql!(witness, &keys, fingerprint)).await? > 0
        {
            let correct = "UPDATE parcels SET checksum = $2, size = $3 WHERE id = $1";
            transaction.execute(sql!(correct, id, checksum, integer(bytes.len()))).await?;
            return transaction.commit().await;
        }
        for delete in [
            sql!("DELETE FROM parcels WHERE id = $1", id),
            sql!("DELETE FROM replay_records WHERE owner = $1 AND key = ANY($2)", owner, &keys),
            sql!(
                "DELETE FROM rate_records WHERE owner = $1 AND sender IN ($2, $3)",
                owner,
                sender,
                name.pair_digest()
            ),
            sql!(
                "DELETE FROM acknowledgements WHERE peer = $1 AND sender = $2 AND message_id = $3",
                owner,
                sender,
                &message_id
            ),
        ] {
            transaction.execute(delete).await?;
        }
        let loss = Loss { cause: LossCause::Damaged, parcels: 1, detail: String::new() };
        record_loss(&mut transaction, &loss, now).await?;
        transaction.commit().await?;
        tracing::error!(parcel = id.0, "dropped a parcel, because its stored bytes had changed");
        Ok(())
    }
}
