//! The part of a backup that holds the accounts. It follows the gateway's database in the file, and
//! is written and read in one pass, a block at a time.
//!
//! It is a series of records, each with a one-byte kind, a four-byte big-endian length and a body.
//! A `FILE` or a `DATABASE` record begins a file, and `DATA` and `ZEROS` records continue it. The
//! last record is the `SUMMARY`, and the SHA-256 of all the records ends the backup.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use ring::digest::{Context, SHA256, SHA256_OUTPUT_LEN};
use serde::{Deserialize, Serialize};

use super::not_whole;
use crate::files;
use crate::store::StoreError;
use crate::store::error::About;
use crate::store::folder::messages::{FileName, MessagesFolder};

/// The version of this format, which the gateway's part of the backup records.
pub const VERSION: u8 = 1;

/// The most that a record may hold or stand for.
const BLOCK: usize = 64 << 10;

/// Begins a message's file. The body is its name.
const FILE: u8 = b'F';
/// Begins the accounts' database. The body is empty.
const DATABASE: u8 = b'B';
const DATA: u8 = b'D';
/// Stands for as many zeros as its length says, and has no body. A file that is still being received
/// is mostly holes.
const ZEROS: u8 = b'Z';
/// The body is a [`Summary`] in JSON.
const SUMMARY: u8 = b'S';

/// What was found when the accounts were backed up.
#[derive(Default, Serialize, Deserialize)]
pub struct Summary {
    /// Absent if the damage hid it.
    pub accounts: Option<u64>,
    /// What was damaged or is left out, in a sentence each.
    pub flaws: Vec<String>,
}

/// Which end of a copy has failed. A source that fails is left out, but a target that fails ends
/// the backup.
pub enum CopyError {
    Reading(io::Error),
    Writing(io::Error),
}

/// Gives `write` all of `source`, a block at a time.
pub fn copy_blocks(
    source: &File,
    write: &mut dyn FnMut(&[u8]) -> io::Result<()>,
) -> Result<(), CopyError> {
    let mut block = Vec::with_capacity(BLOCK);
    while source.take(BLOCK as u64).read_to_end(&mut block).map_err(CopyError::Reading)? > 0 {
        write(&block).map_err(CopyError::Writing)?;
        block.clear();
    }
    Ok(())
}

pub struct ArchiveWriter {
    backup: File,
    digest: Context,
}

impl ArchiveWriter {
    /// Starts an archive at the end of the file `backup`.
    pub fn append_to(backup: &Path) -> io::Result<Self> {
        Ok(Self {
            backup: File::options().append(true).open(backup)?,
            digest: Context::new(&SHA256),
        })
    }

    /// Adds a message's file. If it cannot be read to its end, no part of it is added.
    /// Returns its CRC-32.
    pub fn add_file(&mut self, name: FileName, source: &Path) -> Result<u32, CopyError> {
        let start = self.backup.metadata().map_err(CopyError::Writing)?.len();
        let digest = self.digest.clone();
        let added = self.add(FILE, &name.0, source);
        if let Err(CopyError::Reading(_)) = added {
            self.backup.set_len(start).map_err(CopyError::Writing)?;
            self.digest = digest;
        }
        added
    }

    pub fn add_database(&mut self, snapshot: &Path) -> io::Result<()> {
        let added = self.add(DATABASE, &[], snapshot);
        added.map(drop).map_err(|(CopyError::Reading(error) | CopyError::Writing(error))| error)
    }

    /// Ends the archive and syncs the file.
    pub fn finish(mut self, summary: &Summary) -> io::Result<()> {
        self.record(SUMMARY, &serde_json::to_vec(summary)?)?;
        self.backup.write_all(self.digest.finish().as_ref())?;
        self.backup.sync_all()?;
        // The check that follows should read the disk and not the cache. The call is only advice,
        // which some file systems refuse.
        rustix::fs::fadvise(&self.backup, 0, None, rustix::fs::Advice::DontNeed).ok();
        Ok(())
    }

