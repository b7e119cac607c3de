//! Copying the accounts and their files into a backup, while the endpoint goes on changing them.
//!
//! Whatever cannot be read here is noted as a flaw, and the rest is saved. Only a failure to write
//! the backup is an error.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::{ConnectOptions, Connection, SqliteConnection};
use tempfile::{NamedTempFile, TempPath};

use super::archive::{ArchiveWriter, CopyError, Summary, copy_blocks};
use crate::clock::Timestamp;
use crate::files;
use crate::store::StoreError;
use crate::store::folder::messages::{FileName, MessagesFolder};
use crate::store::sqlite::columns::{Text, count};
use crate::store::sqlite::database;
use crate::store::sqlite::recovery::{self, Thoroughness};

/// How long to wait for the endpoint to finish a commit.
const BUSY_TIMEOUT: Duration = Duration::from_secs(120);
/// How many unreadable or damaged files are named. The rest are only counted.
const MAX_NAMED_FILES: usize = 5;

/// Messages' files, each with its CRC-32 if that is known.
type Files = BTreeMap<FileName, Option<i64>>;

/// The accounts' database as it was at one moment.
pub struct AccountsSnapshot {
    live: MessagesFolder,
    /// Absent if the database could not be read at all.
    copy: Option<TempPath>,
    files: Files,
    summary: Summary,
}

impl AccountsSnapshot {
    /// Copies the database into `scratch`, and checks the copy. Returns `None` if there is no account.
    pub async fn take(data_dir: &Path, mut scratch: NamedTempFile) -> io::Result<Option<Self>> {
        let live = MessagesFolder::within(data_dir);
        let mut snapshot =
            Self { live, copy: None, files: Files::new(), summary: Summary::default() };
        let fault = match copy_database(&snapshot.live, scratch.as_file_mut()).await {
            Ok(Copied::Nothing) => return Ok(None),
            Ok(Copied::Locked) => None,
            Ok(Copied::Unlocked(fault)) => Some(fault),
            Err(CopyError::Writing(error)) => return Err(error),
            Err(CopyError::Reading(error)) => {
                let path = snapshot.live.database();
                snapshot
                    .note(format!("{} is left out, with every account: {error}", path.display()));
                return Ok(Some(snapshot));
            }
        };
        let copy = scratch.into_temp_path();
        let examined = snapshot.examine(&copy).await;
        snapshot.copy = Some(copy);
        if let Some(fault) = fault.or(examined.err().map(describe)) {
            // Most of a damaged database can still be used or salvaged, so it is saved as it is.
            let path = snapshot.live.database();
            snapshot
                .note(format!("{} is damaged ({fault}), and is saved as it is", path.display()));
            match snapshot.live.list_files() {
                Ok(names) => snapshot.files = names.into_iter().map(|name| (name, None)).collect(),
                Err(error) => snapshot.note(format!("its files cannot be listed: {error}")),
            }
        } else if snapshot.summary.accounts == Some(0) {
            return Ok(None);
        }
        Ok(Some(snapshot))
    }

    pub fn flaws(&self) -> &[String] {
        &self.summary.flaws
    }

    /// Counts the accounts in the copy, checks it, and lists the files that it needs.
    async fn examine(&mut self, copy: &Path) -> Result<(), StoreError> {
        let mut db = database::open_untouched(copy).await?;
        let examined = async {
            // The endpoint may have been stopped before it had made its tables.
            if database::applied_migrations(&mut db).await?.is_empty()
                && !database::has_table(&mut db, "accounts").await?
            {
                self.summary.accounts = Some(0);
                return Ok(());
            }
            let accounts = sqlx::query_scalar("SELECT count(*) FROM accounts");
            self.summary.accounts = Some(count(accounts.fetch_one(&mut db).await?));
            recovery::check(&mut db, Thoroughness::Indexes).await?;
            check_keys(&mut db).await?;
            files_in_use(&mut db).await.map(|files| self.files = files)
        };
        let examined = examined.await;
        db.close().await?;
        examined
    }

    /// Appends the files and then the database to the file `backup`.
    pub async fn append_to(mut self, backup: &Path) -> io::Result<()> {
        let mut archive = ArchiveWriter::append_to(backup)?;
        let is_sound = self.summary.flaws.is_empty();
        let mut flawed = Vec::new();
        for (&name, &expected) in &self.files {
            match archive.add_file(name, &self.live.file(name)) {
                Ok(checksum) if expected.is_none_or(|expected| expected == i64::from(checksum)) => {
                }
                Ok(_) => flawed.push((name, "is damaged, and is saved as it is".into())),
                Err(CopyError::Reading(error)) => {
                    flawed.push((name, format!("is left out: {error}")))
                }
                Err(CopyError::Writing(error)) => return Err(error),
            }
        }
        if let Some(copy) = self.copy.take() {
            if is_sound && !self.files.is_empty() {
                let deleted = self.deleted_files().await;
                delete_messages(&copy, &deleted).await.map_err(io::Error::other)?;
                flawed.retain(|(name, _)| deleted.binary_search(name).is_err());
                for (name, flaw) in flawed.iter_mut().take(MAX_NAMED_FILES) {
                    // The flaw is reported even if its message cannot be named.
                    flaw.extend(describe_message(&copy, *name).await.ok());
                }
            }
            archive.add_database(&copy)?;
        }
        for (name, flaw) in flawed.iter().take(MAX_NAMED_FILES) {
            self.note(format!("{} {flaw}", self.live.file(*name).display()));
        }
        if flawed.len() > MAX_NAMED_FILES {
            self.note(format!("in all, {} files are damaged or left out", flawed.len()));
        }
        archive.finish(&self.summary)
    }

