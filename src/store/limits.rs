//! The fixed limits on what a back end keeps, besides those of the quota.

use std::time::Duration;

use crate::clock::DAY;

/// How many of our session keys are kept for one peer. Each cargo takes a key, and a peer replies to one
/// of the latest, so this allows 4 GiB or more of cargo.
pub(super) const MAX_KEYS_PER_PEER: i64 = 4096;
pub(super) const MAX_CCAS_PER_PEER: i64 = 4096;
pub(super) const MAX_TUNNELS: i64 = 1000;

/// How many digests of items that were carried are kept. One that is forgotten may be carried once more.
pub(super) const MAX_DIGESTS: i64 = 65_536;
/// How many homes a carrier remembers the requests of.
pub(super) const MAX_HOMES: i64 = 4096;
/// How long after its request has expired an answer for a home may still be on its way.
pub(super) const ANSWER_TIME: Duration = DAY.saturating_mul(60);
