//! The form in which the writer is given a change to the database.

use sqlx::sqlite::SqliteArguments;
use sqlx::{Execute, Sqlite, SqliteConnection};

use super::admit::Arrival;

/// The size of a disk's block, which is what even the smallest change writes.
const BLOCK: usize = 4096;

/// One atomic change. If its batch fails, it is rolled back and applied again, so `apply` must have
/// no effect outside the transaction.
pub(super) trait Change: Send + Sync + 'static {
    type Outcome: Send + Sync + 'static;

    fn apply(
        &self,
        db: &mut SqliteConnection,
    ) -> impl Future<Output = sqlx::Result<Self::Outcome>> + Send;

    /// Roughly how many bytes the change writes, which limits the size of a batch.
    fn weight(&self) -> usize {
        BLOCK
    }

    /// If this is a parcel that can share its one statement with others, gives it, with the outcome
    /// that it has once that statement has succeeded.
    fn as_plain_arrival(&self) -> Option<(&Arrival, Self::Outcome)> {
        None
    }
}

/// A change that is only SQL. Its outcome is the number of rows that it touched.
pub(super) struct Sql {
    text: &'static str,
    arguments: SqliteArguments,
}

impl Sql {
    /// Makes a change from the statements in `text`, whose arguments `bind` supplies.
    pub fn new(text: &'static str, bind: impl FnOnce(Query) -> Query) -> Self {
        // Binding the types that SQLite has cannot fail, and if it did the query would say so.
        let arguments = bind(sqlx::query(text)).take_arguments().ok().flatten();
        Self { text, arguments: arguments.unwrap_or_default() }
    }
}

type Query = sqlx::query::Query<'static, Sqlite, SqliteArguments>;

impl Change for Sql {
    type Outcome = u64;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<u64> {
        Ok(sqlx::query_with(self.text, self.arguments.clone()).execute(db).await?.rows_affected())
    }
}
