//! Copying all that can still be read from a damaged database into a new one. Any I/O error ends
//! the salvage, since the rows behind it may be sound.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use sqlx::{AssertSqlSafe, ConnectOptions, Connection, SqliteConnection};

use super::adoption::{Adoption, adopt_files};
use super::btree::{Row, Rows};
use super::pages::Pages;
use super::record::Value;
use super::review::review_all_parcels;
use super::tables::{Table, find_roots};
use crate::clock::{Clock, SystemClock};
use crate::files;
use crate::message::MAX_PARCEL_SIZE;
use crate::store::HEAD_SIZE;
use crate::store::error::About;
use crate::store::folder::parcel_files::ParcelFile;
use crate::store::sqlite::change::Change;
use crate::store::sqlite::columns::count;
use crate::store::sqlite::database::{self, PAGE_SIZE};
use crate::store::sqlite::departure::DatedLoss;
use crate::store::sqlite::error::is_constraint;
use crate::store::sqlite::reserve::Reserve;
use crate::store::{DataFolder, Loss, LossCause, StoreError};

/// The tables that are not copied, since the new database fills them by itself.
const DERIVED: [&str; 5] =
    ["_sqlx_migrations", "usage", "discarded", "neighbour_usage", "carried_discards"];
/// The tables whose rows are copied only if the parcel in their `parcel` column has been.
const PARTS_OF_PARCELS: [&str; 4] =
    ["chunks", "parcel_files", "named_parcels", "neighbour_parcels"];
/// The tables that say a parcel has been here. A lost parcel must be accepted when it is sent
/// again, and nobody can tell which records were its own. So after any loss, none is copied.
const RECORDS_OF_PARCELS: [&str; 3] = ["replay_records", "rate_records", "acknowledgements"];
/// The tables of what is carried for others. They go last, since its senders still have all of it. An
/// item that has lost a chunk is found out, and counted, when it is next read.
const CARRIED: [&str; 2] = ["carried", "carried_chunks"];
/// The disk space that a salvage leaves free, so that the new database can be used.
const HEADROOM: u64 = 512 << 10;

/// What a salvage does if the disk cannot hold a whole copy.
#[derive(Clone, Copy, PartialEq)]
pub enum IfNoRoom {
    /// Fail. This suits a database that can still be used, and so loses nothing by waiting for
    /// room.
    GiveUp,
    /// Keep as many of the oldest parcels as fit.
    KeepOldest,
}

/// Copies what can be read from the folder's database into a new database at `new`. The caller must sync that file.
pub async fn salvage(
    folder: &DataFolder,
    new: &Path,
    reserve: &Reserve,
    if_no_room: IfNoRoom,
) -> Result<(), StoreError> {
    let old = &folder.database();
    // A missing file is created empty, so that it is set aside and the operator gets the warning.
    files::open_or_create(old).about(old)?;
    let pages = Pages::open(old).about(old)?;
    while reserve.release()? {}
    let mut db = database::open(new).await?;
    let migrated = database::migrate(&mut db, new).await;
    db.close().await?;
    migrated?;

    let room = reserve.free_space()?.saturating_sub(HEADROOM);
    let mut db = database::options(new)
        .pragma("synchronous", "OFF")
        .pragma("journal_mode", "MEMORY")
        .pragma("locking_mode", "EXCLUSIVE")
        .connect()
        .await?;
    let copied = async {
        let tables = Table::all_in(&mut db).await?;
        let roots = find_roots(&pages, &tables).about(old)?;
        let mut source = DamagedDatabase {
            folder,
            path: old,
            pages: &pages,
            tables: &tables,
            roots,
            files: HashMap::new(),
            if_no_room,
        };
        source.files = source.read_file_names()?;
        source.copy_all(&mut db, room).await
    };
    let copied = copied.await;
    db.close().await?;
    copied
}

/// The database that is being salvaged.
struct DamagedDatabase<'a> {
    folder: &'a DataFolder,
    path: &'a Path,
    pages: &'a Pages,
    tables: &'a [Table],
    /// The root page of each table that was found, by the table's name.
    roots: HashMap<String, u32>,
    /// The files of large parcels, by the ids of those parcels.
    files: HashMap<i64, ParcelFile>,
    if_no_room: IfNoRoom,
}

/// A table of the new schema, with the rows that the damaged file has for it.
struct TableRows<'a> {
    table: &'a Table,
    rows: Rows<'a>,
}