    /// Lists, in order, the files whose messages have been deleted since the snapshot. The endpoint
    /// commits a deletion before it overwrites the file, so any other file was copied intact.
    async fn deleted_files(&mut self) -> Vec<FileName> {
        let look = async {
            let mut db = connect(&self.live).await?;
            let in_use = files_in_use(&mut db).await;
            db.close().await?;
            in_use
        };
        match look.await {
            Ok(in_use) => {
                self.files.keys().copied().filter(|name| !in_use.contains_key(name)).collect()
            }
            Err(error) => {
                self.note(format!(
                    "files that were deleted meanwhile may be in it in part: {error}"
                ));
                Vec::new()
            }
        }
    }

    fn note(&mut self, flaw: String) {
        self.summary.flaws.push(flaw);
    }
}

enum Copied {
    /// There is no database, and no sign that there should be one.
    Nothing,
    Locked,
    /// SQLite could not lock the database, because of this damage.
    Unlocked(String),
}

/// Copies the database byte for byte, under a read lock. That holds up the endpoint's commits for
/// less time than having SQLite rebuild it would, and it works on a damaged database too.
async fn copy_database(live: &MessagesFolder, copy: &mut File) -> Result<Copied, CopyError> {
    if files::size(&live.database()).map_err(CopyError::Reading)? == 0 {
        // The endpoint makes the folder for files once its database is ready.
        if !files::exists(&live.files()).map_err(CopyError::Reading)? {
            return Ok(Copied::Nothing);
        }
        return Err(CopyError::Reading(io::Error::new(
            ErrorKind::NotFound,
            "it is missing or empty",
        )));
    }
    // Closing any descriptor of a file drops this process's locks on it, so this one outlives `db`.
    let source = File::open(live.database()).map_err(CopyError::Reading)?;
    let mut copy_all = || copy_blocks(&source, &mut |block| copy.write_all(block));
    let locked = async {
        let mut db = connect(live).await?;
        let lock = sqlx::raw_sql("BEGIN; SELECT count(*) FROM sqlite_schema");
        match lock.execute(&mut db).await {
            Ok(_) => Ok(db),
            Err(error) => Err(database::abandon(db, error.into()).await),
        }
    };
    match locked.await {
        Ok(db) => {
            let copied = copy_all();
            // The connection has written nothing, so a failure to close it loses nothing.
            db.close().await.ok();
            copied.map(|()| Copied::Locked)
        }
        Err(StoreError::Unreadable(fault)) => copy_all().map(|()| Copied::Unlocked(fault)),
        Err(error) => Err(CopyError::Reading(io::Error::other(error))),
    }
}

/// The connection may write, since it must play back a journal that a killed daemon has left.
async fn connect(live: &MessagesFolder) -> Result<SqliteConnection, StoreError> {
    Ok(database::options(&live.database()).busy_timeout(BUSY_TIMEOUT).connect().await?)
}

async fn check_keys(db: &mut SqliteConnection) -> Result<(), StoreError> {
    let select = sqlx::query_as::<_, (Text, i64)>("SELECT all_keys, keys_checksum FROM accounts");
    for (Text(keys), checksum) in select.fetch_all(db).await? {
        if i64::from(crc32fast::hash(keys.as_bytes())) != checksum {
            return Err(StoreError::Unreadable("an account's key has changed".into()));
        }
    }
    Ok(())
}

/// Lists the files that belong to messages.
async fn files_in_use(db: &mut SqliteConnection) -> Result<Files, StoreError> {
    let select = sqlx::query_as("SELECT file, checksum FROM messages WHERE file IS NOT NULL");
    let (mut rows, mut files) = (select.fetch(db), Files::new());
    while let Some((Text(name), checksum)) = rows.try_next().await? {
        let damaged = || StoreError::Unreadable("the name of a file is malformed".into());
        files.insert(FileName::parse(&name).ok_or_else(damaged)?, checksum);
    }
    Ok(files)
}

/// Says which message in the copy has this file, in words that follow those about its flaw.
async fn describe_message(copy: &Path, file: FileName) -> Result<String, StoreError> {
    let select = sqlx::query_as(
        "SELECT accounts.name, contacts.name, stored_at FROM messages
         JOIN contacts ON contacts.id = contact JOIN accounts ON accounts.id = messages.account
         WHERE file = ?",
    );
    let mut db = database::open_untouched(copy).await?;
    let row = select.bind(file.to_string()).fetch_one(&mut db).await;
    db.close().await?;
    let (Text(account), Text(contact), at) = row?;
    let at = Timestamp::from_unix(at);
    Ok(format!(
        "; its message was stored at {at}, in the account {account}, with the contact {contact}"
    ))
}

/// Deletes the messages that have these files from the copy, and leaves no trace of them in it.
async fn delete_messages(copy: &Path, files: &[FileName]) -> sqlx::Result<()> {
    if files.is_empty() {
        return Ok(());
    }
    // A journal would keep what is deleted, and the copy is thrown away after any failure.
    let options =
        database::options(copy).pragma("journal_mode", "OFF").pragma("synchronous", "OFF");
    let mut db = options.foreign_keys(true).pragma("secure_delete", "ON").connect().await?;
    let deleted = async {
        for name in files {
            let delete = sqlx::query("DELETE FROM messages WHERE file = ?");
            delete.bind(name.to_string()).execute(&mut db).await?;
        }
        Ok(())
    };
    let deleted = deleted.await;
    db.close().await.and(deleted)
}

fn describe(error: StoreError) -> String {
    match error {
        StoreError::Unreadable(fault) => fault,
        other => other.to_string(),
    }
}
