//! Lets times and node ids be bound to queries and read from rows.

use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::sqlite::{SqliteTypeInfo, SqliteValueRef};
use sqlx::{Database, Decode, Encode, Sqlite, Type};

use crate::clock::Timestamp;
use crate::pki::NodeId;

macro_rules! column {
    ($type:ty as $stored:ty, $encode:expr, $decode:expr) => {
        impl Type<Sqlite> for $type {
            fn type_info() -> SqliteTypeInfo {
                <$stored as Type<Sqlite>>::type_info()
            }
        }

        impl Encode<'_, Sqlite> for $type {
            fn encode_by_ref(
                &self,
                buffer: &mut <Sqlite as Database>::ArgumentBuffer,
            ) -> Result<IsNull, BoxDynError> {
                let encode: fn($type) -> $stored = $encode;
                Encode::<Sqlite>::encode(encode(*self), buffer)
            }
        }

        impl Decode<'_, Sqlite> for $type {
            fn decode(value: SqliteValueRef<'_>) -> Result<Self, BoxDynError> {
                let decode: fn($stored) -> Option<$type> = $decode;
                Ok(decode(Decode::<Sqlite>::decode(value)?).ok_or("it has the wrong length")?)
            }
        }
    };
}

column!(Timestamp as i64, Timestamp::unix, |seconds| Some(Timestamp::from_unix(seconds)));
column!(NodeId as Vec<u8>, |id| id.0.into(), |bytes| bytes.try_into().ok().map(NodeId));

/// SQLite's integers are signed, and no size here comes near their limit.
pub(super) fn integer(size: u64) -> i64 {
    size.try_into().unwrap_or(i64::MAX)
}
