//! Walking through the rows of one table's B-tree in an SQLite file, skipping whatever is damaged.

use std::io;

use super::pages::{Page, Pages};
use super::raw::{number_at, short_at};
use super::record::{self, Value, take_varint};

/// This and the next three are the kinds of page, as the first byte of a page's header gives them.
const INDEX_INTERIOR: u8 = 2;
const TABLE_INTERIOR: u8 = 5;
const INDEX_LEAF: u8 = 10;
const TABLE_LEAF: u8 = 13;
/// The first page begins with the file's own header.
const FILE_HEADER_LEN: usize = 100;
/// No row of ours comes near this, so a larger one has a damaged length.
const MAX_RECORD_LEN: usize = 1 << 20;

pub struct Row {
    /// Absent in a table that is declared `WITHOUT ROWID`.
    pub rowid: Option<i64>,
    pub values: Vec<Value>,
}

/// A walk through one tree. The rows come in order, except for those below a page that is lost.
pub struct Rows<'a> {
    pages: &'a Pages,
    /// The stack of pages that are still to be visited.
    pending: Vec<u32>,
    /// Which pages have been visited, by number, since damage can make a tree lead in a circle.
    is_visited: Vec<bool>,
    /// The current page, and the offsets of its unread cells in reverse order.
    current: Option<(TreePage, Vec<usize>)>,
}

struct TreePage {
    page: Page,
    kind: u8,
}

impl<'a> Rows<'a> {
    pub fn new(pages: &'a Pages, root: u32) -> Self {
        let is_visited = vec![false; pages.count as usize + 1];
        Self { pages, pending: vec![root], is_visited, current: None }
    }

    /// Reads the next row. Damaged rows are skipped, so an error always means that the disk has
    /// failed.
    pub fn next(&mut self) -> io::Result<Option<Row>> {
        loop {
            if let Some((node, cells)) = &mut self.current {
                while let Some(cell) = cells.pop() {
                    if let Some(row) = node.row(cell, self.pages)? {
                        return Ok(Some(row));
                    }
                }
            }
            let Some(number) = self.pending.pop() else { return Ok(None) };
            let is_visited = self.is_visited.get_mut(number as usize);
            if is_visited.is_some_and(|is_visited| !std::mem::replace(is_visited, true)) {
                self.enter(number)?;
            }
        }
    }

    /// Makes a page the current one, and adds its children to the pages to visit.
    fn enter(&mut self, number: u32) -> io::Result<()> {
        // The pointer map's children are visited after those that the page itself names, and mostly
        // repeat them.
        self.pending.extend(self.pages.children_of(number).rev());
        let Some(page) = self.pages.get(number)? else { return Ok(()) };
        let header = &page[if number == 1 { FILE_HEADER_LEN } else { 0 }..];
        let (kind, count) = (header[0], u16::from_be_bytes([header[3], header[4]]));
        let is_interior = [INDEX_INTERIOR, TABLE_INTERIOR].contains(&kind);
        if !is_interior && ![INDEX_LEAF, TABLE_LEAF].contains(&kind) {
            return Ok(());
        }
        let pointers = header[if is_interior { 12 } else { 8 }..].as_chunks().0.iter();
        let cells = pointers.take(count.into()).rev().map(|at| u16::from_be_bytes(*at).into());
        let cells: Vec<usize> = cells.collect();
        if is_interior {
            self.pending.extend(number_at(header, 8));
            self.pending.extend(cells.iter().filter_map(|cell| number_at(&page, *cell)));
        }
        self.current = (kind != TABLE_INTERIOR).then_some((TreePage { page, kind }, cells));
        Ok(())
    }
}

impl TreePage {
    fn row(&self, cell: usize, pages: &Pages) -> io::Result<Option<Row>> {
        let Some(Cell { rowid, length, local, mut overflow }) = self.cell(cell) else {
            return Ok(None);
        };
        let mut record = local.to_vec();
        while record.len() < length {
            let Some(page) = pages.get(overflow)? else { return Ok(None) };
            record.extend(&page[4..][..(pages.size - 4).min(length - record.len())]);
            overflow = number_at(&page, 0).unwrap_or(0);
        }
        Ok(record::decode(&record).map(|values| Row { rowid, values }))
    }

    fn cell(&self, position: usize) -> Option<Cell<'_>> {
        let child_len = if self.kind == INDEX_INTERIOR { 4 } else { 0 };
        let mut rest = self.page.get(position + child_len..)?;
        let length = usize::try_from(take_varint(&mut rest)?).ok()?;
        // How much of a record may stay in its cell. The rest goes to a chain of overflow pages.
        let size = self.page.len();
        let min_local = (size - 12) * 32 / 255 - 23;
        let (rowid, max_local) = match self.kind {
            TABLE_LEAF => (Some(take_varint(&mut rest)?.cast_signed()), size - 35),
            _ => (None, (size - 12) * 64 / 255 - 23),
        };
        if length <= max_local {
            return Some(Cell { rowid, length, local: rest.get(..length)?, overflow: 0 });
        }
        let filling = min_local + (length - min_local) % (size - 4);
        let local = rest.get(..if filling <= max_local { filling } else { min_local })?;
        let overflow = number_at(rest, local.len())?;
        (length <= MAX_RECORD_LEN).then_some(Cell { rowid, length, local, overflow })
    }
}

/// The part of a row that is stored in a tree's page.
struct Cell<'a> {
    rowid: Option<i64>,
    /// The length of the whole record, including what is on overflow pages.
    length: usize,
    local: &'a [u8],
    /// The number of the first overflow page, or zero.
    overflow: u32,
}

/// Whether the page belongs to a table with rowids, and not to an index.
pub fn is_table_page(page: &Page) -> bool {
    [TABLE_INTERIOR, TABLE_LEAF].contains(&page[0])
}

/// Whether these bytes begin with the header that a page of a tree has, if it is of their length.
pub fn looks_like_tree_page(page: &[u8]) -> bool {
    let [first_gap, cells, content_start] = [1, 3, 5].map(|at| short_at(page, at).unwrap_or(0));
    [INDEX_INTERIOR, TABLE_INTERIOR, INDEX_LEAF, TABLE_LEAF].contains(&page[0])
        && first_gap < page.len()
        && (8 + 2 * cells..=page.len()).contains(&content_start)
}