impl DamagedDatabase<'_> {
    /// Copies every table into `db`, within `room` bytes. The small tables that are hard to replace
    /// go first, since room may run out.
    async fn copy_all(&self, db: &mut SqliteConnection, room: u64) -> Result<(), StoreError> {
        limit_size(db, room).await?;
        let later =
            [&DERIVED[..], &["parcels"], &PARTS_OF_PARCELS, &RECORDS_OF_PARCELS, &CARRIED].concat();
        for table in self.tables.iter().filter(|table| !later.contains(&&*table.name)) {
            self.copy(db, &table.name).await?;
        }
        self.copy_parcels(db, room).await?;
        for name in PARTS_OF_PARCELS {
            self.copy(db, name).await?;
        }
        let adoption = match adopt_files(db, &self.folder.parcels(), &self.departed_files()?).await
        {
            Err(StoreError::Full) => self.run_out_of_room("large parcels").map(|()| None)?,
            adoption => Some(adoption?),
        };
        // The review must not fail for want of the little that it adds.
        limit_size(db, room + HEADROOM / 2).await?;
        let review = review_all_parcels(db, self.folder).await?;
        let has_adopted = adoption.as_ref().is_none_or(|adoption| !adoption.files.is_empty());
        let lost = self.count_lost(review.whole, &adoption.unwrap_or_default())?;
        // After an adoption the count is not sure, and one loss is enough to make the records wrong.
        if lost == Some(0) && review.broken == 0 && !has_adopted {
            for name in RECORDS_OF_PARCELS {
                self.copy(db, name).await?;
            }
        }
        // The review has already recorded the loss of the parcels whose rows it found.
        let parcels = lost.unwrap_or(0).saturating_sub(review.broken);
        let loss = Loss { cause: LossCause::Damaged, parcels, detail: String::new() };
        DatedLoss { loss, at: SystemClock.now() }.apply(db).await?;
        let lost = lost.map_or("unknown".into(), |lost| lost.to_string());
        tracing::warn!(kept = review.whole, %lost, "salvaged the parcels that could be read");
        for name in CARRIED {
            match self.copy(db, name).await {
                // Its senders still have the parcels, so it is not worth giving up for.
                Err(StoreError::Full) => {
                    tracing::warn!("there is no room to salvage all that is carried")
                }
                copied => copied?,
            }
        }
        // Chunks that had been discarded, or whose item is lost, would never be swept.
        let sweep = "DELETE FROM carried_chunks WHERE digest NOT IN (SELECT digest FROM carried)";
        Ok(sqlx::query(sweep).execute(db).await.map(drop)?)
    }

    async fn copy(&self, db: &mut SqliteConnection, name: &str) -> Result<(), StoreError> {
        let Some(TableRows { table, mut rows }) = self.rows(name) else { return Ok(()) };
        while let Some(row) = rows.next().about(self.path)? {
            if !insert(db, table, row).await? {
                return self.run_out_of_room(&table.name);
            }
        }
        Ok(())
    }

    /// Copies the parcels' rows, oldest first. It stops when the chunks of those that it has copied
    /// would fill the room that is left.
    async fn copy_parcels(&self, db: &mut SqliteConnection, room: u64) -> Result<(), StoreError> {
        let Some(TableRows { table, mut rows }) = self.rows("parcels") else { return Ok(()) };
        let mut for_chunks = 0;
        while let Some(row) = rows.next().about(self.path)? {
            let size = table.position("size").and_then(|at| row.values.get(at)?.integer());
            let size = size.map_or(0, count).min(MAX_PARCEL_SIZE as u64);
            // The last chunk may leave most of a page unused, and the parcel's records need room too.
            let has_file = row.rowid.is_some_and(|id| self.files.contains_key(&id));
            let in_chunks = if has_file { 0 } else { size.saturating_sub(HEAD_SIZE as u64) };
            for_chunks += in_chunks * 33 / 32 + in_chunks.min(PAGE_SIZE as u64) + 512;
            let pages: u64 = sqlx::query_scalar("PRAGMA page_count").fetch_one(&mut *db).await?;
            if pages * PAGE_SIZE as u64 + for_chunks > room || !insert(db, table, row).await? {
                return self.run_out_of_room(&table.name);
            }
        }
        Ok(())
    }

    /// How many of the old database's parcels are not among the `kept` ones, if that can be told.
    fn count_lost(&self, kept: u64, adoption: &Adoption) -> Result<Option<u64>, StoreError> {
        let Adoption { files, dropped } = adoption;
        let named: HashSet<_> = self.files.values().collect();
        let unnamed = files.iter().filter(|file| !named.contains(file));
        // Such a file may never have been accepted, and must then not make up for another parcel.
        let uncounted = (unnamed.count() as u64).saturating_sub(*dropped);
        let has_names = self.roots.contains_key("parcel_files");
        let kept = if has_names { kept.saturating_sub(uncounted) } else { kept };
        let lost = self.parcels_counted()?.map(|counted| counted.saturating_sub(kept));
        Ok(lost.or(dropped.checked_sub(files.len() as u64).filter(|missing| *missing > 0)))
    }

    fn read_file_names(&self) -> Result<HashMap<i64, ParcelFile>, StoreError> {
        let names = self.read_all("parcel_files", |row| match &row.values[..] {
            [_, Value::Text(name)] => row.rowid.zip(ParcelFile::parse(name)),
            _ => None,
        });
        Ok(names?.into_iter().collect())
    }

    /// The files that were only waiting to be swept.
    fn departed_files(&self) -> Result<HashSet<ParcelFile>, StoreError> {
        let discarded = self.read_all("discarded", |row| row.rowid)?;
        Ok(discarded.iter().filter_map(|id| self.files.get(id).copied()).collect())
    }

    fn read_all<T>(&self, table: &str, read: fn(Row) -> Option<T>) -> Result<Vec<T>, StoreError> {
        let mut found = Vec::new();
        if let Some(TableRows { mut rows, .. }) = self.rows(table) {
            while let Some(row) = rows.next().about(self.path)? {
                found.extend(read(row));
            }
        }
        Ok(found)
    }

    fn run_out_of_room(&self, what: &str) -> Result<(), StoreError> {
        if self.if_no_room == IfNoRoom::GiveUp {
            return Err(StoreError::Full);
        }
        tracing::error!("there is no room to salvage all of the {what}");
        Ok(())
    }

    /// How many parcels the old database had by its running totals, if those can be read. The
    /// schema may be lost, so the table `usage` is recognised by its first rows, which look like no
    /// other's.
    fn parcels_counted(&self) -> Result<Option<u64>, StoreError> {
        let mut total = None::<u64>;
        for root in self.pages.possible_roots() {
            let mut rows = Rows::new(self.pages, root);
            while let Some(Row { rowid: None, values }) = rows.next().about(self.path)?
                && let [Value::Blob(everyone), _, Value::Integer(parcels), _, _] = &values[..]
                && everyone.is_empty()
            {
                total = Some(total.unwrap_or(0).saturating_add(count(*parcels)));
            }
            if total.is_some() {
                break;
            }
        }
        Ok(total)
    }

    fn rows(&self, name: &str) -> Option<TableRows<'_>> {
        let table = self.tables.iter().find(|table| table.name == name)?;
        Some(TableRows { table, rows: Rows::new(self.pages, *self.roots.get(name)?) })
    }
}

