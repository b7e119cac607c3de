//! Turning values into columns and back. Reading is lenient, because a flipped bit in one row must
//! not fail the query that lists all the others.

use sqlx::error::BoxDynError;
use sqlx::sqlite::{SqliteTypeInfo, SqliteValueRef};
use sqlx::{Decode, Sqlite, Type};

use crate::pki::{Certificate, NodeId};

/// Text in which whatever is not UTF-8 has been replaced.
pub(super) struct Text(pub String);

impl Type<Sqlite> for Text {
    fn type_info() -> SqliteTypeInfo {
        <String as Type<Sqlite>>::type_info()
    }

    fn compatible(_: &SqliteTypeInfo) -> bool {
        true
    }
}

impl<'r> Decode<'r, Sqlite> for Text {
    fn decode(value: SqliteValueRef<'r>) -> Result<Self, BoxDynError> {
        let bytes = <&[u8] as Decode<Sqlite>>::decode(value)?;
        Ok(Self(String::from_utf8_lossy(bytes).into()))
    }
}

/// SQLite's integers are signed, so a number beyond them counts as the largest.
pub(super) fn integer(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// A count that has turned negative counts as zero.
pub(super) fn count(number: i64) -> u64 {
    number.try_into().unwrap_or(0)
}

pub(super) fn node_id(bytes: Vec<u8>) -> Option<NodeId> {
    bytes.try_into().ok().map(NodeId)
}

/// Leaves out any that no longer decodes, since a certificate can always be issued again.
pub(super) fn certificates(rows: &[Vec<u8>]) -> impl Iterator<Item = Certificate> {
    rows.iter().filter_map(|der| Certificate::decode(der).ok())
}

/// A list as one argument, for `json_each`.
pub(super) fn json_list<T: Into<serde_json::Value>>(items: impl Iterator<Item = T>) -> String {
    items.collect::<serde_json::Value>().to_string()
}

/// In hex, since JSON has no octets. The query calls `unhex` on each.
pub(super) fn node_list(nodes: &[NodeId]) -> String {
    json_list(nodes.iter().map(|node| hex::encode(node.0)))
}
