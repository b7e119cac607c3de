//! Which tables there are, and where each starts in a damaged file. They are listed from the new
//! database's schema, so a table that a migration adds is salvaged with no change here.

use std::collections::HashMap;
use std::io;

use sqlx::SqliteConnection;

use super::btree::{Rows, is_table_page};
use super::pages::Pages;
use super::record::Value;

pub struct Table {
    pub name: String,
    /// The columns' names, in the order in which a row stores their values.
    pub columns: Vec<String>,
    pub has_rowid: bool,
    /// The column that is another name for the rowid, and is stored as NULL.
    pub rowid_column: Option<usize>,
}

impl Table {
    /// Lists the tables of a sound database, in the order of their creation.
    pub async fn all_in(db: &mut SqliteConnection) -> sqlx::Result<Vec<Self>> {
        let select = "SELECT name, NOT wr FROM sqlite_schema JOIN pragma_table_list USING (name)
            WHERE sqlite_schema.type = 'table' ORDER BY rootpage";
        let mut tables = Vec::new();
        for (name, has_rowid) in
            sqlx::query_as::<_, (String, bool)>(select).fetch_all(&mut *db).await?
        {
            // Without a rowid, the columns of the primary key are stored first.
            let select = "SELECT name, ?2 AND type = 'INTEGER' AND pk = 1 AND max(pk) OVER () = 1
                FROM pragma_table_info(?1) ORDER BY ?2 OR pk = 0, pk * NOT ?2, cid";
            let columns = sqlx::query_as(select).bind(&name).bind(has_rowid);
            let columns: Vec<(String, bool)> = columns.fetch_all(&mut *db).await?;
            let rowid_column = columns.iter().position(|(_, is_rowid)| *is_rowid);
            let columns = columns.into_iter().map(|(name, _)| name).collect();
            tables.push(Self { name, columns, has_rowid, rowid_column });
        }
        Ok(tables)
    }

    pub fn position(&self, column: &str) -> Option<usize> {
        self.columns.iter().position(|name| name == column)
    }
}

/// The root page of each table that the file has, by its own schema as far as that can be read.
pub fn find_roots(pages: &Pages, tables: &[Table]) -> io::Result<HashMap<String, u32>> {
    let (mut roots, mut schema) = (HashMap::new(), Rows::new(pages, 1));
    while let Some(row) = schema.next()? {
        if let [_, Value::Text(name), _, Value::Integer(root), _] = &row.values[..]
            && tables.iter().any(|table| table.name == *name)
        {
            roots.extend(u32::try_from(*root).map(|root| (name.clone(), root)));
        }
    }
    for TableRoot { name, root } in roots_by_order(pages, tables)? {
        if !roots.values().any(|taken| *taken == root) {
            roots.entry(name).or_insert(root);
        }
    }
    Ok(roots)
}

/// The page at which a table's tree starts.
struct TableRoot {
    name: String,
    root: u32,
}

/// Finds the root pages without the schema, for when that is lost. With auto-vacuum, all roots are at the start of the file, and those
/// of the tables are in the order of their creation. That holds in every version and in a backup,
/// for as long as no migration drops a table.
fn roots_by_order(pages: &Pages, tables: &[Table]) -> io::Result<Vec<TableRoot>> {
    // The first table, which lists the migrations, comes before the possible roots.
    let tables = tables.iter().filter(|table| table.has_rowid).skip(1);
    let mut names = tables.map(|table| table.name.clone());
    let mut roots = Vec::new();
    for number in pages.possible_roots() {
        if pages.get(number)?.is_some_and(|page| is_table_page(&page)) {
            let Some(name) = names.next() else { break };
            roots.push(TableRoot { name, root: number });
        }
    }
    Ok(roots)
}
