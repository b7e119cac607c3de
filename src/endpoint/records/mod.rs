//! The accounts' own database, and all the SQL for it.
//!
//! It is apart from the gateway's store, so that a damaged queue costs nobody their history. It has
//! one connection, which a [`Db`] holds while it exists. The other files here give `Db` its queries,
//! by subject.
//!
//! It uses a rollback journal and not a write-ahead log. The journal is dead once its transaction
//! has been committed, so the old pages in it can be overwritten whenever they held a deleted key.

mod accounts;
mod columns;
mod contacts;
mod conversations;
mod invitations;
mod messages;
mod outbox;
mod receipts;
mod secrets;
mod session_keys;
mod sign_ins;
mod upkeep;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use sqlx::migrate::{MigrateError, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, SqliteConnection};
use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard, watch};

pub use accounts::{Account, NewAccount, Registration, StoredToken};
pub use contacts::{Channel, Contact};
pub use invitations::OpenInvitation;
pub use messages::{MessageOrder, NewMessage, StoredMessage};
pub use outbox::{Outgoing, ParcelRecord};
pub use upkeep::Loss;

use super::blocking;
use super::error::{ErrorKind, Result};
use crate::files;
use crate::store::{
    About, DataFolder, FileName, MessagesFolder, StoreError, create_private_folder, overwrite,
    remove_durably,
};

static MIGRATIONS: Migrator = sqlx::migrate!("migrations/messages");

/// A backup keeps commits waiting while it copies the database.
const BUSY_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_JOURNAL_SIZE: u64 = 256 << 10;

pub struct Records {
    data_folder: Arc<DataFolder>,
    folder: MessagesFolder,
    state: Arc<Mutex<State>>,
    /// Is marked as changed by each commit.
    commits: watch::Sender<()>,
}

enum State {
    Unopened,
    Open(SqliteConnection),
    Closed,
}

impl Records {
    pub fn new(data_folder: Arc<DataFolder>) -> Self {
        let (folder, state) = (MessagesFolder::within(data_folder.path()), State::Unopened);
        Self { data_folder, folder, state: Arc::new(state.into()), commits: Default::default() }
    }

    pub fn folder(&self) -> &Path {
        &self.folder.0
    }

    /// Where the content with this name is. A damaged name leads to a file that does not exist.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.file(FileName::parse(name).unwrap_or(FileName([0; 16])))
    }

    pub fn commits(&self) -> watch::Receiver<()> {
        self.commits.subscribe()
    }

    /// Whether an account has ever been made here. The folder for files is made after the database,
    /// so it shows that a missing database has been lost.
    pub fn exist(&self) -> Result<bool> {
        let has_files = files::exists(&self.folder.files()).about(self.folder())?;
        Ok(has_files || files::size(&self.folder.database()).about(self.folder())? > 0)
    }

    /// Makes the database, unless it exists.
    pub async fn create(&self) -> Result<()> {
        let _state = self.state.lock().await;
        if !self.exist()? {
            self.data_folder.check_same_disk()?;
            create_private_folder(self.folder()).about(self.folder())?;
            files::open_or_create(&self.folder.database()).about(self.folder())?;
            self.connect().await?.close().await?;
        }
        Ok(())
    }

    /// Waits for the connection. Nobody else can write while the result exists.
    pub async fn read(&self) -> Result<Db> {
        let mut state = self.state.clone().lock_owned().await;
        if let State::Unopened = *state {
            *state = State::Open(self.open().await?);
        }
        let connection = OwnedMutexGuard::try_map(state, |state| match state {
            State::Open(connection) => Some(connection),
            _ => None,
        });
        Ok(Db {
            connection: Some(connection.or(Err(StoreError::Closed))?),
            journal: self.folder.journal(),
            commits: self.commits.clone(),
            is_writing: false,
            has_deleted_secrets: false,
        })
    }

    /// Begins a transaction, which is undone unless [`Db::commit`] is called.
    pub async fn write(&self) -> Result<Db> {
        let mut db = self.read().await?;
        db.is_writing = true;
        sqlx::raw_sql("BEGIN IMMEDIATE").execute(db.connection()).await?;
        Ok(db)
    }

    pub async fn close(&self) {
        let state = std::mem::replace(&mut *self.state.lock().await, State::Closed);
        if let State::Open(connection) = state {
            // Every change was on disk when it was committed, so a failure here loses nothing.
            connection.close().await.ok();
        }
    }

    async fn open(&self) -> Result<SqliteConnection> {
        if !self.exist()? {
            return Err(ErrorKind::NotFound.because("there is no account yet"));
        }
        let path = self.folder.database();
        if files::size(&path).about(&path)? == 0 {
            let problem = "it is missing or empty; restore a backup";
            return Err(StoreError::File { path, problem: problem.into() }.into());
        }
        let mut connection = self.connect().await?;
        create_private_folder(&self.folder.files()).about(self.folder())?;
        // Whoever was writing a loose file has gone.
        let abandon = "UPDATE loose_files SET is_being_written = 0 WHERE is_being_written";
        sqlx::raw_sql(abandon).execute(&mut connection).await?;
        // The last run may have ended between a commit and the overwriting of its journal.
        overwrite_journal(self.folder.journal()).await?;
        Ok(connection)
    }

    async fn connect(&self) -> Result<SqliteConnection> {
        let options = SqliteConnectOptions::new()
            .filename(self.folder.database())
            .disable_statement_logging()
            .journal_mode(SqliteJournalMode::Persist)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(BUSY_TIMEOUT)
            .row_buffer_size(8)
            // Each prepared statement takes several KiB, and the default keeps a hundred.
            .statement_cache_capacity(48)
            .pragma("secure_delete", "ON")
            .pragma("cache_size", "-128")
            .pragma("temp_store", "MEMORY");
        let mut connection = options.connect().await?;
        match MIGRATIONS.run_direct(None, &mut connection, false).await {
            Err(MigrateError::VersionMissing(_)) => {
                Err(StoreError::TooNew(self.folder.database()))?
            }
            migrated => migrated.map_err(StoreError::from)?,
        }
        Ok(connection)
    }

    /// Whether `restore` has left its mark, which stays until [`Self::unmark_restored`].
    pub fn were_restored(&self) -> Result<bool> {
        Ok(files::exists(&self.folder.restored_mark()).about(self.folder())?)
    }

    pub fn unmark_restored(&self) -> Result<()> {
        Ok(remove_durably(&self.folder.restored_mark())?)
    }
}

