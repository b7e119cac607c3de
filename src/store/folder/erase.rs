//! Finding the gateway's files by their names, and destroying them. Nothing else in the folder is
//! touched, and no symbolic link is followed.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::durable::{sync_parent, with_suffix};
use super::messages::{self, FileName, MessagesFolder};
use super::parcel_files::{ParcelFile, ParcelsFolder, is_spool_file};
use super::{DAMAGED_DATABASES, DATABASE_COMPANIONS, RESERVE, SERVER_MARK, database_in, key_files};
use crate::files;
use crate::store::Secret;

const BLOCK: usize = 64 << 10;

/// Something that could not be destroyed.
pub struct Remnant {
    pub path: PathBuf,
    pub problem: String,
    /// False if its name is gone, so that the gateway cannot use it, although its content may be left.
    pub is_in_place: bool,
}

/// What is to be destroyed, in the order in which it will be.
#[derive(Default)]
pub struct Erasure {
    /// The files that hold keys or readable data, and are overwritten first.
    secrets: Vec<PathBuf>,
    /// The files that are public, or are useless without the keys.
    others: Vec<PathBuf>,
    /// Each comes after the folder that holds it, and is removed only if it is empty.
    folders: Vec<PathBuf>,
    remnants: Vec<Remnant>,
}

impl Erasure {
    /// Finds all that a gateway keeps in its data folder, but for the lock and the control socket.
    /// The small files come first, since the gateway's database can take minutes.
    pub fn of_gateway(data_dir: &Path) -> Self {
        let mut found = Self::default();
        let keys = key_files::folder_in(data_dir);
        if found.enter(&keys) {
            let is_key = |name: &str| {
                key_files::FILES.number_in(name.strip_suffix(".partial").unwrap_or(name)).is_some()
            };
            let keys = found.list(&keys, &is_key);
            found.secrets.extend(keys);
        }
        let with_partial = |name| [data_dir.join(name), data_dir.join(format!("{name}.partial"))];
        found.secrets.extend(Secret::ALL.map(Secret::name).map(with_partial).concat());

        let live = MessagesFolder::within(data_dir);
        if found.enter(&live.0) {
            found.add_messages(&live);
            found.add_incoming(&live.incoming());
            for aside in found.list(&live.0, &|name| messages::SET_ASIDE.number_in(name).is_some())
            {
                if found.enter(&aside) {
                    found.add_messages(&MessagesFolder(aside));
                }
            }
        }

        for copy in ["", ".restored", ".salvaged", ".partial"] {
            let database = with_suffix(&database_in(data_dir), copy);
            found.secrets.extend(DATABASE_COMPANIONS.map(|suffix| with_suffix(&database, suffix)));
            found.secrets.push(database);
        }
        let damaged = found.list(data_dir, &|name| {
            let database = DATABASE_COMPANIONS.iter().find_map(|suffix| name.strip_suffix(suffix));
            DAMAGED_DATABASES.number_in(database.unwrap_or(name)).is_some()
        });
        found.secrets.extend(damaged);

        // Anyone can read from a parcel who sent it to whom.
        let uploads = found.list(data_dir, &is_spool_file);
        found.secrets.extend(uploads);
        let parcels = ParcelsFolder::within(data_dir).path();
        if found.enter(&parcels) {
            let parcels = found.list(&parcels, &|name| ParcelFile::parse(name).is_some());
            found.secrets.extend(parcels);
        }
        found.others.extend([RESERVE, SERVER_MARK].map(|name| data_dir.join(name)));
        found
    }

    /// Finds the database and the files in `folder`, which itself stays.
    pub fn of_messages(folder: &MessagesFolder) -> Self {
        let mut found = Self::default();
        found.add_messages(folder);
        found
    }

    /// Finds what a restore has unpacked.
    pub fn of_incoming(folder: &MessagesFolder) -> Self {
        let mut found = Self::default();
        found.add_incoming(folder);
        found
    }

    fn add_messages(&mut self, folder: &MessagesFolder) {
        self.secrets.extend([folder.database(), folder.journal()]);
        self.others.push(folder.restored_mark());
        if self.enter(&folder.files()) {
            let files = self.list(&folder.files(), &|name| FileName::parse(name).is_some());
            self.others.extend(files);
        }
    }

