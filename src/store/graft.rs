//! Lending a first page to a database that has lost the list of its tables.
//!
//! With auto-vacuum, tables start on the same pages in every database of a version. The rest of
//! the list may be anywhere, so the one that is lent is cut down to fit in the first page.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use sqlx::{ConnectOptions, Connection, SqliteConnection};

use super::error::About;
use super::folder::with_suffix;
use super::{StoreError, database};

pub(super) const PAGE_SIZE: usize = 4096;
const HEADER_LEN: usize = 100;
const PAGE_COUNT: std::ops::Range<usize> = 28..32;

/// `fresh` is an empty database, at `path`.
pub(super) async fn first_page(
    fresh: &mut SqliteConnection,
    path: &Path,
) -> Result<Vec<u8>, StoreError> {
    let entries: Vec<(String, String, String, i64, String)> = sqlx::query_as(
        "SELECT type, name, name, rootpage, format('CREATE TABLE %s(%s)', name, (
                 SELECT group_concat(name || iif(pk AND type = 'INTEGER', ' INTEGER PRIMARY KEY', ''))
                 FROM pragma_table_info(listed.name)))
             FROM sqlite_schema AS listed
             WHERE type = 'table' AND name NOT IN ('usage', 'sqlite_sequence')
         UNION ALL SELECT type, 'by_parcel', tbl_name, rootpage,
                 'CREATE INDEX by_parcel ON chunks(parcel, start)'
             FROM sqlite_schema WHERE type = 'index' AND tbl_name = 'chunks'",
    )
    .fetch_all(fresh)
    .await?;

    let scratch = with_suffix(path, ".graft");
    database::remove(&scratch)?;
    let options = database::options(&scratch).create_if_missing(true);
    let options = options.pragma("journal_mode", "OFF").pragma("writable_schema", "ON");
    let mut db = options.connect().await?;
    for (kind, name, table, root, sql) in entries {
        let insert = sqlx::query("INSERT INTO sqlite_schema VALUES (?, ?, ?, ?, ?)");
        insert.bind(kind).bind(name).bind(table).bind(root).bind(sql).execute(&mut db).await?;
    }
    db.close().await?;
    let mut page = fs::read(&scratch).about(&scratch)?;
    database::remove(&scratch)?;
    if page.len() != PAGE_SIZE {
        return Err(StoreError::file(&scratch, "the list of tables does not take one page"));
    }
    File::open(path).and_then(|file| file.read_exact_at(&mut page[..HEADER_LEN], 0)).about(path)?;
    // Zero tells SQLite to go by the size of the file.
    page[PAGE_COUNT].fill(0);
    Ok(page)
}

/// Returns the page that was there. It is done in place, since there may be no room for a copy.
pub(super) fn swap_first_page(path: &Path, page: &[u8]) -> Result<Vec<u8>, StoreError> {
    let file = File::options().read(true).write(true).open(path).about(path)?;
    let mut original = vec![0; PAGE_SIZE];
    let length = file.read_at(&mut original, 0).about(path)?;
    original.truncate(length);
    file.write_all_at(page, 0).about(path).map(|()| original)
}
