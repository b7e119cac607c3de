//! Reading SQLite's write-ahead log without SQLite.
//!
//! SQLite takes the first frame that fails its checksum for the end of the log, as after a power
//! cut, and silently drops every commit behind it. But each commit is synced before the next is
//! begun, so a power cut can spoil only the last. A fault before that one is damage.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::Path;

use super::raw::{fill, known_page_size, number_at};
use crate::files;
use crate::store::StoreError;
use crate::store::error::About;
use crate::store::folder::durable::with_suffix;
use crate::store::sqlite::database::{EARLIER_PAGE_SIZE, PAGE_SIZE};

const HEADER_LEN: usize = 32;
const FRAME_HEADER_LEN: usize = 24;

/// A log file, with an index of what it has committed.
pub struct WriteAheadLog {
    pub file: File,
    pub page_size: usize,
    /// The offset in the log of the latest committed version of each page, by the page's number.
    pub pages: HashMap<u32, u64>,
    /// How many pages the database has as of the last commit.
    pub page_count: Option<u32>,
    /// The offset of the first fault, if a power cut cannot explain it.
    damage: Option<u64>,
}

/// Whether the log has a fault that no power cut explains. Call it before SQLite opens the
/// database, since SQLite destroys what it takes for a torn end.
pub fn is_log_damaged(database: &Path) -> Result<bool, StoreError> {
    let look = || Ok(WriteAheadLog::open(database)?.and_then(|log| log.damage));
    // A log that another process is writing may seem damaged, but not twice in the same place.
    let first = look().about(database)?;
    Ok(first.is_some() && look().about(database)? == first)
}

impl WriteAheadLog {
    /// Indexes the log of `database`, if it has one. From a damaged log it takes every commit that
    /// can be read, and from any other only those that SQLite would.
    pub fn open(database: &Path) -> io::Result<Option<Self>> {
        let Some(file) = files::optional(File::open(with_suffix(database, "-wal")))? else {
            return Ok(None);
        };
        let mut header = [0; HEADER_LEN];
        if !fill(&file, &mut header, 0)? {
            return Ok(None);
        }
        let page_size = find_frame_page_size(&file, &header)?;
        let mut previous = pair_at(&header, 24);
        let fitting = [u32::from_le_bytes as WordDecoder, u32::from_be_bytes]
            .into_iter()
            .find(|word| checksum([0, 0], &header[..24], *word) == previous);
        let word = fitting.unwrap_or(u32::from_ne_bytes);
        // The salt tells this log's frames from those left over from earlier ones.
        let mut salt = fitting.map(|_| pair_at(&header, 16));
        let mut first_fault = fitting.is_none().then_some(0);

        let (mut frames, mut commits) = (Vec::new(), Vec::new());
        let (mut follows_commit, mut damage) = (false, None);
        let (mut frame, mut offset) = (vec![0; FRAME_HEADER_LEN + page_size], HEADER_LEN as u64);
        while fill(&file, &mut frame, offset)? {
            let [[page, page_count], own_salt, sums] = [0, 8, 16].map(|at| pair_at(&frame, at));
            let is_ours = *salt.get_or_insert(own_salt) == own_salt;
            let content = &frame[FRAME_HEADER_LEN..];
            let is_valid =
                is_ours && checksum(checksum(previous, &frame[..8], word), content, word) == sums;
            if is_ours {
                frames.push((page, offset + FRAME_HEADER_LEN as u64));
            }
            if !is_valid {
                first_fault.get_or_insert(offset);
            } else if follows_commit {
                damage = first_fault;
            }
            follows_commit = is_valid && page_count > 0;
            if follows_commit {
                commits.push(Commit { frames: frames.len(), page_count, first_fault });
            }
            (previous, offset) = (sums, offset + frame.len() as u64);
        }
        let last = commits.iter().rfind(|commit| damage.is_some() || commit.first_fault.is_none());
        frames.truncate(last.map_or(0, |commit| commit.frames));
        let page_count = last.map(|commit| commit.page_count);
        Ok(Some(Self { file, page_size, pages: frames.into_iter().collect(), page_count, damage }))
    }
}

/// Reads the size of the log's pages from its header. If that is damaged, the size is the one at which
/// the second frame has the salt of the first.
fn find_frame_page_size(file: &File, header: &[u8]) -> io::Result<usize> {
    if let Some(stated) = number_at(header, 8).and_then(|size| known_page_size(size as usize)) {
        return Ok(stated);
    }
    let mut frames = [0; 2 * FRAME_HEADER_LEN + PAGE_SIZE];
    let is_small = fill(file, &mut frames, HEADER_LEN as u64)?
        && pair_at(&frames, 8) == pair_at(&frames, FRAME_HEADER_LEN + PAGE_SIZE + 8);
    Ok(if is_small { PAGE_SIZE } else { EARLIER_PAGE_SIZE })
}

struct Commit {
    /// How many frames the log has, up to and including the commit's own.
    frames: usize,
    page_count: u32,
    first_fault: Option<u64>,
}

/// Decodes one word for a checksum. Words are in the byte order of the machine that began the log.
type WordDecoder = fn([u8; 4]) -> u32;

fn pair_at(bytes: &[u8], position: usize) -> [u32; 2] {
    [position, position + 4].map(|at| number_at(bytes, at).unwrap_or(0))
}

fn checksum(start: [u32; 2], bytes: &[u8], word: WordDecoder) -> [u32; 2] {
    bytes.as_chunks().0.chunks_exact(2).fold(start, |[first, second], pair| {
        let first = first.wrapping_add(word(pair[0])).wrapping_add(second);
        [first, second.wrapping_add(word(pair[1])).wrapping_add(first)]
    })
}
