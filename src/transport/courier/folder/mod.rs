//! The files on a stick: `awala/RECIPIENT/SENDER/NAME.cgo` and `.cca`.
//!
//! Each name is eight hex digits in any case, which even the oldest FAT can hold. Nothing else is
//! touched. Each step is taken from an open folder and follows no link, since the stick is a
//! stranger's and we may be root.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::stick::Item;
use super::{Order, Reply, Stick, SyncError};
use crate::files;
use crate::message::MAX_MESSAGE_SIZE;
use crate::pki::{NodeId, random_bytes};

const TOP: &str = "awala";
/// A folder on the same file system as one of these is not on a stick.
const SYSTEM_FOLDERS: [&str; 5] = ["/", "/home", "/var", "/tmp", "/run"];
const PARTIAL: &str = "tmp";
/// Any more are for the next sync.
const MAX_LISTED: usize = 65_536;
/// For the folders' own growth, and the rounding up to a cluster.
const MARGIN: u64 = 128 << 10;
const FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

pub struct Folder {
    path: PathBuf,
    root: OwnedFd,
    /// The way from there to the recipients' folders. It is empty if the root is `awala` itself.
    top: &'static [&'static str],
    /// If so, the stick is most likely not mounted.
    pub is_on_system_disk: bool,
    /// The root's permissions, so that whoever may use the stick may use what we put on it.
    mode: Mode,
    /// Each file's recipient, sender and name.
    listing: Vec<(String, String, CString)>,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, SyncError> {
        Self::try_open(path).map_err(|error| fault(path, &error))
    }

    fn try_open(path: &Path) -> io::Result<Self> {
        let root = fs::open(path, FOLDER, Mode::empty())?;
        let stat = fs::fstat(&root)?;
        let is_here =
            |folder: &&str| fs::stat(*folder).is_ok_and(|other| other.st_dev == stat.st_dev);
        Ok(Self {
            path: path.into(),
            top: if is_top(path, &root)? { &[] } else { &[TOP] },
            is_on_system_disk: SYSTEM_FOLDERS.iter().any(is_here),
            root,
            mode: Mode::from_raw_mode(stat.st_mode & 0o777),
            listing: Vec::new(),
        })
    }

    fn carry_out(&mut self, order: Order, content: &[u8]) -> io::Result<(Reply, Vec<u8>)> {
        let (mut reply, mut bytes) = (Reply::default(), Vec::new());
        match order {
            Order::List(recipients) => reply.items = self.list(&recipients)?,
            Order::Read(place) => bytes = self.read(place)?,
            Order::Remove(place) => {
                let (folder, name) = self.listed(place)?;
                fs::unlinkat(&folder, name, AtFlags::empty())?;
                sync_folder(&folder)?;
            }
            Order::Clear(ends) => self.clear(ends)?,
            Order::Measure => {
                let disk = fs::fstatvfs(&self.root)?;
                let free = disk.f_bavail.saturating_mul(disk.f_frsize);
                reply.room =
                    if disk.f_blocks == 0 { u64::MAX } else { free.saturating_sub(MARGIN) };
            }
            Order::Write(ends, item) => self.write(ends, item, content)?,
            // FAT's tables belong to no file.
            Order::Flush => fs::syncfs(&self.root)?,
        }
        Ok((reply, bytes))
    }

    fn list(&mut self, recipients: &[NodeId]) -> io::Result<Vec<Item>> {
        let mut items = Vec::new();
        self.listing.clear();
        for recipient in recipients.iter().map(short) {
            let Some(inbox) = self.find(&[&recipient])? else { continue };
            for entry in Dir::read_from(&inbox)? {
                let entry = entry?;
                let sender = entry.file_name().to_str().unwrap_or_default();
                let folder = if is_name(sender) { child(&inbox, sender)? } else { None };
                let Some(folder) = folder else { continue };
                for (name, item) in our_files(&folder)? {
                    if let Some(item) = item.filter(|_| items.len() < MAX_LISTED) {
                        self.listing.push((recipient.clone(), sender.into(), name));
                        items.push(item);
                    }
                }
            }
        }
        Ok(items)
    }

    fn listed(&self, place: usize) -> io::Result<(OwnedFd, &CStr)> {
        let (recipient, sender, name) = self.listing.get(place).ok_or(Errno::NOENT)?;
        Ok((self.find(&[recipient, sender])?.ok_or(Errno::NOENT)?, name))
    }

    /// Stops one octet beyond the limit, which is enough for the decoder to refuse it.
    fn read(&self, place: usize) -> io::Result<Vec<u8>> {
        let (folder, name) = self.listed(place)?;
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = File::from(fs::openat(folder, name, flags, Mode::empty())?);
        let mut bytes = Vec::with_capacity(MAX_MESSAGE_SIZE + 1);
        file.take(MAX_MESSAGE_SIZE as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    }

    fn clear(&self, [sender, recipient]: [NodeId; 2]) -> io::Result<()> {
        let Some(folder) = self.find(&[&short(&recipient), &short(&sender)])? else {
            return Ok(());
        };
        for (name, _) in our_files(&folder)? {
            fs::unlinkat(&folder, name, AtFlags::empty())?;
        }
        sync_folder(&folder)
    }

    /// A file gets its real name only once it is whole.
    fn write(
        &self,
        [sender, recipient]: [NodeId; 2],
        item: Item,
        content: &[u8],
    ) -> io::Result<()> {
        let mut folder = self.root.try_clone()?;
        for name in self.top.iter().copied().chain([&*short(&recipient), &short(&sender)]) {
            folder = self.child_or_new(&folder, name)?;
        }
        let stem = hex::encode(random_bytes::<4>());
        let partial = format!("{stem}.{PARTIAL}");
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(fs::openat(&folder, &partial, flags, Mode::RUSR | Mode::WUSR)?);
        // FAT has no permissions to set.
        fs::fchmod(&file, self.mode & Mode::from_raw_mode(0o666)).ok();
        let written = file.write_all(content).and_then(|()| file.sync_all());
        written.inspect_err(|_| _ = fs::unlinkat(&folder, &partial, AtFlags::empty()))?;
        fs::renameat(&folder, partial, &folder, format!("{stem}.{}", extension(item)))?;
        sync_folder(&folder)
    }

    fn find(&self, names: &[&str]) -> io::Result<Option<OwnedFd>> {
        let step = |folder: Option<OwnedFd>, name: &&str| {
            folder.map_or(Ok(None), |folder| child(&folder, name))
        };
        self.top.iter().chain(names).try_fold(Some(self.root.try_clone()?), step)
    }

    fn child_or_new(&self, parent: &OwnedFd, name: &str) -> io::Result<OwnedFd> {
        if let Some(folder) = child(parent, name)? {
            return Ok(folder);
        }
        fs::mkdirat(parent, name, Mode::RWXU).map_err(|error| match error {
            Errno::EXIST => {
                io::Error::other(format!("a link or a file called {name} is in the way"))
            }
            other => other.into(),
        })?;
        let folder = child(parent, name)?.ok_or(Errno::NOENT)?;
        fs::fchmod(&folder, self.mode).ok();
        sync_folder(parent).map(|()| folder)
    }
}

