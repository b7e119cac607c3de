//! Running statements on the primary, each inside a transaction and a time limit.
//!
//! Even a single read gets a transaction. sqlx prepares a statement and runs it in two exchanges, and
//! outside a transaction PgBouncer may send the second to another server connection.
//!
//! A connection is kept only if its transaction has committed. Any other is closed, which rolls back
//! whatever it was doing. sqlx's own pool would instead wait on a connection that hangs, and it answers
//! a server that is down with a bare timeout, where the operator needs the reason at once.

use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::{Connection, Decode, FromRow, PgConnection, Postgres, Type};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::error::convert;
use super::servers::Servers;
use crate::clock::HOUR;
use crate::store::StoreError;

/// How many connections serve requests. The heartbeat, the listener and the feed have four more.
const CONNECTIONS: usize = 10;
/// It is longer than the server's own limit, which gives the better reason.
const TIME_LIMIT: Duration = Duration::from_secs(15);
/// How long a full disk is reported after the last write that it has refused. Small writes may go on
/// working all the while, so none of them shows that it is over.
const FULL_FOR: Duration = Duration::from_secs(30);
/// How often a transaction is tried when it keeps meeting another.
const ATTEMPTS: usize = 5;

/// The settings are local to the transaction, since a pooler may give its connection to anyone. The
/// limit on idling frees the locks of a process that has frozen or been cut off.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL synchronous_commit = on; SET LOCAL jit = off;
    SET LOCAL statement_timeout = '12s'; SET LOCAL idle_in_transaction_session_timeout = '8s'";
const BEGIN_LONG: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = on;
    SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '10min'";

pub(super) type Statement = sqlx::query::Query<'static, Postgres, PgArguments>;

/// Makes a [`Statement`] from its text and its arguments.
macro_rules! sql {
    ($text:expr $(, $argument:expr)* $(,)?) => {
        sqlx::query::<sqlx::Postgres>($text)$(.bind($argument))*
    };
}
pub(super) use sql;

/// What a row can be read as: a tuple of its columns.
pub(super) trait Columns: for<'r> FromRow<'r, PgRow> + Send {}
impl<T: for<'r> FromRow<'r, PgRow> + Send> Columns for T {}

pub(super) trait Column: for<'r> Decode<'r, Postgres> + Type<Postgres> + Send {}
impl<T: for<'r> Decode<'r, Postgres> + Type<Postgres> + Send> Column for T {}

pub(super) struct Pool {
    pub servers: Servers,
    idle: Mutex<Vec<PgConnection>>,
    turns: Semaphore,
    /// Why the last heartbeat failed. Until one succeeds, requests fail at once.
    outage: Mutex<Option<StoreError>>,
    /// When the server last said that its disk is full.
    full_at: Mutex<Option<Instant>>,
}

impl Pool {
    pub fn new(servers: Servers) -> Self {
        let (idle, outage, full_at) = Default::default();
        Self { servers, idle, turns: Semaphore::new(CONNECTIONS), outage, full_at }
    }