    fn add(&mut self, kind: u8, name: &[u8], source: &Path) -> Result<u32, CopyError> {
        let source = File::open(source).map_err(CopyError::Reading)?;
        self.record(kind, name).map_err(CopyError::Writing)?;
        let (zeros, mut checksum) = (vec![0; BLOCK], crc32fast::Hasher::new());
        copy_blocks(&source, &mut |block| {
            checksum.update(block);
            self.record(if *block == zeros[..block.len()] { ZEROS } else { DATA }, block)
        })?;
        Ok(checksum.finalize())
    }

    fn record(&mut self, kind: u8, content: &[u8]) -> io::Result<()> {
        let length = u32::try_from(content.len()).map_err(io::Error::other)?;
        let body = if kind == ZEROS { &[] } else { content };
        let record = [&[kind][..], &length.to_be_bytes(), body].concat();
        self.digest.update(&record);
        self.backup.write_all(&record)
    }
}

/// Checks the archive that fills the rest of `backup`, whose path is `name`. Given a folder, it also
/// unpacks the archive there, and syncs each file. They can be trusted only if this succeeds.
pub fn read(
    backup: &mut File,
    name: &Path,
    into: Option<&MessagesFolder>,
) -> Result<Summary, StoreError> {
    let mut reader = Reader { backup, name, digest: Context::new(&SHA256) };
    let (mut buffer, mut unpacking) = (vec![0; BLOCK], None::<Unpacking>);
    loop {
        let mut head = [0; 5];
        reader.fill(&mut head)?;
        let [kind, length @ ..] = head;
        let body = buffer.get_mut(..u32::from_be_bytes(length) as usize);
        let body = body.ok_or_else(|| reader.damaged())?;
        if kind != ZEROS {
            reader.fill(body)?;
        }
        let next = match kind {
            DATA | ZEROS => {
                if let Some(Unpacking { file, path }) = &mut unpacking {
                    let hole = SeekFrom::Current(u32::from_be_bytes(length).into());
                    if kind == DATA { file.write_all(body) } else { file.seek(hole).map(drop) }
                        .about(path)?;
                }
                continue;
            }
            FILE => {
                let name = FileName((&*body).try_into().map_err(|_| reader.damaged())?);
                into.map(|folder| folder.file(name))
            }
            DATABASE => into.map(MessagesFolder::database),
            SUMMARY => None,
            _ => return Err(reader.damaged()),
        };
        unpacking.take().map_or(Ok(()), Unpacking::finish)?;
        if kind == SUMMARY {
            reader.check_end()?;
            return serde_json::from_slice(body).map_err(|_| reader.damaged());
        }
        if let Some(path) = next {
            unpacking = match files::create(&path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(reader.damaged())?,
                created => Some(Unpacking { file: created.about(&path)?, path }),
            };
        }
    }
}

struct Reader<'a> {
    backup: &'a mut File,
    name: &'a Path,
    digest: Context,
}

impl Reader<'_> {
    fn fill(&mut self, buffer: &mut [u8]) -> Result<(), StoreError> {
        match self.backup.read_exact(buffer) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Err(not_whole(self.name, "its end is missing"))
            }
            read => read.about(self.name).map(|()| self.digest.update(buffer)),
        }
    }

    fn check_end(&mut self) -> Result<(), StoreError> {
        let (expected, mut found) = (self.digest.clone().finish(), [0; SHA256_OUTPUT_LEN]);
        self.fill(&mut found)?;
        if found == expected.as_ref() { Ok(()) } else { Err(self.damaged()) }
    }

    fn damaged(&self) -> StoreError {
        not_whole(self.name, "its accounts or their files have been damaged since it was made")
    }
}

/// The file that is being unpacked.
struct Unpacking {
    file: File,
    path: PathBuf,
}

impl Unpacking {
    fn finish(self) -> Result<(), StoreError> {
        let Self { mut file, path } = self;
        // A hole at the end has only been skipped, so the file is not yet that long.
        let length = file.stream_position().about(&path)?;
        file.set_len(length).and_then(|()| file.sync_all()).about(&path)
    }
}
