//! Turning values into columns and back. Reading is lenient, because a flipped bit in one row must
//! not fail the query that lists all the others.

use sqlx::error::BoxDynError;
use sqlx::sqlite::{SqliteTypeInfo, SqliteValueRef};
use sqlx::{Decode, Sqlite, Type};

use crate::pki::{Certificate, NodeId};
pub(super) use crate::store::numbers::{count, integer};

/// A text column, in which any bytes that are not UTF-8 are replaced instead of causing an error.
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

pub(super) fn node_id(bytes: Vec<u8>) -> Option<NodeId> {
    bytes.try_into().ok().map(NodeId)
}

/// Decodes certificates. A damaged one is left out, since a certificate can always be issued again.
pub(super) fn certificates(rows: &[Vec<u8>]) -> impl Iterator<Item = Certificate> {
    rows.iter().filter_map(|der| Certificate::decode(der).ok())
}

/// Encodes a list as one JSON argument, which a query reads with `json_each`.
pub(super) fn json_list<T: Into<serde_json::Value>>(items: impl Iterator<Item = T>) -> String {
    items.collect::<serde_json::Value>().to_string()
}

/// Encodes node ids as a JSON list. JSON has no bytes, so they are in hex, and the query must call
/// `unhex` on each.
pub(super) fn node_list(nodes: &[NodeId]) -> String {
    json_list(nodes.iter().map(|node| hex::encode(node.0)))
}
