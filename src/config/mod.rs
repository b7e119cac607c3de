//! Settings: what they are, their defaults, and how they are checked against each other.

mod listen_url;
mod reader;
mod source;
mod values;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use listen_url::ListenUrl;
use reader::Reader;
pub use source::Environment;
pub use values::{LogLevel, Size};

const MIB: u64 = 1 << 20;

/// A mistake in the settings, with where it was made.
#[derive(Debug, thiserror::Error)]
#[error("{origin}: {problem}")]
pub struct ConfigError {
    origin: String,
    problem: String,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Config {
    /// The file that was read, if there was one.
    #[serde(skip)]
    pub file: Option<PathBuf>,
    pub data_dir: PathBuf,
    pub role: Role,
    pub log: Log,
    pub poweb: Poweb,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<TlsFiles>,
    pub storage: Storage,
    pub limits: Limits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Private,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Log {
    pub level: LogLevel,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Poweb {
    pub listen: Vec<ListenUrl>,
    /// Where to listen if the default port is not permitted. A chosen port has no fallback.
    #[serde(skip)]
    pub fallback: Option<ListenUrl>,
    pub allow_plain_http: bool,
    pub allow_public_sources: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Storage {
    pub max_size: Size,
    /// How much of the queue, and of the replay table, one node may take.
    pub share_percent: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Limits {
    pub connections: u32,
    pub upload_memory: Size,
    pub nodes: u32,
    pub registrations_per_minute: u32,
    pub replay_records: u32,
}

impl Default for Storage {
    fn default() -> Self {
        Self { max_size: Size(1024 * MIB), share_percent: 50 }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 1024,
            upload_memory: Size(16 * MIB),
            nodes: 1000,
            registrations_per_minute: 600,
            replay_records: 500_000,
        }
    }
}

impl Config {
    /// Reads `file`, or else the default one if it exists, and then the environment's overrides.
    pub fn load(file: Option<&Path>, environment: &Environment) -> Result<Self, ConfigError> {
        let mut reader = Reader::new(source::read(file, environment)?);
        let data_dir = reader.get("data_dir", values::path).or(environment.default_data_dir());
        if data_dir.is_none() {
            reader.refuse("data_dir", "it must be set, because there is no home folder");
        }
        let config = Self {
            file: reader.file().map(Path::to_owned),
            data_dir: reader.resolve(data_dir.unwrap_or_default()),
            role: reader.get("role", values::role).unwrap_or(Role::Private),
            log: Log { level: reader.get("log.level", values::parsed).unwrap_or_default() },
            poweb: Poweb::read(&mut reader),
            tls: TlsFiles::read(&mut reader),
            storage: Storage::read(&mut reader),
            limits: Limits::read(&mut reader),
        };
        reader.finish().map(|()| config)
    }
}

impl Poweb {
    fn read(reader: &mut Reader) -> Self {
        let chosen = reader.get("poweb.listen", values::list::<ListenUrl>);
        let mut is_set = |key| reader.get(key, values::boolean).unwrap_or(false);
        let poweb = Self {
            fallback: chosen.is_none().then(|| ListenUrl::loopback(13276)),
            listen: chosen.unwrap_or_else(|| vec![ListenUrl::loopback(276)]),
            allow_plain_http: is_set("poweb.allow_plain_http"),
            allow_public_sources: is_set("poweb.allow_public_sources"),
        };
        for (position, url) in poweb.listen.iter().enumerate() {
            let is_loopback = url.address.ip().to_canonical().is_loopback();
            if !url.tls && !is_loopback && !poweb.allow_plain_http {
                let advice = "use https, or set poweb.allow_plain_http = true";
                let problem = format!("{url} would be unencrypted on the network; {advice}");
                reader.refuse("poweb.listen", problem);
            }
            let mut earlier = poweb.listen[..position].iter();
            if url.address.port() != 0 && earlier.any(|other| other.address == url.address) {
                reader.refuse("poweb.listen", format!("{} is listed twice", url.address));
            }
        }
        poweb
    }
}

impl TlsFiles {
    fn read(reader: &mut Reader) -> Option<Self> {
        let mut path = |key| reader.get(key, values::path).map(|path| reader.resolve(path));
        match (path("tls.certificate"), path("tls.key")) {
            (Some(certificate), Some(key)) => return Some(Self { certificate, key }),
            (Some(_), None) => reader.refuse("tls.certificate", "tls.key must be set as well"),
            (None, Some(_)) => reader.refuse("tls.key", "tls.certificate must be set as well"),
            (None, None) => {}
        }
        None
    }
}

impl Storage {
    fn read(reader: &mut Reader) -> Self {
        let mut storage = Self::default();
        reader.update("storage.max_size", &mut storage.max_size, values::size(1..=1 << 50));
        reader.update("storage.share_percent", &mut storage.share_percent, values::number(1..=100));
        storage
    }
}

impl Limits {
    fn read(reader: &mut Reader) -> Self {
        let mut limits = Self::default();
        // The largest parcel must fit.
        let memory = values::size(8 * MIB..=1024 * MIB);
        let count = || values::number(1..=100_000_000);
        reader.update("limits.connections", &mut limits.connections, values::number(4..=1_000_000));
        reader.update("limits.upload_memory", &mut limits.upload_memory, memory);
        reader.update("limits.nodes", &mut limits.nodes, count());
        let rate = &mut limits.registrations_per_minute;
        reader.update("limits.registrations_per_minute", rate, count());
        reader.update("limits.replay_records", &mut limits.replay_records, count());
        limits
    }
}

#[cfg(test)]
mod tests;
