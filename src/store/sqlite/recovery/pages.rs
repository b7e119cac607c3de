//! The pages of a SQLite file, with what its log has committed on top of them.
//!
//! The salvage reads the file by itself because SQLite hides a read error behind "malformed". Here
//! every such error stays one. The format is described at <https://sqlite.org/fileformat2.html>.

use std::fs::File;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::Path;

use super::btree::looks_like_tree_page;
use super::log::WriteAheadLog;
use super::raw::{fill, known_page_size, number_at, short_at};
use crate::store::sqlite::database::{EARLIER_PAGE_SIZE, PAGE_SIZE};

/// The pages before this hold the schema, the pointer map, and the list of migrations. With small
/// pages, a disk that loses the header loses all of those with it.
const FIRST_NEEDED_ROOT: u32 = 4;
/// No root comes after this page. It matters only if the pointer map is lost.
const LAST_POSSIBLE_ROOT: u32 = 200;
/// How much of the start of a file is searched for roots, to tell the size of its pages.
const ROOTS_AREA: usize = 96 << 10;
/// This and the next are the types of entry in the pointer map that a salvage uses.
const ROOT_PAGE: u8 = 1;
const CHILD_PAGE: u8 = 5;

pub type Page = Vec<u8>;

/// A database file and its log, opened for reading page by page.
pub struct Pages {
    file: File,
    log: Option<WriteAheadLog>,
    /// How many bytes each page has.
    pub size: usize,
    pub count: u32,
    /// The pages that the pointer map calls roots of trees, in order.
    roots: Vec<u32>,
    /// The pairs of a parent page and a child that the pointer map gives, sorted.
    families: Vec<(u32, u32)>,
}

impl Pages {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let log = WriteAheadLog::open(path)?;
        let size = find_page_size(&file)?.or(log.as_ref().map(|log| log.page_size));
        let size = size.unwrap_or(EARLIER_PAGE_SIZE);
        let log = log.filter(|log| log.page_size == size);
        let count = u32::try_from(file.metadata()?.len() / size as u64).unwrap_or(u32::MAX);
        let count = log.as_ref().and_then(|log| log.page_count).unwrap_or(count);
        let mut pages = Self { file, log, size, count, roots: Vec::new(), families: Vec::new() };
        pages.read_pointer_map()?;
        Ok(pages)
    }

    /// Reads the latest version of a page, or gives nothing if the file has no such page.
    pub fn get(&self, number: u32) -> io::Result<Option<Page>> {
        let mut page = vec![0; self.size];
        let is_whole = match (&self.log, self.log.as_ref().and_then(|log| log.pages.get(&number))) {
            _ if !(1..=self.count).contains(&number) => false,
            (Some(log), Some(offset)) => fill(&log.file, &mut page, *offset)?,
            _ => fill(&self.file, &mut page, u64::from(number - 1) * self.size as u64)?,
        };
        Ok(is_whole.then_some(page))
    }

    /// The pages among which the roots of the tables are. With auto-vacuum, they all come first.
    pub fn possible_roots(&self) -> RangeInclusive<u32> {
        FIRST_NEEDED_ROOT..=self.roots.last().copied().unwrap_or(LAST_POSSIBLE_ROOT)
    }

    /// Lists the children of `parent` by the pointer map, which knows them even if that page is
    /// lost.
    pub fn children_of(&self, parent: u32) -> impl DoubleEndedIterator<Item = u32> {
        let start = self.families.partition_point(|(of, _)| *of < parent);
        let end = self.families.partition_point(|(of, _)| *of <= parent);
        self.families[start..end].iter().map(|(_, child)| *child)
    }

    fn read_pointer_map(&mut self) -> io::Result<()> {
        // Each page of the map describes the pages up to the next, in five octets for each.
        for number in (2..=self.count).step_by(self.size / 5 + 1) {
            // SQLite never uses the page that begins at 1 GiB, where it takes its locks.
            let number = number + u32::from((number as usize - 1) == (1 << 30) / self.size);
            let Some(map) = self.get(number)? else { continue };
            for (entry, page) in map.chunks_exact(5).zip(number + 1..=self.count) {
                match (entry[0], number_at(entry, 1)) {
                    (ROOT_PAGE, Some(0)) => self.roots.push(page),
                    (CHILD_PAGE, Some(parent)) => self.families.push((parent, page)),
                    _ => {}
                }
            }
        }
        self.families.sort_unstable();
        Ok(())
    }
}

/// Finds the size of the file's pages from its header, or else from where the roots of its trees begin.
fn find_page_size(file: &File) -> io::Result<Option<usize>> {
    let mut start = Vec::new();
    file.take(ROOTS_AREA as u64).read_to_end(&mut start)?;
    let stated = short_at(&start, 16).filter(|_| start.starts_with(b"SQLite format 3\0"));
    let are_trees = |size: usize, offset: usize| {
        let pages = start.chunks_exact(EARLIER_PAGE_SIZE).map(|block| &block[offset..][..size]);
        pages.filter(|page| looks_like_tree_page(page)).count() > 1
    };
    Ok(match stated.and_then(known_page_size) {
        None if are_trees(PAGE_SIZE, PAGE_SIZE) => Some(PAGE_SIZE),
        None if are_trees(EARLIER_PAGE_SIZE, 0) => Some(EARLIER_PAGE_SIZE),
        stated => stated,
    })
}
