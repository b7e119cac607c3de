//! A change to the database, as the writer is given it.

use sqlx::sqlite::SqliteArguments;
use sqlx::{Execute, Sqlite, SqliteConnection};

/// What even the smallest change writes.
const PAGE: usize = 4096;

/// Something to write. It is applied again if the batch that it was in fails.
pub(super) trait Change: Send + Sync + 'static {
    type Outcome: Send + Sync + 'static;

    fn apply(
        &self,
        db: &mut SqliteConnection,
    ) -> impl Future<Output = sqlx::Result<Self::Outcome>> + Send;

    /// Roughly how many bytes it writes.
    fn weight(&self) -> usize {
        PAGE
    }
}

/// A change that is only SQL. Its outcome is the number of rows that it touched.
pub(super) struct Sql {
    text: &'static str,
    arguments: SqliteArguments,
}

impl Sql {
    /// `bind` gives the query its arguments.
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
