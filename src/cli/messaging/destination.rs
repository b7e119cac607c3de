//! Writes to a file that the user has named, into a folder, or to standard output.
//!
//! A file gets its name only once it is whole, so a failure leaves whatever had that name before.

use std::fmt::Display;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use super::is_dash;
use crate::cli::CommandError;
use crate::files;

const NAME_IS_TAKEN: &str = "there is a file of that name already; give the name to save it under";

pub(super) struct Destination {
    file: File,
    /// What errors and reports call it.
    name: String,
    kind: Kind,
}

enum Kind {
    StandardOutput,
    /// A FIFO or a device, which a rename would replace.
    Special,
    /// Dropping `temporary` removes the file.
    Regular {
        temporary: TempPath,
        path: PathBuf,
        may_replace: bool,
    },
}

impl Destination {
    /// If `path` is a folder, the file goes in it as `own_name`, and never replaces another.
    pub fn open(path: &Path, own_name: Option<&str>) -> Result<Self, CommandError> {
        let name = path.display().to_string();
        let destination = Self::find(path, own_name).map_err(|error| unwritable(&name, error))?;
        if destination.file.is_terminal() {
            return Err(CommandError::usage(
                "this may hold anything, so it is not written to a terminal; name a file, or redirect the output",
            ));
        }
        Ok(destination)
    }

    fn find(path: &Path, own_name: Option<&str>) -> io::Result<Self> {
        let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let found = if is_dash(path) { Some(output.metadata()?) } else { files::metadata(path)? };
        let name = path.display().to_string();
        match found {
            // This includes `/dev/stdout`, even if that leads to a file.
            Some(found) if is_same_file(&found, &output.metadata()?) => Ok(Self {
                file: output,
                name: "standard output".into(),
                kind: Kind::StandardOutput,
            }),
            Some(found) if found.is_dir() => Self::in_folder(path, own_name),
            // It is a link's target that is replaced, and not the link.
            Some(found) if found.is_file() => Self::regular(fs::canonicalize(path)?, name, true),
            Some(_) => Ok(Self {
                file: File::options().write(true).open(path)?,
                name,
                kind: Kind::Special,
            }),
            None if name.ends_with('/') => Err(io::Error::other("there is no such folder")),
            None => Self::regular(path.into(), name, true),
        }
    }

    fn in_folder(folder: &Path, own_name: Option<&str>) -> io::Result<Self> {
        // A contact chose the name. A hidden file, such as `.profile`, could be run unnoticed.
        let is_plain =
            |name: &&str| !name.is_empty() && !name.starts_with('.') && !name.contains('/');
        let Some(own_name) = own_name.filter(is_plain) else {
            return Err(io::Error::other("it is a folder; give the name of a file to write"));
        };
        let path = folder.join(own_name);
        if files::optional(fs::symlink_metadata(&path))?.is_some() {
            return Err(io::Error::other(NAME_IS_TAKEN));
        }
        let name = path.display().to_string();
        Self::regular(path, name, false)
    }

    fn regular(path: PathBuf, name: String, may_replace: bool) -> io::Result<Self> {
        let mut builder = tempfile::Builder::new();
        let made = builder
            .prefix(".awalad-")
            .suffix(".partial")
            .make_in(files::parent_of(&path), files::create);
        let (file, temporary) = made?.into_parts();
        Ok(Self { file, name, kind: Kind::Regular { temporary, path, may_replace } })
    }

    /// Whether it must be finished or dropped, so as to leave no temporary file behind.
    pub fn is_temporary(&self) -> bool {
        matches!(self.kind, Kind::Regular { .. })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), CommandError> {
        self.file.write_all(bytes).map_err(|error| match (&self.kind, error.kind()) {
            (Kind::StandardOutput, ErrorKind::BrokenPipe) => error.into(),
            _ => unwritable(&self.name, error),
        })
    }

    /// Puts the file on disk under its name, and returns that name unless it is standard output.
    pub fn finish(self) -> Result<Option<String>, CommandError> {
        match self.kind {
            Kind::StandardOutput => return Ok(None),
            Kind::Special => {}
            Kind::Regular { temporary, path, may_replace } => {
                let renamed =
                    self.file.sync_all().and_then(|()| rename(temporary, &path, may_replace));
                renamed.map_err(|error| unwritable(&self.name, error))?;
            }
        }
        Ok(Some(self.name))
    }
}

fn rename(temporary: TempPath, path: &Path, may_replace: bool) -> io::Result<()> {
    let renamed =
        if may_replace { temporary.persist(path) } else { temporary.persist_noclobber(path) };
    renamed.map_err(|failure| match failure.error.kind() {
        ErrorKind::AlreadyExists => io::Error::other(NAME_IS_TAKEN),
        _ => failure.error,
    })?;
    // The user may delete the message next. But not every folder can be opened, or synced.
    match files::sync(files::parent_of(path)) {
        Err(error)
            if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::InvalidInput) =>
        {
            Ok(())
        }
        synced => synced,
    }
}

fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

fn unwritable(name: &str, problem: impl Display) -> CommandError {
    CommandError::new(format!("cannot write to {name}: {problem}"))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn written(path: &Path, own_name: Option<&str>) -> Result<Destination, CommandError> {
        let mut destination = Destination::open(path, own_name)?;
        destination.write(b"new").map(|()| destination)
    }

    #[test]
    fn a_file_is_replaced_only_once_it_is_finished_and_a_link_to_it_stays() {
        let folder = tempfile::tempdir().unwrap();
        let [file, link] = ["file", "link"].map(|name| folder.path().join(name));
        fs::write(&file, "old").unwrap();
        symlink(&file, &link).unwrap();
        assert!(written(&link, None).is_ok());
        assert_eq!(fs::read(&file).unwrap(), b"old");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
        assert!(written(&link, None).and_then(Destination::finish).is_ok());
        assert!(link.is_symlink() && fs::read(&file).unwrap() == b"new");
    }

    #[test]
    fn in_a_folder_no_file_is_replaced_or_hidden() {
        let folder = tempfile::tempdir().unwrap();
        for name in [None, Some(""), Some(".profile"), Some("../up"), Some("/root")] {
            assert!(written(folder.path(), name).is_err(), "{name:?}");
        }
        let begun = written(folder.path(), Some("photo")).ok().unwrap();
        fs::write(folder.path().join("photo"), "old").unwrap();
        assert!(begun.finish().is_err() && written(folder.path(), Some("photo")).is_err());
        assert_eq!(fs::read(folder.path().join("photo")).unwrap(), b"old");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    }
}
