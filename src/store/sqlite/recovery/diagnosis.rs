//! Telling damage from a disk that fails to read.
//!
//! SQLite reports a read error as "malformed", so its word is not enough. Damage counts as
//! confirmed only if two new connections find the same fault, and every byte of the file can be
//! read in between.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use sqlx::{ConnectOptions, Connection, SqliteConnection};

use crate::files;
use crate::store::error::About;
use crate::store::folder::durable::with_suffix;
use crate::store::sqlite::columns::Text;
use crate::store::sqlite::database::{self, MIGRATIONS};
use crate::store::{DataFolder, StoreError};

/// The state of a database. The text in a variant describes the first fault that was found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Diagnosis {
    Sound,
    /// Every page is in order, but an index disagrees with its table, as after a flipped bit.
    Inconsistent(String),
    /// A page or the schema is damaged, so the database must be salvaged.
    Broken(String),
}

/// How much [`check`] looks at.
#[derive(Clone, Copy)]
pub enum Thoroughness {
    /// Reads each page once.
    Pages,
    /// Also looks each row up in each index, which is slow in a large file.
    Indexes,
}

/// The database as a plain file. Closing any descriptor of a file drops all the locks that this
/// process has on it, so this one is kept until SQLite has closed its own.
#[derive(Clone)]
pub struct DatabaseFile(Arc<Mutex<Option<File>>>);

impl DatabaseFile {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        Ok(Self(Arc::new(files::optional(File::open(path)).about(path)?.into())))
    }

    pub fn close(&self) {
        self.0.lock().take();
    }

    /// Makes the next reads go to the disk, in case it is the kernel's cached copy that is bad.
    pub fn drop_from_cache(&self) {
        if let Some(file) = &*self.0.lock() {
            // The call is only advice, which some file systems refuse.
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).ok();
        }
    }

    /// Reads every byte of the file, to find out whether the disk can.
    fn read_through(&self) -> io::Result<()> {
        let (mut block, mut position) = (vec![0; 64 << 10], 0);
        while let Some(file) = &*self.0.lock() {
            match file.read_at(&mut block, position)? {
                0 => break,
                length => position += length as u64,
            }
        }
        Ok(())
    }
}

/// Finds out whether the database is damaged. An error means that the disk is at fault instead.
pub async fn diagnose(folder: &DataFolder, file: &DatabaseFile) -> Result<Diagnosis, StoreError> {
    let path = folder.database();
    folder.check_same_disk()?;
    let first = inspect(&path).await?;
    if first != Diagnosis::Sound {
        file.drop_from_cache();
    }
    let file = file.clone();
    files::off_thread(move || file.read_through()).await.about(&path)?;
    if first == Diagnosis::Sound {
        return Ok(first);
    }
    match inspect(&path).await? {
        second if second == first || second == Diagnosis::Sound => Ok(second),
        _ => Err(StoreError::file(&path, "it reads differently each time")),
    }
}

/// Examines the database once, on a new connection.
async fn inspect(path: &Path) -> Result<Diagnosis, StoreError> {
    if files::size(path).about(path)? == 0 {
        return Ok(Diagnosis::Broken("it is missing or empty".into()));
    }
    // A journal that a power cut has left can be played back only by a connection that may write.
    let has_journal = files::size(&with_suffix(path, "-journal")).about(path)? > 0;
    let looked = async {
        let mut db = database::options(path).read_only(!has_journal).connect().await?;
        let diagnosis = examine(&mut db).await;
        db.close().await?;
        diagnosis
    };
    match looked.await {
        Err(StoreError::Unreadable(fault)) => Ok(Diagnosis::Broken(fault)),
        other => other,
    }
}

async fn examine(db: &mut SqliteConnection) -> Result<Diagnosis, StoreError> {
    check(db, Thoroughness::Pages).await?;
    check_schema(db).await?;
    match check(db, Thoroughness::Indexes).await {
        Err(StoreError::Unreadable(fault)) => Ok(Diagnosis::Inconsistent(fault)),
        checked => checked.map(|()| Diagnosis::Sound),
    }
}

/// Runs SQLite's own check. A failure is only a suspicion, which [`diagnose`] must confirm.
pub async fn check(db: &mut SqliteConnection, how: Thoroughness) -> Result<(), StoreError> {
    let pragma = match how {
        Thoroughness::Pages => "PRAGMA quick_check(1)",
        Thoroughness::Indexes => "PRAGMA integrity_check(1)",
    };
    let Text(verdict) = sqlx::query_scalar(pragma).fetch_one(db).await?;
    let fault = verdict.lines().last().filter(|line| *line != "ok");
    fault.map_or(Ok(()), |fault| Err(StoreError::Unreadable(fault.into())))
}

/// Compares the schema with what the migrations make. A flipped bit in a column's name leaves a
/// schema that SQLite accepts, but that our queries do not fit.
async fn check_schema(db: &mut SqliteConnection) -> Result<(), StoreError> {
    let version = database::applied_migrations(db).await?.last().map(|applied| applied.version);
    let Some(version) = version else { return Ok(()) };
    let mut model = database::options(Path::new(":memory:")).connect().await?;
    MIGRATIONS.run_direct(Some(version), &mut model, false).await?;
    let (expected, found) = (definitions(&mut model).await, definitions(db).await);
    model.close().await?;
    let found = found?;
    match expected?.into_iter().find(|definition| !found.contains(definition)) {
        Some(Definition { name, .. }) => {
            Err(StoreError::Unreadable(format!("the schema of {name} has changed")))
        }
        None => Ok(()),
    }
}

/// A table, index, view or trigger, as the schema declares it.
#[derive(PartialEq)]
struct Definition {
    name: String,
    sql: String,
}

/// Reads the definitions of everything that our migrations have made.
async fn definitions(db: &mut SqliteConnection) -> sqlx::Result<Vec<Definition>> {
    let select =
        "SELECT name, ifnull(sql, '') FROM sqlite_schema WHERE tbl_name != '_sqlx_migrations'";
    let rows = sqlx::query_as(select).fetch_all(db).await?;
    Ok(rows.into_iter().map(|(Text(name), Text(sql))| Definition { name, sql }).collect())
}
