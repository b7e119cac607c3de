//! The pages of a SQLite file, with what its log has committed on top of them.
//!
//! The salvage reads the file by itself because SQLite hides a read error behind "malformed". Here
//! every such error stays one. The format is described at <https://sqlite.org/fileformat2.html>.

use std::fs::File;
use std::io;
use std::path::Path;

use super::log::WriteAheadLog;
use super::raw::{PAGE_SIZE, fill, number_at};

/// The distance between two pages of the pointer map. Each describes the 819 pages after it, in
/// five octets for each.
const POINTER_MAP_SPAN: usize = PAGE_SIZE / 5 + 1;
/// This and the next are the types of entry in the pointer map that a salvage uses.
const ROOT_PAGE: u8 = 1;
const CHILD_PAGE: u8 = 5;

pub type Page = Box<[u8; PAGE_SIZE]>;

/// A database file and its log, opened for reading page by page.
pub struct Pages {
    file: File,
    log: Option<WriteAheadLog>,
    pub count: u32,
    /// The pages that the pointer map calls roots of trees, in order.
    pub roots: Vec<u32>,
    /// The pairs of a parent page and a child that the pointer map gives, sorted.
    families: Vec<(u32, u32)>,
}

impl Pages {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let count = u32::try_from(file.metadata()?.len() / PAGE_SIZE as u64).unwrap_or(u32::MAX);
        let log = WriteAheadLog::open(path)?;
        let count = log.as_ref().and_then(|log| log.page_count).unwrap_or(count);
        let mut pages = Self { file, log, count, roots: Vec::new(), families: Vec::new() };
        pages.read_pointer_map()?;
        Ok(pages)
    }

    /// Reads the latest version of a page, or gives nothing if the file has no such page.
    pub fn get(&self, number: u32) -> io::Result<Option<Page>> {
        let mut page = Box::new([0; PAGE_SIZE]);
        let is_whole = match (&self.log, self.log.as_ref().and_then(|log| log.pages.get(&number))) {
            _ if !(1..=self.count).contains(&number) => false,
            (Some(log), Some(offset)) => fill(&log.file, &mut *page, *offset)?,
            _ => fill(&self.file, &mut *page, u64::from(number - 1) * PAGE_SIZE as u64)?,
        };
        Ok(is_whole.then_some(page))
    }

    /// Lists the children of `parent` by the pointer map, which knows them even if that page is
    /// lost.
    pub fn children_of(&self, parent: u32) -> impl DoubleEndedIterator<Item = u32> {
        let start = self.families.partition_point(|(of, _)| *of < parent);
        let end = self.families.partition_point(|(of, _)| *of <= parent);
        self.families[start..end].iter().map(|(_, child)| *child)
    }

    fn read_pointer_map(&mut self) -> io::Result<()> {
        for number in (2..=self.count).step_by(POINTER_MAP_SPAN) {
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
