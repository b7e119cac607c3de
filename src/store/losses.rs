//! How losses are stored.

use std::time::Duration;

use super::LossCause;
use crate::clock::DAY;

/// How long the status tells of a loss.
pub(super) const WEEK: Duration = DAY.saturating_mul(7);

/// In the order in which they are reported.
pub(super) const CAUSES: [LossCause; 5] = [
    LossCause::Refused,
    LossCause::Invalid,
    LossCause::Expired,
    LossCause::Damaged,
    LossCause::Carried,
];

pub(super) fn stored_name(cause: LossCause) -> &'static str {
    match cause {
        LossCause::Refused => "refused",
        LossCause::Invalid => "invalid",
        LossCause::Expired => "expired",
        LossCause::Damaged => "damaged",
        LossCause::Carried => "carried",
    }
}