/// The connection, for a series of queries or for one transaction.
pub struct Db {
    /// It is taken only when this is dropped.
    connection: Option<OwnedMappedMutexGuard<State, SqliteConnection>>,
    journal: PathBuf,
    commits: watch::Sender<()>,
    is_writing: bool,
    has_deleted_secrets: bool,
}

impl Db {
    fn connection(&mut self) -> &mut SqliteConnection {
        self.connection.as_mut().expect("it is there until the drop")
    }

    /// Returns once the changes are on disk, and any key that they deleted has left it.
    pub async fn commit(mut self) -> Result<()> {
        sqlx::raw_sql("COMMIT").execute(self.connection()).await?;
        self.is_writing = false;
        self.commits.send_replace(());
        if self.has_deleted_secrets {
            // The task holds the connection, since a new transaction must not begin its journal
            // while the old one is being overwritten, even if our caller stops waiting.
            let (journal, connection) = (self.journal.clone(), self.connection.take());
            let overwriting = tokio::spawn(async move {
                let _connection = connection;
                overwrite_journal(journal).await
            });
            overwriting.await.map_err(|error| ErrorKind::Failed.because(error))??;
        }
        Ok(())
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        if let (true, Some(mut connection)) = (self.is_writing, self.connection.take())
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            // After some errors SQLite has rolled back by itself, and then this one fails.
            runtime.spawn(async move { sqlx::raw_sql("ROLLBACK").execute(&mut *connection).await });
        }
    }
}

/// Call it only while no transaction is open, and none is waiting to be rolled back.
async fn overwrite_journal(journal: PathBuf) -> Result<()> {
    blocking(move || {
        let overwritten = files::optional(overwrite(&journal)).about(&journal)?;
        // A journal keeps the size of its largest transaction, which each overwriting would read.
        match overwritten {
            Some(file) if files::size(&journal).about(&journal)? > MAX_JOURNAL_SIZE => {
                file.set_len(0).about(&journal)
            }
            _ => Ok(()),
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lets the endpoint's tests look at what is stored.
    impl Db {
        pub async fn count_rows(&mut self, table: &str) -> i64 {
            let count = sqlx::AssertSqlSafe(format!("SELECT count(*) FROM {table}"));
            sqlx::query_scalar(count).fetch_one(self.connection()).await.unwrap()
        }

        pub async fn run(&mut self, statement: &'static str) {
            sqlx::query(statement).execute(self.connection()).await.unwrap();
        }

        pub async fn blobs(&mut self, select: &'static str) -> Vec<Vec<u8>> {
            sqlx::query_scalar(select).fetch_all(self.connection()).await.unwrap()
        }
    }

    /// An edited migration would have every existing database refused. Add a new one instead.
    #[test]
    fn no_migration_of_the_accounts_has_been_edited() {
        let checksums = MIGRATIONS.iter().map(|migration| hex::encode(&migration.checksum[..8]));
        assert_eq!(
            checksums.collect::<Vec<_>>(),
            ["d55ad6b63aa19c0b", "5505b4a995edfa90", "1fadfcacce5f9e5c"]
        );
    }
}
