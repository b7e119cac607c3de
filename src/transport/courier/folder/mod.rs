//! The files on a stick: `awala/RECIPIENT/SENDER/NAME.cgo`, and the like for the other kinds.
//!
//! Each name is eight hex digits in either case, which even the oldest FAT can hold. No other file
//! is touched. The stick is a stranger's and we may be root, so each path is walked one open folder
//! at a time, and no symbolic link is followed.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::stick::{Addressing, FileKind, Order, Reply, Stick};
use super::sync::SyncError;
use crate::files;
use crate::message::MAX_MESSAGE_SIZE;
use crate::pki::NodeId;
use crate::secret::random_bytes;

/// The folder on a stick that holds all of ours.
const TOP: &str = "awala";
/// A folder on the same file system as one of these is not on a stick.
const SYSTEM_FOLDERS: [&str; 5] = ["/", "/home", "/var", "/tmp", "/run"];
/// The extension of a file that is still being written.
const PARTIAL_EXTENSION: &str = "tmp";
/// How many files one sync takes. Any more are left for the next.
const MAX_LISTED: usize = 65_536;
/// Free space that is left unused, for the folders' own growth and for rounding up to a cluster.
const MARGIN: u64 = 128 << 10;
const FOLDER_FLAGS: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// The folder that the operator has named as the stick.
pub struct Folder {
    path: PathBuf,
    root: OwnedFd,
    /// The path from the root to the recipients' folders. It is empty if the root is `awala`
    /// itself.
    top: &'static [&'static str],
    /// Whether the folder is on the system's own disk, which most likely means that the stick is
    /// not mounted.
    pub is_on_system_disk: bool,
    /// The root's permissions, so that whoever may use the stick may use what we put on it.
    mode: Mode,
    /// The files of the last listing, which later orders name by their index.
    listing: Vec<ListedFile>,
}

/// A file's name, and the names of the two folders that it is in.
struct ListedFile {
    recipient: String,
    sender: String,
    name: CString,
}

/// A regular file that is named as ours are.
struct OurFile {
    name: CString,
    /// Absent for a file that was never finished.
    kind: Option<FileKind>,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, SyncError> {
        Self::try_open(path).map_err(|error| sync_error(path, &error))
    }

    fn try_open(path: &Path) -> io::Result<Self> {
        let root = fs::open(path, FOLDER_FLAGS, Mode::empty())?;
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
            Order::ListSenders(recipient) => reply.senders = self.senders(&recipient)?,
            Order::Read(index) => bytes = self.read(index)?,
            Order::Remove(index) => {
                let (folder, name) = self.listed(index)?;
                fs::unlinkat(&folder, name, AtFlags::empty())?;
                sync_folder(&folder)?;
            }
            Order::Clear(addressing) => self.clear(addressing)?,
            Order::Measure => {
                let disk = fs::fstatvfs(&self.root)?;
                let free = disk.f_bavail.saturating_mul(disk.f_frsize);
                reply.room =
                    if disk.f_blocks == 0 { u64::MAX } else { free.saturating_sub(MARGIN) };
            }
            Order::Write(addressing, kind) => self.write(addressing, kind, content)?,
            // Syncing files is not enough, because FAT's tables belong to no file.
            Order::Flush => fs::syncfs(&self.root)?,
        }
        Ok((reply, bytes))
    }

    fn list(&mut self, recipients: &[NodeId]) -> io::Result<Vec<FileKind>> {
        let mut kinds = Vec::new();
        self.listing.clear();
        for recipient in recipients.iter().map(folder_name) {
            let Some(inbox) = self.find(&[&recipient])? else { continue };
            for entry in Dir::read_from(&inbox)? {
                let entry = entry?;
                let sender = entry.file_name().to_str().unwrap_or_default();
                let folder = if is_our_name(sender) { child(&inbox, sender)? } else { None };
                let Some(folder) = folder else { continue };
                for OurFile { name, kind } in our_files(&folder)? {
                    if let Some(kind) = kind.filter(|_| kinds.len() < MAX_LISTED) {
                        let (recipient, sender) = (recipient.clone(), sender.into());
                        self.listing.push(ListedFile { recipient, sender, name });
                        kinds.push(kind);
                    }
                }
            }
        }
        Ok(kinds)
    }

    fn senders(&self, recipient: &NodeId) -> io::Result<Vec<u32>> {
        let Some(inbox) = self.find(&[&folder_name(recipient)])? else { return Ok(Vec::new()) };
        let mut senders = Vec::new();
        for entry in Dir::read_from(&inbox)?.take(MAX_LISTED) {
            let entry = entry?;
            let name = entry.file_name().to_str().ok().filter(|name| is_our_name(name));
            senders.extend(name.and_then(|name| u32::from_str_radix(name, 16).ok()));
        }
        Ok(senders)
    }

    /// Opens the folder of a listed file, and returns it with the name of the file.
    fn listed(&self, index: usize) -> io::Result<(OwnedFd, &CStr)> {
        let ListedFile { recipient, sender, name } = self.listing.get(index).ok_or(Errno::NOENT)?;
        Ok((self.find(&[recipient, sender])?.ok_or(Errno::NOENT)?, name))
    }

    /// Reads a listed file. It stops one octet beyond the size limit, which is enough for the
    /// decoder to refuse the file.
    fn read(&self, index: usize) -> io::Result<Vec<u8>> {
        let (folder, name) = self.listed(index)?;
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = File::from(fs::openat(folder, name, flags, Mode::empty())?);
        let mut bytes = Vec::with_capacity(MAX_MESSAGE_SIZE + 1);
        file.take(MAX_MESSAGE_SIZE as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    }

    fn clear(&self, Addressing { sender, recipient }: Addressing) -> io::Result<()> {
        let Some(folder) = self.find(&[&folder_name(&recipient), &folder_name(&sender)])? else {
            return Ok(());
        };
        for OurFile { name, kind } in our_files(&folder)? {
            if kind != Some(FileKind::PairingAnswer) {
                fs::unlinkat(&folder, name, AtFlags::empty())?;
            }
        }
        sync_folder(&folder)
    }

    /// Writes a new file, which gets its real name only once it is whole.
    fn write(
        &self,
        Addressing { sender, recipient }: Addressing,
        kind: FileKind,
        content: &[u8],
    ) -> io::Result<()> {
        let mut folder = self.root.try_clone()?;
        for name in
            self.top.iter().copied().chain([&*folder_name(&recipient), &folder_name(&sender)])
        {
            folder = self.child_or_new(&folder, name)?;
        }
        let stem = hex::encode(random_bytes::<4>());
        let partial = format!("{stem}.{PARTIAL_EXTENSION}");
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(fs::openat(&folder, &partial, flags, Mode::RUSR | Mode::WUSR)?);
        // FAT has no permissions to set.
        fs::fchmod(&file, self.mode & Mode::from_raw_mode(0o666)).ok();
        let written = file.write_all(content).and_then(|()| file.sync_all());
        written.inspect_err(|_| _ = fs::unlinkat(&folder, &partial, AtFlags::empty()))?;
        fs::renameat(&folder, partial, &folder, format!("{stem}.{}", extension(kind)))?;
        sync_folder(&folder)
    }

    /// Opens the folder at this path under `awala`, if it is there.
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
            self.carry_out(order, &content).map_err(|error| sync_error(&self.path, &error))?;
        Ok((reply, bytes.into()))
    }
}

