//! The `[storage]` section: how much the gateway keeps, and in which database.

use std::path::PathBuf;

use serde::Serialize;
use zeroize::Zeroizing;

use super::pasted::bare;
use super::reader::Reader;
use super::{Config, ConfigError, DatabaseUrl, MIB, RoleName, Size, values};
use crate::text_file;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Storage {
    pub max_size: Size,
    /// How much of the queue, and of the replay table, one node may take.
    pub share_percent: u8,
    /// Without one, the data is in SQLite in the data folder.
    #[serde(flatten)]
    pub database: Option<DatabaseSetting>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum DatabaseSetting {
    Url(Box<DatabaseUrl>),
    UrlFile(PathBuf),
}

impl Default for Storage {
    fn default() -> Self {
        Self { max_size: Size(1024 * MIB), share_percent: 50, database: None }
    }
}

impl Storage {
    pub(super) fn read(reader: &mut Reader, role: RoleName) -> Self {
        let mut storage = Self::default();
        reader.update("storage.max_size", &mut storage.max_size, values::size(1..=1 << 50));
        reader.update("storage.share_percent", &mut storage.share_percent, values::number(1..=100));
        let (key, database) =
            match (reader.get("storage.url", values::secret), reader.path("storage.url_file")) {
                (None, None) => return storage,
                (Some(url), None) => ("storage.url", DatabaseSetting::Url(Box::new(url))),
                (None, Some(path)) => ("storage.url_file", DatabaseSetting::UrlFile(path)),
                (Some(_), Some(_)) => {
                    reader.refuse(
                        "storage.url",
                        "storage.url_file is set too, so remove one of them",
                    );
                    return storage;
                }
            };
        if !cfg!(feature = "postgres") {
            reader.refuse(key, "this build of awalad has no PostgreSQL; use one for servers");
        } else if role == RoleName::Private {
            reader.refuse(key, "only an Internet gateway can use PostgreSQL; remove this");
        }
        Self { database: Some(database), ..storage }
    }
}

impl Config {
    /// The database's URL, if there is one. Its file is read only now, so that the commands which just
    /// talk to the daemon need no right to read it.
    pub fn database_url(&self) -> Result<Option<DatabaseUrl>, ConfigError> {
        let path = match &self.storage.database {
            None => return Ok(None),
            Some(DatabaseSetting::Url(url)) => return Ok(Some(DatabaseUrl::clone(url))),
            Some(DatabaseSetting::UrlFile(path)) => path,
        };
        let origin = format!("storage.url_file: {}", path.display());
        let text = text_file::read(path).map(Zeroizing::new).map_err(|error| error.to_string());
        let url = text.and_then(|text| bare(&text).parse().map_err(String::from));
        url.map(Some).map_err(|problem| ConfigError { origin, problem })
    }
}
