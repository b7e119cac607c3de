//! The files that hold messages' content, encrypted chunk by chunk.
//!
//! Everything here blocks, so callers run it on another thread. A file's name is random, and says
//! nothing of its message.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crc32fast::Hasher;
use ring::digest::{Context, SHA256};

use super::vault::MessageKey;
use super::wire::{CHUNK_SIZE, Layout, SEALED_CHUNK_SIZE};
use crate::files;
use crate::store::{About, StoreError, overwrite, remove_durably, sync_parent};

pub struct Digests {
    /// Of the content, for its recipient.
    pub sha256: Vec<u8>,
    /// The CRC-32 of the file, by which a backup finds damage without the key.
    pub checksum: u32,
}

impl Digests {
    pub fn of_nothing() -> Self {
        Self { sha256: Context::new(&SHA256).finish().as_ref().into(), checksum: 0 }
    }
}

/// Encrypts new content into a file. Unless [`Self::finish`] succeeds, the file is removed.
pub struct ContentWriter {
    path: PathBuf,
    file: File,
    key: MessageKey,
    digest: Context,
    checksum: Hasher,
    /// The start of the next chunk.
    chunk: Vec<u8>,
    chunks_written: u64,
    is_finished: bool,
}

impl ContentWriter {
    pub fn create(path: PathBuf, key: MessageKey) -> Result<Self, StoreError> {
        Ok(Self {
            file: files::create(&path).about(&path)?,
            path,
            key,
            digest: Context::new(&SHA256),
            checksum: Hasher::new(),
            chunk: Vec::with_capacity(SEALED_CHUNK_SIZE),
            chunks_written: 0,
            is_finished: false,
        })
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> Result<(), StoreError> {
        self.digest.update(bytes);
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(CHUNK_SIZE - self.chunk.len()));
            self.chunk.extend(now);
            if self.chunk.len() == CHUNK_SIZE {
                self.write_chunk()?;
            }
            bytes = later;
        }
        Ok(())
    }

    fn write_chunk(&mut self) -> Result<(), StoreError> {
        self.key.seal_chunk(self.chunks_written, &mut self.chunk);
        self.file.write_all(&self.chunk).about(&self.path)?;
        self.checksum.update(&self.chunk);
        self.chunk.clear();
        self.chunks_written += 1;
        Ok(())
    }

    /// Puts the file on disk.
    pub fn finish(mut self) -> Result<Digests, StoreError> {
        if !self.chunk.is_empty() {
            self.write_chunk()?;
        }
        self.file.sync_all().and_then(|()| sync_parent(&self.path)).about(&self.path)?;
        self.is_finished = true;
        let sha256 = self.digest.clone().finish().as_ref().into();
        Ok(Digests { sha256, checksum: self.checksum.clone().finalize() })
    }
}

impl Drop for ContentWriter {
    fn drop(&mut self) {
        if !self.is_finished {
            // Its key was never stored, so there is nothing to overwrite. If this fails, the file
            // is erased at the next start.
            fs::remove_file(&self.path).ok();
        }
    }
}

/// Puts one piece of an incoming message on disk, in its place in the file.
pub fn write_piece(path: &Path, offset: u64, chunks: &[u8]) -> Result<(), StoreError> {
    let write = || {
        let file = match files::optional(File::options().write(true).open(path))? {
            Some(file) => file,
            None => files::create(path)?,
        };
        file.write_all_at(chunks, offset)?;
        file.sync_all()?;
        sync_parent(path)
    };
    write().about(path)
}

pub struct ContentReader {
    path: PathBuf,
    file: File,
    layout: Layout,
}

/// What a check of the whole content has found.
pub enum Integrity {
    Whole {
        checksum: u32,
    },
    /// These pieces have changed on our disk since they came.
    PiecesLost(Vec<u32>),
    /// Every piece is as it came, but together they are not what the sender described.
    NotAsDescribed,
}

impl ContentReader {
    /// Gives nothing if the file is missing.
    pub fn open(path: PathBuf, layout: Layout) -> Result<Option<Self>, StoreError> {
        let file = files::optional(File::open(&path)).about(&path)?;
        Ok(file.map(|file| Self { path, file, layout }))
    }

    /// Reads chunks without decrypting them. It gives nothing if the file ends too soon.
    pub fn sealed_chunks(&self, chunks: Range<u64>) -> Result<Option<Vec<u8>>, StoreError> {
        let place = self.layout.place_of(chunks);
        let mut bytes = vec![0; usize::try_from(place.end - place.start).unwrap_or_default()];
        match self.file.read_exact_at(&mut bytes, place.start) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
            read => read.about(&self.path).map(|()| Some(bytes)),
        }
    }

    /// Reads and decrypts one chunk. It gives nothing if the chunk is damaged.
    pub fn chunk(&self, key: &MessageKey, index: u64) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.sealed_chunks(index..index + 1)?.and_then(|chunk| key.open_chunk(index, chunk)))
    }

    /// Reads all of the content into memory, with `spare` more octets of capacity.
    pub fn whole(&self, key: &MessageKey, spare: usize) -> Result<Option<Vec<u8>>, StoreError> {
        let size = usize::try_from(self.layout.size).unwrap_or_default();
        let mut content = Vec::with_capacity(size + spare);
        for index in 0..self.layout.chunks() {
            let Some(chunk) = self.chunk(key, index)? else { return Ok(None) };
            content.extend(chunk);
        }
        Ok(Some(content))
    }

    pub fn check(&self, key: &MessageKey, sha256: &[u8]) -> Result<Integrity, StoreError> {
        let (mut digest, mut lost) = (Context::new(&SHA256), Vec::new());
        let mut checksum = Hasher::new();
        for piece in 0..self.layout.pieces() {
            for index in self.layout.chunks_of(piece) {
                let sealed = self.sealed_chunks(index..index + 1)?.unwrap_or_default();
                checksum.update(&sealed);
                let Some(chunk) = key.open_chunk(index, sealed) else {
                    lost.push(piece);
                    break;
                };
                digest.update(&chunk);
            }
        }
        Ok(if !lost.is_empty() {
            Integrity::PiecesLost(lost)
        } else if digest.finish().as_ref() == sha256 {
            Integrity::Whole { checksum: checksum.finalize() }
        } else {
            Integrity::NotAsDescribed
        })
    }
}

/// Overwrites a file and removes it. Its key has been overwritten already, so it is removed even if
/// the overwriting fails, as it does on a full disk whose file system copies on write.
pub fn erase(path: &Path) -> Result<(), StoreError> {
    overwrite(path).ok();
    remove_durably(path)
}