/// Limits the database's size, so that running out of room is an error that leaves the file sound.
async fn limit_size(db: &mut SqliteConnection, bytes: u64) -> sqlx::Result<()> {
    let pragma =
        format!("PRAGMA max_page_count = {}", (bytes / PAGE_SIZE as u64).clamp(1, 1 << 31));
    sqlx::raw_sql(AssertSqlSafe(pragma)).execute(db).await.map(drop)
}

/// Inserts a salvaged row, and returns false if there is no room. A row that does not fit the table
/// is left out. A row with too few values is from before a migration, and gets the defaults of the
/// later columns.
async fn insert(db: &mut SqliteConnection, table: &Table, row: Row) -> Result<bool, StoreError> {
    let Row { rowid, mut values } = row;
    let Some(columns) = table.columns.get(..values.len()) else { return Ok(true) };
    let mut columns: Vec<_> = columns.iter().map(String::as_str).collect();
    match (rowid, table.rowid_column.and_then(|at| values.get_mut(at))) {
        (None, _) if !table.has_rowid && !columns.is_empty() => {}
        // A rowid near the end of the range would leave none for new rows.
        (Some(rowid @ 1..0x4000_0000_0000_0000), alias) if table.has_rowid => match alias {
            Some(alias) => *alias = Value::Integer(rowid),
            // These get new rowids, since the records that the review has restored may have taken
            // theirs.
            None if RECORDS_OF_PARCELS.contains(&&*table.name) => {}
            None => {
                columns.push("rowid");
                values.push(Value::Integer(rowid));
            }
        },
        _ => return Ok(true),
    }
    let places: Vec<_> = (1..=values.len()).map(|number| format!("?{number}")).collect();
    let parcel = table.position("parcel").filter(|_| PARTS_OF_PARCELS.contains(&&*table.name));
    let condition = parcel.map_or("true".into(), |at| {
        format!("EXISTS (SELECT 1 FROM parcels WHERE id = ?{})", at + 1)
    });
    let (name, columns, places) = (&table.name, columns.join(", "), places.join(", "));
    let sql = format!("INSERT INTO {name} ({columns}) SELECT {places} WHERE {condition}");
    let query =
        values.into_iter().fold(sqlx::query(AssertSqlSafe(sql)), |query, value| match value {
            Value::Null => query.bind(None::<i64>),
            Value::Integer(number) => query.bind(number),
            Value::Real(number) => query.bind(number),
            Value::Text(text) => query.bind(text),
            Value::Blob(bytes) => query.bind(bytes),
        });
    match query.execute(db).await.err().filter(|error| !is_constraint(error)).map(Into::into) {
        None => Ok(true),
        Some(StoreError::Full) => Ok(false),
        Some(error) => Err(error),
    }
}
