//! The gateway's identity keys, each stored in PKCS#8 as a file `keys/identity-N.pem`.

use std::fs;
use std::path::{Path, PathBuf};

use der::pem::{self, LineEnding};
use zeroize::Zeroizing;

use super::durable::{create_private_folder, remove_durably, write_atomically};
use super::numbered::{NumberedFile, NumberedFiles};
use crate::pki::PrivateKey;
use crate::store::error::About;
use crate::store::{IdentityKey, StoreError};

pub const FILES: NumberedFiles = NumberedFiles { prefix: "identity-", suffix: ".pem" };

pub fn folder_in(data_dir: &Path) -> PathBuf {
    data_dir.join("keys")
}

/// Lists the keys' files, oldest first.
pub fn paths(data_dir: &Path) -> Result<Vec<NumberedFile>, StoreError> {
    FILES.list(&folder_in(data_dir))
}

/// Reads every key, oldest first. A damaged key is an error.
pub fn read_all(data_dir: &Path) -> Result<Vec<IdentityKey>, StoreError> {
    let read = |NumberedFile { number, path }| {
        let text = Zeroizing::new(fs::read(&path).about(&path)?);
        let der = pem::decode_vec(&text).map(|(_, der)| Zeroizing::new(der));
        let key = der.ok().and_then(|der| PrivateKey::from_pkcs8(&der).ok());
        let problem = "it holds no key that can sign; restore it from a backup";
        Ok(IdentityKey { number, key: key.ok_or_else(|| StoreError::file(&path, problem))? })
    };
    paths(data_dir)?.into_iter().map(read).collect()
}

pub fn write(data_dir: &Path, key: &IdentityKey) -> Result<(), StoreError> {
    let path = FILES.path(&folder_in(data_dir), key.number);
    create_private_folder(&folder_in(data_dir)).about(&path)?;
    let text = pem::encode_string("PRIVATE KEY", LineEnding::LF, key.key.pkcs8());
    let text = Zeroizing::new(text.map_err(|error| StoreError::file(&path, error))?);
    write_atomically(&path, text.as_bytes())
}

pub fn remove(data_dir: &Path, key: &IdentityKey) -> Result<(), StoreError> {
    remove_durably(&FILES.path(&folder_in(data_dir), key.number))
}
