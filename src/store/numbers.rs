//! Turning counts into a database's integers, which are signed, and back.

/// A number that is too large becomes `i64::MAX`.
pub(super) fn integer(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// A count that damage has made negative becomes zero.
pub(super) fn count(number: i64) -> u64 {
    number.try_into().unwrap_or(0)
}
