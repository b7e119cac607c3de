//! Identity keys. Each has a file of its own, so that a damaged database does not cost the
//! gateway its address.

use std::fs;
use std::path::{Path, PathBuf};

use der::pem::{self, LineEnding};
use zeroize::Zeroizing;

use super::durable::{create_private_folder, remove_durably};
use super::error::About;
use super::folder::numbered_files;
use super::{Store, StoreError, write_atomically};
use crate::pki::PrivateKey;

const NAME: (&str, &str) = ("identity-", ".pem");

/// A key with a higher number replaces those before it.
pub struct KeyFile {
    pub number: u32,
    pub key: PrivateKey,
}

impl KeyFile {
    /// Oldest first.
    pub(super) fn read_all(data_dir: &Path) -> Result<Vec<Self>, StoreError> {
        let read = |(number, path): (u32, PathBuf)| {
            let text = Zeroizing::new(fs::read(&path).about(&path)?);
            let der = pem::decode_vec(&text).map(|(_, der)| Zeroizing::new(der));
            let key = der.ok().and_then(|der| PrivateKey::from_pkcs8(&der).ok());
            let problem = "it holds no key that can sign; restore it from a backup";
            Ok(Self { number, key: key.ok_or_else(|| StoreError::file(&path, problem))? })
        };
        Self::paths(data_dir)?.into_iter().map(read).collect()
    }

    pub(super) fn paths(data_dir: &Path) -> Result<Vec<(u32, PathBuf)>, StoreError> {
        numbered_files(&keys_in(data_dir), NAME)
    }

    pub(super) fn write(&self, data_dir: &Path) -> Result<(), StoreError> {
        let path = self.path(data_dir);
        create_private_folder(&keys_in(data_dir)).about(&path)?;
        let text = pem::encode_string("PRIVATE KEY", LineEnding::LF, self.key.pkcs8());
        let text = Zeroizing::new(text.map_err(|error| StoreError::file(&path, error))?);
        write_atomically(&path, text.as_bytes())
    }

    fn path(&self, data_dir: &Path) -> PathBuf {
        keys_in(data_dir).join(format!("{}{}{}", NAME.0, self.number, NAME.1))
    }
}

fn keys_in(data_dir: &Path) -> PathBuf {
    data_dir.join("keys")
}

impl Store {
    /// Oldest first. Empty only for a gateway that has never had a key.
    pub async fn keys(&self) -> Result<Vec<KeyFile>, StoreError> {
        let keys = KeyFile::read_all(self.folder.path())?;
        if keys.is_empty() && !self.certificates().await?.is_empty() {
            let problem = "the gateway's key is missing; restore it from a backup, \
                or empty the data folder to start again under a new id";
            return Err(StoreError::file(&keys_in(self.folder.path()), problem));
        }
        Ok(keys)
    }

    pub fn add_key(&self, key: &KeyFile) -> Result<(), StoreError> {
        match key.write(self.folder.path()) {
            // Replacing a stolen key cannot wait for room.
            Err(StoreError::Full) if self.reserve.release()? => key.write(self.folder.path()),
            written => written,
        }
    }

    pub fn remove_key(&self, key: &KeyFile) -> Result<(), StoreError> {
        remove_durably(&key.path(self.folder.path()))
    }
}
