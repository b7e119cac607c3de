//! Turning the gateway's own types into columns and back.

use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::postgres::{PgArgumentBuffer, PgHasArrayType, PgTypeInfo, PgValueRef};
use sqlx::{Decode, Encode, Postgres, Type};

use crate::clock::Timestamp;
use crate::pki::NodeId;
pub(super) use crate::store::numbers::{count, integer};
use crate::store::{ParcelId, Queue};

/// Has a type stored as another, alone or in an array.
macro_rules! stored_as {
    ($own:ty, $column:ty, $to_column:expr, $from_column:expr) => {
        impl Type<Postgres> for $own {
            fn type_info() -> PgTypeInfo {
                <$column as Type<Postgres>>::type_info()
            }
        }

        impl PgHasArrayType for $own {
            fn array_type_info() -> PgTypeInfo {
                <$column>::array_type_info()
            }
        }

        impl Encode<'_, Postgres> for $own {
            fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
                let to_column: fn(Self) -> $column = $to_column;
                Encode::<Postgres>::encode(to_column(*self), buffer)
            }
        }

        impl Decode<'_, Postgres> for $own {
            fn decode(value: PgValueRef<'_>) -> Result<Self, BoxDynError> {
                <$column as Decode<Postgres>>::decode(value).map($from_column)
            }
        }
    };
}

stored_as!(NodeId, [u8; 32], |id| id.0, NodeId);
stored_as!(Timestamp, i64, Timestamp::unix, Timestamp::from_unix);
stored_as!(ParcelId, i64, |id| id.0, ParcelId);
stored_as!(Queue, i64, |queue| queue as i64, |number| match number {
    0 => Queue::Local,
    _ => Queue::Outbound,
});

/// PostgreSQL refuses a NUL in text. Names in messages have none, but what a person types may.
pub(super) fn text(typed: &str) -> String {
    typed.replace('\0', "\u{fffd}")
}