fn sync_error(path: &Path, error: &io::Error) -> SyncError {
    let problem = match error.kind() {
        io::ErrorKind::StorageFull => "the stick is full".into(),
        io::ErrorKind::ReadOnlyFilesystem => {
            "the stick is read-only; look for a switch on it, or repair it with fsck".into()
        }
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
        if entry?.file_name().to_str().is_ok_and(is_our_name) {
            // A stick that has an `awala` of its own may hold a stranger's folder with such a name.
            return Ok(child(folder, TOP)?.is_none() || !is_mount_point(folder)?);
        }
    }
    Ok(child(folder, TOP)?.is_none() && !is_mount_point(folder)?)
}

fn is_mount_point(folder: &OwnedFd) -> io::Result<bool> {
    Ok(fs::fstat(folder)?.st_dev != fs::statat(folder, "..", AtFlags::empty())?.st_dev)
}

/// Opens a subfolder, if there is one and it is not a link. A copy of a FAT stick may have its
/// names in capitals, so that spelling is tried too.
fn child(parent: &OwnedFd, name: &str) -> io::Result<Option<OwnedFd>> {
    for name in [name.to_owned(), name.to_uppercase()] {
        match fs::openat(parent, name, FOLDER_FLAGS | OFlags::NOFOLLOW, Mode::empty()) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {}
            opened => return Ok(Some(opened?)),
        }
    }
    Ok(None)
}

/// Lists the files in a sender's folder that are ours, whole or partial.
fn our_files(folder: &OwnedFd) -> io::Result<Vec<OurFile>> {
    let mut files = Vec::new();
    for entry in Dir::read_from(folder)? {
        let name = entry?.file_name().to_owned();
        let text = name.to_string_lossy().to_lowercase();
        let Some((_, ending)) = text.split_once('.').filter(|(stem, _)| is_our_name(stem)) else {
            continue;
        };
        let kind = FileKind::ALL.into_iter().find(|kind| extension(*kind) == ending);
        let stat = files::optional(
            fs::statat(folder, &name, AtFlags::SYMLINK_NOFOLLOW).map_err(Into::into),
        )?;
        let is_file = stat.is_some_and(|stat| FileType::from_raw_mode(stat.st_mode).is_file());
        if is_file && (kind.is_some() || ending == PARTIAL_EXTENSION) && files.len() < MAX_LISTED {
            files.push(OurFile { name, kind });
        }
    }
    Ok(files)
}

fn sync_folder(folder: &OwnedFd) -> io::Result<()> {
    match fs::fsync(folder) {
        // Some file systems cannot sync a folder. The flush at the end covers them.
        Err(Errno::INVAL) => Ok(()),
        synced => Ok(synced?),
    }
}

fn extension(kind: FileKind) -> &'static str {
    match kind {
        FileKind::Cargo => "cgo",
        FileKind::Cca => "cca",
        FileKind::Card => "crd",
        FileKind::PairingRequest => "req",
        FileKind::PairingAnswer => "ans",
    }
}

/// The name of a gateway's folder: the first eight hex digits of its key's digest.
fn folder_name(id: &NodeId) -> String {
    hex::encode(&id.0[..4])
}

fn is_our_name(text: &str) -> bool {
    text.len() == 8 && text.bytes().all(|c| c.is_ascii_hexdigit())
}

#[cfg(test)]
mod tests;
