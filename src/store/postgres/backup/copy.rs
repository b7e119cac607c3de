//! Copying one table between PostgreSQL and a backup's SQLite file, a few rows at a time. The columns
//! are those that PostgreSQL's table has, and the names in the statements all come from our own schema.

use futures_util::TryStreamExt;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{AssertSqlSafe, Row, SqliteConnection};
use tokio::time::timeout;

use crate::clock::MINUTE;
use crate::store::StoreError;
use crate::store::postgres::columns::text;
use crate::store::postgres::error::convert;
use crate::store::postgres::pool::{Statement, Transaction};
use crate::store::postgres::sql;

const ROWS_AT_ONCE: usize = 2000;
const BYTES_AT_ONCE: usize = 2 << 20;

/// The values that one column has in some rows.
enum Values {
    Integers(Vec<Option<i64>>),
    Booleans(Vec<Option<bool>>),
    Bytes(Vec<Option<Vec<u8>>>),
    Texts(Vec<Option<String>>),
}

/// A table's columns: their names with commas between them, and a place for the values of each.
async fn columns_of(
    transaction: &mut Transaction<'_>,
    table: &str,
) -> Result<(String, Vec<Values>), StoreError> {
    let select = "SELECT attname::text, atttypid::regtype::text FROM pg_attribute
        WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
    let columns: Vec<(String, String)> = transaction.rows(sql!(select, table)).await?;
    let values = columns.iter().map(|(_, kind)| match &**kind {
        "bigint" => Values::Integers(Vec::new()),
        "boolean" => Values::Booleans(Vec::new()),
        "bytea" => Values::Bytes(Vec::new()),
        _ => Values::Texts(Vec::new()),
    });
    let names: Vec<_> = columns.iter().map(|(name, _)| format!("\"{name}\"")).collect();
    Ok((names.join(", "), values.collect()))
}

pub(super) async fn to_file(
    source: &mut Transaction<'_>,
    table: &str,
    file: &mut SqliteConnection,
    in_file: &str,
) -> Result<(), StoreError> {
    let (names, columns) = columns_of(source, table).await?;
    let condition = if table == "chunks" { "parcel IN (SELECT id FROM parcels)" } else { "true" };
    let select = format!("SELECT {names} FROM {table} WHERE {condition}");
    let marks = vec!["?"; columns.len()].join(", ");
    let insert = format!("INSERT INTO {in_file} ({names}) VALUES ({marks})");
    let mut rows = sql!(AssertSqlSafe(select)).fetch(&mut source.connection);
    let silent = |_| StoreError::Away("it has sent nothing for ten minutes".into());
    while let Some(row) =
        timeout(10 * MINUTE, rows.try_next()).await.map_err(silent)?.map_err(convert)?
    {
        insertion(&insert, &columns, &row).map_err(convert)?.execute(&mut *file).await?;
    }
    Ok(())
}

type FileStatement = sqlx::query::Query<'static, sqlx::Sqlite, sqlx::sqlite::SqliteArguments>;

fn insertion(insert: &str, columns: &[Values], row: &PgRow) -> sqlx::Result<FileStatement> {
    let statement = sqlx::query(AssertSqlSafe(insert));
    columns.iter().enumerate().try_fold(statement, |statement, (place, column)| {
        Ok(match column {
            Values::Integers(_) => statement.bind(row.try_get::<Option<i64>, _>(place)?),
            Values::Booleans(_) => statement.bind(row.try_get::<Option<bool>, _>(place)?),
            Values::Bytes(_) => statement.bind(row.try_get::<Option<Vec<u8>>, _>(place)?),
            Values::Texts(_) => statement.bind(row.try_get::<Option<String>, _>(place)?),
        })
    })
}

pub(super) async fn from_file(
    file: &mut SqliteConnection,
    in_file: &str,
    target: &mut Transaction<'_>,
    table: &str,
) -> Result<(), StoreError> {
    let (names, mut columns) = columns_of(target, table).await?;
    let marks: Vec<_> = (1..=columns.len()).map(|place| format!("${place}")).collect();
    let insert = format!("INSERT INTO {table} SELECT * FROM unnest({})", marks.join(", "));
    let mut rows = sqlx::query(AssertSqlSafe(format!("SELECT {names} FROM {in_file}"))).fetch(file);
    let (mut count, mut bytes) = (0, 0);
    loop {
        let row = rows.try_next().await?;
        if let Some(row) = &row {
            count += 1;
            for (place, column) in columns.iter_mut().enumerate() {
                bytes += column.add(row, place)?;
            }
        }
        if row.is_none() || count >= ROWS_AT_ONCE || bytes >= BYTES_AT_ONCE {
            let statement = sql!(AssertSqlSafe(&*insert));
            let statement = columns.iter_mut().fold(statement, |all, column| column.move_to(all));
            target.execute(statement).await?;
            (count, bytes) = (0, 0);
        }
        if row.is_none() {
            break;
        }
    }
    if names.contains("\"rowid\"") {
        let last = format!("SELECT coalesce(max(rowid), 0) FROM {table}");
        let (last,) = target.one(sql!(AssertSqlSafe(last))).await?;
        advance_sequence(target, &format!("{table}_rowid_seq"), last).await?;
    }
    Ok(())
}

/// Has a sequence go on after `last`. It is never put back, since that would stay so if the restore
/// failed and the earlier rows returned.
pub(super) async fn advance_sequence(
    target: &mut Transaction<'_>,
    sequence: &str,
    last: i64,
) -> Result<(), StoreError> {
    let advance = "SELECT setval($1::regclass, greatest($2, nextval($1::regclass)))";
    target.execute(sql!(advance, sequence, last)).await.map(drop)
}

impl Values {
    /// Adds the value that a row has at `place`, and returns its size if that can be large.
    fn add(&mut self, row: &SqliteRow, place: usize) -> sqlx::Result<usize> {
        match self {
            Self::Integers(values) => values.push(row.try_get(place)?),
            Self::Booleans(values) => values.push(row.try_get(place)?),
            Self::Texts(values) => {
                let bytes: Option<&[u8]> = row.try_get(place)?;
                values.push(bytes.map(|bytes| text(&String::from_utf8_lossy(bytes))));
            }
            Self::Bytes(values) => {
                let bytes: Option<&[u8]> = row.try_get(place)?;
                values.push(bytes.map(Into::into));
                return Ok(bytes.map_or(0, <[u8]>::len));
            }
        }
        Ok(0)
    }

    fn move_to(&mut self, statement: Statement) -> Statement {
        match self {
            Self::Integers(values) => statement.bind(std::mem::take(values)),
            Self::Booleans(values) => statement.bind(std::mem::take(values)),
            Self::Bytes(values) => statement.bind(std::mem::take(values)),
            Self::Texts(values) => statement.bind(std::mem::take(values)),
        }
    }
}