    fn add_incoming(&mut self, folder: &MessagesFolder) {
        if self.enter(&folder.0) {
            self.add_messages(folder);
            self.others.push(folder.erase_mark());
            if self.enter(&folder.outgoing().0) {
                self.add_messages(&folder.outgoing());
            }
        }
    }

    /// Whether `path` is a real folder. A link in its place is to be removed, and not followed.
    fn enter(&mut self, path: &Path) -> bool {
        match self.look_at(path) {
            Some(found) if found.is_dir() => {
                self.folders.push(path.into());
                return true;
            }
            Some(found) if found.is_symlink() => self.secrets.push(path.into()),
            _ => {}
        }
        false
    }

    fn list(&mut self, folder: &Path, is_ours: &dyn Fn(&str) -> bool) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        let listed = fs::read_dir(folder).and_then(|mut entries| {
            entries.try_for_each(|entry| {
                let entry = entry?;
                if entry.file_name().to_str().is_some_and(is_ours) {
                    paths.push(entry.path());
                }
                Ok(())
            })
        });
        self.check(folder, "listed", listed);
        paths
    }

    /// Destroys all that it can, whatever fails, and returns what is left.
    pub fn carry_out(mut self) -> Vec<Remnant> {
        for path in std::mem::take(&mut self.secrets) {
            self.remove(&path, true);
        }
        for path in std::mem::take(&mut self.others) {
            self.remove(&path, false);
        }
        for folder in std::mem::take(&mut self.folders).iter().rev() {
            let removed = match fs::remove_dir(folder) {
                Ok(()) => sync_parent(folder),
                // It is a mount point, or it holds someone else's files or ones that were reported.
                Err(_) => files::sync(folder),
            };
            self.check(folder, "synced", removed);
        }
        self.remnants
    }

    fn remove(&mut self, path: &Path, is_secret: bool) {
        // The gateway gives these names only to files, so a folder is someone else's.
        let Some(found) = self.look_at(path).filter(|found| !found.is_dir()) else { return };
        let problem = if found.is_symlink() {
            let target = fs::read_link(path).unwrap_or_else(|_| "somewhere else".into());
            Some(format!("it was a link to {}, which was not touched", target.display()))
        } else if is_secret && found.is_file() {
            let failure = overwrite(path).err();
            failure.map(|error| format!("it was removed, but could not be overwritten: {error}"))
        } else {
            None
        };
        let removed = fs::remove_file(path);
        if let (Ok(()), Some(problem)) = (&removed, problem) {
            self.remnants.push(Remnant { path: path.into(), problem, is_in_place: false });
        }
        self.check(path, "removed", removed);
    }

    fn look_at(&mut self, path: &Path) -> Option<Metadata> {
        self.check(path, "looked at", fs::symlink_metadata(path))
    }

    /// Records a failure, unless it only says that the file is not there.
    fn check<T>(&mut self, path: &Path, done: &str, result: io::Result<T>) -> Option<T> {
        files::optional(result).unwrap_or_else(|error| {
            let problem = format!("it cannot be {done}: {error}");
            self.remnants.push(Remnant { path: path.into(), problem, is_in_place: true });
            None
        })
    }
}

/// Writes zeros over a file where it lies, and syncs it. It goes on past a block that fails.
pub fn overwrite(path: &Path) -> io::Result<File> {
    let open = |to_write| {
        let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits().cast_signed();
        File::options().read(true).write(to_write).custom_flags(flags).open(path)
    };
    let file = match open(true) {
        // An operator may have made a key read-only.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            open(false)?.set_permissions(Permissions::from_mode(0o600))?;
            open(true)?
        }
        opened => opened?,
    };
    let (size, zeros, mut block) = (file.metadata()?.len(), vec![0; BLOCK], vec![0; BLOCK]);
    let mut outcome = Ok(());
    for position in (0..size).step_by(BLOCK) {
        let length = usize::try_from(size - position).map_or(BLOCK, |rest| rest.min(BLOCK));
        let (zeros, block) = (&zeros[..length], &mut block[..length]);
        // Writing to a hole would need space, and the disk may be full.
        if file.read_exact_at(block, position).is_err() || block != zeros {
            outcome = outcome.and(file.write_all_at(zeros, position));
        }
    }
    outcome.and(file.sync_all()).map(|()| file)
}