    pub async fn begin(&self) -> Result<Transaction<'_>, StoreError> {
        let turn =
            within(TIME_LIMIT, async { self.turns.acquire().await.or(Err(StoreError::Closed)) });
        self.check_present()?;
        let turn = turn.await?;
        self.check_present()?;
        Ok(Transaction { _turn: Some(turn), ..self.start(BEGIN, TIME_LIMIT).await? })
    }

    /// Begins without waiting for a turn, so that news is not held up by those who act on it.
    pub async fn begin_for_feed(&self) -> Result<Transaction<'_>, StoreError> {
        self.check_present()?;
        self.begin_urgent().await
    }

    /// Begins without waiting for a turn, even during an outage.
    pub async fn begin_urgent(&self) -> Result<Transaction<'_>, StoreError> {
        self.start(BEGIN, TIME_LIMIT).await
    }

    /// Begins a transaction that may take hours, such as a migration or a restore.
    pub async fn begin_long(&self) -> Result<Transaction<'_>, StoreError> {
        self.start(BEGIN_LONG, 6 * HOUR).await
    }

    async fn start(
        &self,
        begin: &'static str,
        time_limit: Duration,
    ) -> Result<Transaction<'_>, StoreError> {
        let around = |connection| Transaction { pool: self, connection, time_limit, _turn: None };
        let kept = self.idle.lock().pop();
        if let Some(mut transaction) = kept.map(around) {
            if within(TIME_LIMIT / 3, transaction.run_script(begin)).await.is_ok() {
                return Ok(transaction);
            }
            // Nothing has been done yet, and the server has most likely been restarted since.
            self.idle.lock().clear();
        }
        let mut transaction = around(Box::pin(self.servers.connect()).await?);
        within(TIME_LIMIT, transaction.run_script(begin)).await.map(|()| transaction)
    }

    fn check_present(&self) -> Result<(), StoreError> {
        if self.turns.is_closed() {
            return Err(StoreError::Closed);
        }
        self.outage().map_or(Ok(()), Err)
    }

    pub fn outage(&self) -> Option<StoreError> {
        self.outage.lock().clone()
    }

    pub fn is_disk_full(&self) -> bool {
        self.full_at.lock().is_some_and(|at| at.elapsed() < FULL_FOR)
    }

    /// Waits for a statement, and notes if it shows that the disk is full.
    async fn watch<T>(
        &self,
        time_limit: Duration,
        statement: impl Future<Output = sqlx::Result<T>>,
    ) -> Result<T, StoreError> {
        let outcome = within(time_limit, async { statement.await.map_err(convert) }).await;
        if let Err(StoreError::Full) = outcome {
            *self.full_at.lock() = Some(Instant::now());
        }
        outcome
    }

    /// Records whether the database works, and why not.
    pub fn set_outage(&self, reason: Option<StoreError>) {
        if reason.is_some() {
            self.idle.lock().clear();
            self.servers.doubt_current();
        }
        *self.outage.lock() = reason;
    }

    /// Waits a while for the transactions that are under way, and refuses all later ones.
    pub async fn close(&self) {
        let all = u32::try_from(CONNECTIONS).unwrap_or(u32::MAX);
        timeout(TIME_LIMIT / 5, self.turns.acquire_many(all)).await.ok();
        self.turns.close();
        let idle = std::mem::take(&mut *self.idle.lock());
        let farewells = idle.into_iter().map(Connection::close);
        timeout(TIME_LIMIT / 15, futures_util::future::join_all(farewells)).await.ok();
    }

    /// Runs one statement in a transaction of its own, and returns how many rows it changed.
    pub async fn execute(&self, statement: Statement) -> Result<u64, StoreError> {
        let mut transaction = self.begin().await?;
        let changed = transaction.execute(statement).await?;
        transaction.commit().await.map(|()| changed)
    }

    pub async fn rows<T: Columns>(&self, statement: Statement) -> Result<Vec<T>, StoreError> {
        let mut transaction = self.begin().await?;
        let rows = transaction.rows(statement).await?;
        transaction.commit().await.map(|()| rows)
    }

    pub async fn row<T: Columns>(&self, statement: Statement) -> Result<Option<T>, StoreError> {
        Ok(self.rows(statement).await?.pop())
    }

    /// Gives the first column of each row.
    pub async fn values<T: Column>(&self, statement: Statement) -> Result<Vec<T>, StoreError> {
        Ok(self.rows(statement).await?.into_iter().map(|(value,)| value).collect())
    }

    pub async fn value<T: Column>(&self, statement: Statement) -> Result<Option<T>, StoreError> {
        Ok(self.values(statement).await?.pop())
    }
}

/// It is rolled back if it is dropped, as it must be after any error.
pub(super) struct Transaction<'a> {
    pool: &'a Pool,
    pub connection: PgConnection,
    /// How long each statement may take.
    time_limit: Duration,
    _turn: Option<SemaphorePermit<'a>>,
}

impl Transaction<'_> {
    pub async fn execute(&mut self, statement: Statement) -> Result<u64, StoreError> {
        let run = statement.execute(&mut self.connection);
        Ok(self.pool.watch(self.time_limit, run).await?.rows_affected())
    }

    pub async fn rows<T: Columns>(&mut self, statement: Statement) -> Result<Vec<T>, StoreError> {
        let rows = statement.fetch(&mut self.connection);
        let read = rows.and_then(|row| std::future::ready(T::from_row(&row)));
        self.pool.watch(self.time_limit, read.try_collect()).await
    }

    /// For a statement that always gives one row.
    pub async fn one<T: Columns>(&mut self, statement: Statement) -> Result<T, StoreError> {
        self.rows(statement).await?.pop().ok_or_else(|| convert(sqlx::Error::RowNotFound))
    }

    /// Runs statements that take no arguments, in one exchange.
    pub async fn run_script(&mut self, script: &'static str) -> Result<(), StoreError> {
        let run = sqlx::raw_sql(script).execute(&mut self.connection);
        self.pool.watch(self.time_limit, run).await.map(drop)
    }

    /// After an error here, the transaction may have been committed all the same.
    pub async fn commit(mut self) -> Result<(), StoreError> {
        self.run_script("COMMIT").await?;
        self.connection.shrink_buffers();
        self.pool.idle.lock().push(self.connection);
        Ok(())
    }
}

/// Runs a transaction again when PostgreSQL has undone it in favour of another.
pub(super) async fn retrying<T, F: Future<Output = Result<T, StoreError>>>(
    mut transaction: impl FnMut() -> F,
) -> Result<T, StoreError> {
    for _ in 1..ATTEMPTS {
        match transaction().await {
            Err(StoreError::Conflict) => {}
            outcome => return outcome,
        }
    }
    transaction().await
}

pub(super) async fn within<T>(
    time_limit: Duration,
    work: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    let late = |_| StoreError::Away(format!("there was no answer in {} s", time_limit.as_secs()));
    timeout(time_limit, work).await.map_err(late)?
}