impl Stick for Folder {
    async fn obey(&mut self, order: Order, content: Bytes) -> Result<(Reply, Bytes), SyncError> {
        let (reply, bytes) =
            self.carry_out(order, &content).map_err(|error| fault(&self.path, &error))?;
        Ok((reply, bytes.into()))
    }
}

fn fault(path: &Path, error: &io::Error) -> SyncError {
    let problem = match error.kind() {
        io::ErrorKind::StorageFull => "the stick is full".into(),
        _ => error.to_string(),
    };
    SyncError(format!("cannot use {}: {problem}", path.display()))
}

/// Whether the folder is the `awala` of a stick, or a copy of that. A stick itself may be called so
/// too, since it is often mounted under its label.
fn is_top(path: &Path, folder: &OwnedFd) -> io::Result<bool> {
    if !path.canonicalize()?.file_name().is_some_and(|name| name.eq_ignore_ascii_case(TOP)) {
        return Ok(false);
    }
    for entry in Dir::read_from(folder)? {
        if entry?.file_name().to_str().is_ok_and(is_name) {
            // A stick that has an `awala` of its own may hold a stranger's folder with such a name.
            return Ok(child(folder, TOP)?.is_none() || !is_mount_point(folder)?);
        }
    }
    Ok(child(folder, TOP)?.is_none() && !is_mount_point(folder)?)
}

fn is_mount_point(folder: &OwnedFd) -> io::Result<bool> {
    Ok(fs::fstat(folder)?.st_dev != fs::statat(folder, "..", AtFlags::empty())?.st_dev)
}

/// A copy of a FAT stick may have its names in capitals.
fn child(parent: &OwnedFd, name: &str) -> io::Result<Option<OwnedFd>> {
    for name in [name.to_owned(), name.to_uppercase()] {
        match fs::openat(parent, name, FOLDER | OFlags::NOFOLLOW, Mode::empty()) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {}
            opened => return Ok(Some(opened?)),
        }
    }
    Ok(None)
}

/// The regular files that are named as ours are. A partial one is no item.
fn our_files(folder: &OwnedFd) -> io::Result<Vec<(CString, Option<Item>)>> {
    let mut files = Vec::new();
    for entry in Dir::read_from(folder)? {
        let name = entry?.file_name().to_owned();
        let text = name.to_string_lossy().to_lowercase();
        let Some((_, ending)) = text.split_once('.').filter(|(stem, _)| is_name(stem)) else {
            continue;
        };
        let item = [Item::Cargo, Item::Cca].into_iter().find(|item| extension(*item) == ending);
        let stat = files::optional(
            fs::statat(folder, &name, AtFlags::SYMLINK_NOFOLLOW).map_err(Into::into),
        )?;
        let is_file = stat.is_some_and(|stat| FileType::from_raw_mode(stat.st_mode).is_file());
        if is_file && (item.is_some() || ending == PARTIAL) && files.len() < MAX_LISTED {
            files.push((name, item));
        }
    }
    Ok(files)
}

fn sync_folder(folder: &OwnedFd) -> io::Result<()> {
    match fs::fsync(folder) {
        // Some file systems cannot. The flush at the end covers them.
        Err(Errno::INVAL) => Ok(()),
        synced => Ok(synced?),
    }
}

fn extension(item: Item) -> &'static str {
    if item == Item::Cargo { "cgo" } else { "cca" }
}

fn short(id: &NodeId) -> String {
    hex::encode(&id.0[..4])
}

fn is_name(text: &str) -> bool {
    text.len() == 8 && text.bytes().all(|c| c.is_ascii_hexdigit())
}

#[cfg(test)]
mod tests;
