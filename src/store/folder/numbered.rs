//! Naming and listing a series of files whose names differ only by a number.

use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::files;
use crate::store::StoreError;
use crate::store::error::About;

/// The pattern of a series' names: the prefix, a number, and the suffix.
pub struct NumberedFiles {
    pub prefix: &'static str,
    pub suffix: &'static str,
}

/// One file of a series.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct NumberedFile {
    pub number: u32,
    pub path: PathBuf,
}

impl NumberedFiles {
    pub fn path(&self, folder: &Path, number: u32) -> PathBuf {
        folder.join(format!("{}{number}{}", self.prefix, self.suffix))
    }

    /// Returns the number in a file's name, if the file belongs to the series.
    pub fn number_in(&self, name: &str) -> Option<u32> {
        name.strip_prefix(self.prefix)?.strip_suffix(self.suffix)?.parse().ok()
    }

    /// Lists the files of the series that are in `folder`, in the order of their numbers.
    pub fn list(&self, folder: &Path) -> Result<Vec<NumberedFile>, StoreError> {
        let Some(entries) = files::optional(fs::read_dir(folder)).about(folder)? else {
            return Ok(Vec::new());
        };
        let entries: Vec<_> = entries.collect::<io::Result<_>>().about(folder)?;
        let numbered = |entry: &fs::DirEntry| {
            let number = self.number_in(entry.file_name().to_str()?)?;
            Some(NumberedFile { number, path: entry.path() })
        };
        let mut files: Vec<_> = entries.iter().filter_map(numbered).collect();
        files.sort();
        Ok(files)
    }
}
