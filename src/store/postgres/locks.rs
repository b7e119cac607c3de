//! The advisory locks that keep transactions out of each other's way. Each lasts until its transaction
//! ends, so they work through a pooler.
//!
//! A parcel's id serves as its position, although ids are drawn before their commits and may be
//! committed out of order. Two locks make that safe:
//!
//! - A transaction locks the *owner* of each parcel before it draws the id. So the ids of one owner are
//!   committed in order, and its quota, rates and withdrawals cannot change under the decision.
//! - It also holds one of a few *lanes*. A reader of several owners' parcels notes the last id that has
//!   been drawn, waits for each lane in turn, and reads no further than that id. The lanes also bound how
//!   much can be in flight unseen, so only a decision that is close to a limit needs all of them.
//!
//! Lanes are always taken before owners, and both in order, so these locks never deadlock.

use super::pool::Transaction;
use super::sql;
use crate::pki::NodeId;
use crate::store::{ParcelId, StoreError};

pub(super) const LANES: i32 = 8;
/// "AWLD". The migration has the same number.
const OURS: i32 = 1_096_240_196;

/// The locks on a whole subject. Their numbers follow those of the lanes.
#[derive(Clone, Copy)]
pub(super) enum Lock {
    Schema = 101,
    NewNodes = 102,
    Forgetting = 103,
    Tunnels = 104,
    Carrying = 105,
}

impl Transaction<'_> {
    pub async fn lock(&mut self, lock: Lock) -> Result<(), StoreError> {
        self.execute(sql!("SELECT pg_advisory_xact_lock($1, $2)", OURS, lock as i32))
            .await
            .map(drop)
    }

    /// Returns false if another transaction has the lock.
    pub async fn try_lock(&mut self, lock: Lock) -> Result<bool, StoreError> {
        let take = sql!("SELECT pg_try_advisory_xact_lock($1, $2)", OURS, lock as i32);
        self.one(take).await.map(|(is_taken,)| is_taken)
    }

    pub async fn lock_owner(&mut self, owner: NodeId) -> Result<(), StoreError> {
        self.execute(sql!("SELECT pg_advisory_xact_lock($1)", key_of(owner))).await.map(drop)
    }

    /// Takes one lane, or if the transaction must be `alone` all of them, and then the owners.
    pub async fn lock_for_admission(
        &mut self,
        owners: impl Iterator<Item = NodeId>,
        alone: bool,
    ) -> Result<(), StoreError> {
        let mut keys: Vec<_> = owners.map(key_of).collect();
        keys.sort_unstable();
        keys.dedup();
        // The parts of a UNION ALL that call volatile functions run one after the other.
        let take = sql!(
            "SELECT take_lane($2) WHERE NOT $3
             UNION ALL SELECT pg_advisory_xact_lock($1, lane) FROM generate_series(1, $2) AS lane WHERE $3
             UNION ALL SELECT pg_advisory_xact_lock(key) FROM unnest($4) AS key",
            OURS,
            LANES,
            alone,
            keys
        );
        self.execute(take).await.map(drop)
    }

    /// An id such that every parcel with that id or a lower one has been committed, or never will be.
    pub async fn settled_id(&mut self) -> Result<ParcelId, StoreError> {
        self.one(sql!("SELECT settled_id($1)", LANES)).await.map(|(id,)| id)
    }
}

/// An id is a digest, so its start will do. Two owners with the same key only wait for each other.
fn key_of(owner: NodeId) -> i64 {
    i64::from_be_bytes(std::array::from_fn(|place| owner.0[place]))
}
