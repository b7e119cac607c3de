//! The folder `parcels`, in which each large parcel is a file of its own.
//!
//! A file holds the whole parcel as it came, and never changes. Its name says which queue it is in
//! and whose it is, so it can be queued again even if the database is lost.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::durable::{create_private_folder, sync_parent};
use crate::files;
use crate::memory::{Held, SPOOL_PREFIX, SpoolFile};
use crate::pki::NodeId;
use crate::secret::random_bytes;
use crate::store::Queue;

/// The name of a parcel's file. A name from the database is used only after it has been parsed as
/// this, so it cannot lead out of the folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ParcelFile {
    pub queue: Queue,
    pub owner: NodeId,
    random: [u8; 8],
}

impl ParcelFile {
    pub fn new(queue: Queue, owner: NodeId) -> Self {
        Self { queue, owner, random: random_bytes() }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (queue, rest) = text.split_once('-')?;
        let (owner, digits) = rest.split_once('-')?;
        let queue = if queue == "in" { Queue::Local } else { Queue::Outbound };
        let mut random = [0; 8];
        hex::decode_to_slice(digits, &mut random).ok()?;
        let name = Self { queue, owner: owner.parse().ok()?, random };
        (name.to_string() == text).then_some(name)
    }
}

impl Display for ParcelFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let queue = if self.queue == Queue::Local { "in" } else { "out" };
        write!(f, "{queue}-{}-{}", self.owner, hex::encode(self.random))
    }
}

/// The folder, which is made when the first file needs it. Every method here waits for the disk.
#[derive(Clone)]
pub struct ParcelsFolder {
    data_dir: PathBuf,
}

impl ParcelsFolder {
    pub fn within(data_dir: &Path) -> Self {
        Self { data_dir: data_dir.into() }
    }

    pub fn path(&self) -> PathBuf {
        self.data_dir.join("parcels")
    }

    pub fn file(&self, name: ParcelFile) -> PathBuf {
        self.path().join(name.to_string())
    }

    /// Lists the files with their sizes. One whose size cannot be read does not hide the others.
    pub fn sizes(&self) -> io::Result<HashMap<ParcelFile, io::Result<u64>>> {
        let with_size = |name| (name, files::size(&self.file(name)));
        Ok(self.list()?.into_iter().map(with_size).collect())
    }

    /// Puts a parcel on disk under `name`. One that is in a spool file is not written again.
    pub fn keep(&self, bytes: &Held, name: ParcelFile) -> io::Result<()> {
        match bytes {
            Held::InFile(spool) => self.move_in(spool, name),
            Held::InMemory(bytes) => {
                let mut spool = SpoolFile::create(&self.data_dir, ())?;
                spool.append(bytes)?;
                self.move_in(&spool, name)
            }
        }
    }

    fn move_in(&self, spool: &SpoolFile, name: ParcelFile) -> io::Result<()> {
        spool.sync()?;
        create_private_folder(&self.path())?;
        fs::rename(spool.path(), self.file(name))?;
        sync_parent(&self.file(name))?;
        // Without a journal, the old name could come back, and its removal would free the parcel's blocks.
        sync_parent(spool.path())
    }

    /// Reads up to `length` bytes from `start`. It gives nothing if there is no such file.
    pub fn read(
        &self,
        name: ParcelFile,
        start: usize,
        length: usize,
    ) -> io::Result<Option<Vec<u8>>> {
        let Some(mut file) = files::optional(File::open(self.file(name)))? else { return Ok(None) };
        let mut bytes = Vec::with_capacity(length);
        file.seek(SeekFrom::Start(start as u64))?;
        file.take(length as u64).read_to_end(&mut bytes).map(|_| Some(bytes))
    }

    /// Makes the next read go to the disk, in case it is the kernel's cached copy that is bad.
    pub fn drop_from_cache(&self, name: ParcelFile) {
        // The call is only advice, and the read that follows reports any fault.
        if let Ok(file) = File::open(self.file(name)) {
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).ok();
        }
    }

    /// Removes a file, if it is there. That is not synced, since its replay record outlasts it.
    pub fn remove(&self, name: ParcelFile) -> io::Result<()> {
        files::optional(fs::remove_file(self.file(name))).map(drop)
    }

    /// Lists the parcels' files, in no order, and leaves out whatever else is in the folder.
    pub fn list(&self) -> io::Result<Vec<ParcelFile>> {
        let mut names = Vec::new();
        for entry in files::optional(fs::read_dir(self.path()))?.into_iter().flatten() {
            names.extend(entry?.file_name().to_str().and_then(ParcelFile::parse));
        }
        Ok(names)
    }
}

pub fn is_spool_file(name: &str) -> bool {
    name.starts_with(SPOOL_PREFIX)
}

/// Removes the uploads that an earlier process had not finished. The caller must hold the folder's lock.
pub(super) fn remove_spool_files(data_dir: &Path) -> io::Result<()> {
    for entry in fs::read_dir(data_dir)? {
        let entry = entry?;
        if entry.file_name().to_str().is_some_and(is_spool_file) {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_that_we_would_give_is_read() {
        for queue in [Queue::Local, Queue::Outbound] {
            let name = ParcelFile::new(queue, NodeId([0xab; 32]));
            assert_eq!(ParcelFile::parse(&name.to_string()), Some(name));
            for other in
                [format!("../{name}"), format!("{name}/.."), name.to_string().to_uppercase()]
            {
                assert_eq!(ParcelFile::parse(&other), None, "{other}");
            }
        }
    }
}
