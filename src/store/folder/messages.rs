//! Where the accounts and their messages are kept. The built-in endpoint owns these files. The store
//! only copies, replaces and destroys them, which a build without the endpoint must be able to do too.

use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use super::numbered::NumberedFiles;
use crate::files;

/// The folders into which a restore has moved the accounts that it did not replace.
pub const SET_ASIDE: NumberedFiles = NumberedFiles { prefix: "set-aside-", suffix: "" };

/// A folder that holds a database of accounts, and the files that its messages carry.
#[derive(Clone)]
pub struct MessagesFolder(pub PathBuf);

impl MessagesFolder {
    /// The folder that the endpoint uses.
    pub fn within(data_dir: &Path) -> Self {
        Self(data_dir.join("messages"))
    }

    pub fn database(&self) -> PathBuf {
        self.0.join("messages.db")
    }

    pub fn journal(&self) -> PathBuf {
        self.0.join("messages.db-journal")
    }

    pub fn files(&self) -> PathBuf {
        self.0.join("files")
    }

    pub fn file(&self, name: FileName) -> PathBuf {
        self.files().join(name.to_string())
    }

    /// An empty file that tells the endpoint to renew its sessions, since they have gone back in time.
    pub fn restored_mark(&self) -> PathBuf {
        self.0.join("restored")
    }

    /// Where a restore unpacks a backup. It is inside, so that it is on the same disk.
    pub fn incoming(&self) -> Self {
        Self(self.0.join("restoring"))
    }

    /// In the incoming folder, this is where the accounts that are to be set aside are gathered.
    pub fn outgoing(&self) -> Self {
        Self(self.0.join("earlier"))
    }

    /// In the incoming folder, this empty file says that the earlier accounts are yet to be erased.
    pub fn erase_mark(&self) -> PathBuf {
        self.0.join("erase-earlier")
    }

    /// Lists the files that are there, whether or not a message has them.
    pub fn list_files(&self) -> io::Result<Vec<FileName>> {
        let mut names = Vec::new();
        for entry in files::optional(fs::read_dir(self.files()))?.into_iter().flatten() {
            names.extend(entry?.file_name().to_str().and_then(FileName::parse));
        }
        Ok(names)
    }
}

/// The name of a message's file, which is 32 hex digits and so cannot lead out of its folder.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileName(pub [u8; 16]);

impl FileName {
    pub fn parse(text: &str) -> Option<Self> {
        let mut name = Self([0; 16]);
        hex::decode_to_slice(text, &mut name.0).ok()?;
        (name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}
