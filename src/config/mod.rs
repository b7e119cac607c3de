//! The settings: what they are, their defaults, and how they are checked against each other.
//!
//! [`Config::load`] has `source` merge the config file with the environment. Each section then
//! takes its own keys from a `reader`, which records the first mistake and notices keys that nobody
//! took. `values`, `url`, `listen_url`, `database_url` and `paths` parse single values, and `pasted`
//! repairs text that was damaged by copying. The larger sections are in `network`, `storage`, `acme`,
//! `courier`, `neighbours`, `tunnel` and `messenger`.

mod acme;
mod courier;
mod database_url;
mod listen_url;
mod messenger;
mod neighbours;
mod network;
mod pasted;
mod paths;
mod reader;
mod role;
mod source;
mod storage;
mod tunnel;
mod url;
mod values;

use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};

use serde::Serialize;

pub use acme::Acme;
pub use courier::{COURIER_PORT, Courier, courier_address};
#[cfg(feature = "postgres")]
pub use database_url::DatabaseHost;
pub use database_url::{DatabaseUrl, SslMode};
pub use listen_url::{ListenUrl, Service};
pub use messenger::Messenger;
pub use neighbours::Neighbours;
#[cfg(test)]
pub use network::Internet;
pub use network::{AddressRange, Network, Upstream};
use reader::Reader;
pub use role::Role;
pub use source::{Environment, MisspeltVariable};
pub use storage::Storage;
pub use tunnel::{
    App, MAX_SERVICE_NAME_LEN, MAX_SERVICES, Services, Tunnel, TunnelDestination,
    check_service_names, endpoint_of_region, tunnel_endpoint,
};
pub use url::{Authority, HttpsUrl, ProxyKind, ProxyLogin, ProxyUrl, host_name, without_zone};
pub use values::{LogLevel, LogOutput, RoleName, Size};

const MIB: u64 = 1 << 20;

/// A mistake in the settings, with where it was made.
#[derive(Debug, thiserror::Error)]
#[error("{origin}: {problem}")]
pub struct ConfigError {
    origin: String,
    problem: String,
}

/// All the settings, after checking. `docs/configuration.md` describes each one.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Config {
    /// The file that was read, if there was one.
    #[serde(skip)]
    pub file: Option<PathBuf>,
    pub data_dir: PathBuf,
    /// Whether `data_dir` has `$HOME`, quotes or the like in it, and was taken literally because a
    /// folder of that very name exists.
    #[serde(skip)]
    pub is_data_dir_literal: bool,
    #[serde(skip)]
    pub misspelt_variables: Vec<MisspeltVariable>,
    #[serde(flatten)]
    pub role: Role,
    pub log: Log,
    pub poweb: Poweb,
    #[serde(skip_serializing_if = "Tls::is_unset")]
    pub tls: Tls,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acme: Option<Acme>,
    pub network: Network,
    pub courier: Courier,
    pub neighbours: Neighbours,
    pub tunnel: Tunnel,
    pub storage: Storage,
    pub limits: Limits,
    pub admin: Admin,
    pub messenger: Messenger,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Log {
    pub level: LogLevel,
    pub output: LogOutput,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Admin {
    pub listen: Vec<ListenUrl>,
    /// The host names by which the admin listener may be reached, besides its address and
    /// `localhost`.
    pub hosts: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Poweb {
    pub listen: Vec<ListenUrl>,
    /// Whether `listen` is the default list. Every port that the operator has chosen must be bound,
    /// but not every default one.
    #[serde(skip)]
    pub has_default_listen: bool,
    pub allow_plain_http: bool,
    pub allow_public_sources: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Tls {
    #[serde(flatten)]
    pub files: Option<TlsFiles>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Limits {
    pub connections: u32,
    pub upload_memory: Size,
    pub nodes: u32,
    pub registrations_per_minute: u32,
    pub replay_records: u32,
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
        let mut reader = Reader::new(source::read(file, environment)?, environment.clone());
        let chosen = reader.find_path("data_dir");
        let is_data_dir_literal = chosen.as_ref().is_some_and(|found| found.is_literal);
        let data_dir = chosen.map(|found| found.path).or(environment.default_data_dir());
        if data_dir.is_none() {
            reader.refuse("data_dir", "it must be set, because there is no home folder");
        }
        let role = reader.get("role", values::role).unwrap_or(RoleName::Private);
        // Of two keys that are equally like a misspelt one, the one that is read later is suggested.
        let messenger = Messenger::read(&mut reader, role);
        let neighbours = Neighbours::read(&mut reader, role);
        let courier = Courier::read(&mut reader, role);
        let poweb = Poweb::read(&mut reader, role);
        courier.check_listeners(&mut reader, role, &poweb);
        let mut config = Self {
            file: reader.file().map(Path::to_owned),
            data_dir: data_dir.unwrap_or_default(),
            is_data_dir_literal,
            log: Log {
                level: reader.get("log.level", values::parsed).unwrap_or_default(),
                output: reader.get("log.output", values::parsed).unwrap_or_default(),
            },
            courier,
            neighbours,
            tunnel: Tunnel::read(&mut reader, &poweb),
            poweb,
            tls: Tls::read(&mut reader),
            role: Role::read(&mut reader, role),
            acme: None,
            network: Network::read(&mut reader),
            storage: Storage::read(&mut reader, role),
            limits: Limits::read(&mut reader, role),
            admin: Admin {
                listen: reader.get("admin.listen", values::list).unwrap_or_default(),
                hosts: reader.get("admin.hosts", values::host_names).unwrap_or_default(),
            },
            messenger,
            misspelt_variables: Vec::new(),
        };
        config.acme = Acme::read(&mut reader, &config.role);
        config.acme.iter().for_each(|acme| acme.check(&mut reader, &config));
        config.misspelt_variables = reader.misspelt_variables();
        config.check_addresses_differ(&mut reader);
        reader.finish().map(|()| config)
    }

    /// Returns the user who should own a new data folder, if these are the settings of the
    /// installed service.
    pub fn service_user(&self) -> Option<&'static str> {
        (self.file.as_deref() == Some(Path::new("/etc/awalad/awalad.toml"))).then_some("awalad")
    }

    pub fn listeners(&self) -> [(Service, &[ListenUrl]); 6] {
        [
            (Service::Poweb, &self.poweb.listen),
            (Service::Courier, &self.courier.listen),
            (Service::Neighbours, &self.neighbours.listen),
            (Service::Relay, &self.tunnel.relay_listen),
            (Service::Admin, &self.admin.listen),
            (Service::Messenger, &self.messenger.listen),
        ]
    }

    /// Whether any listener serves the gateway's TLS certificate.
    pub fn needs_tls(&self) -> bool {
        let serving =
            self.listeners().into_iter().filter(|(service, _)| service.shows_certificate());
        serving.flat_map(|(_, urls)| urls).any(|url| url.tls)
    }

    fn check_addresses_differ(&self, reader: &mut Reader) {
        let mut seen: Vec<&ListenUrl> = Vec::new();
        for (service, urls) in self.listeners() {
            for url in urls.iter().filter(|url| url.address.port() != 0) {
                let address = url.authority();
                match seen.iter().find(|earlier| earlier.overlaps(url)).map(|one| one.authority()) {
                    Some(same) if same == address => {
                        reader.refuse(service.key(), format!("{address} is listed twice"));
                    }
                    Some(other) => {
                        let problem = format!("{other} and {address} overlap, so list only one");
                        reader.refuse(service.key(), problem);
                    }
                    None => seen.push(url),
                }
            }
        }
    }

    /// Applies the settings in `new` that can change while the daemon runs. Returns the keys of the
    /// other settings that differ, which need a restart.
    pub fn adopt(&mut self, new: Self) -> Vec<&'static str> {
        let address = |config: &Self| config.role.internet().map(|own| own.address.clone());
        let is_same_role = self.role.name() == new.role.name();
        let is_same_place = is_same_role && address(self) == address(&new);
        let is_same_source = self.acme.is_some() == new.acme.is_some();
        let fixed = [
            ("data_dir", self.data_dir == new.data_dir),
            ("role", is_same_role),
            ("internet.address", is_same_place || !is_same_role),
            ("storage.url", self.storage.database == new.storage.database),
            ("acme.enabled", is_same_source),
            ("log.output", self.log.output == new.log.output),
            ("courier.carry", self.courier.carry == new.courier.carry),
            ("neighbours.discover", self.neighbours.discover == new.neighbours.discover),
            ("admin.hosts", self.admin.hosts == new.admin.hosts),
            ("messenger.hosts", self.messenger.hosts == new.messenger.hosts),
        ];
        let listeners = self.listeners().into_iter().zip(new.listeners());
        let fixed = fixed.into_iter().chain(listeners.map(|(old, new)| (old.0.key(), old == new)));
        let deferred = fixed.filter(|(_, is_same)| !is_same).map(|(key, _)| key).collect();

        (self.log.level, self.limits, self.network) = (new.log.level, new.limits, new.network);
        self.storage = Storage { database: self.storage.database.take(), ..new.storage };
        self.tls.ca_file = new.tls.ca_file;
        if is_same_source {
            (self.tls.files, self.acme) = (new.tls.files, new.acme);
        }
        self.courier.cargo_size = new.courier.cargo_size;
        self.courier.max_size = new.courier.max_size;
        self.courier.allow_private_targets = new.courier.allow_private_targets;
        self.messenger.max_size = new.messenger.max_size;
        self.tunnel.destination = new.tunnel.destination;
        // The meanings and defaults of these settings depend on the role.
        if is_same_place {
            self.role = new.role;
            (self.courier.address, self.courier.auto_sync) =
                (new.courier.address, new.courier.auto_sync);
            self.poweb.allow_public_sources = new.poweb.allow_public_sources;
        }
        deferred
    }
}

impl Poweb {
    fn read(reader: &mut Reader, role: RoleName) -> Self {
        let chosen = reader.get("poweb.listen", values::list::<ListenUrl>);
        let default = || match role {
            // The Awala Ping app knows only port 13276.
            RoleName::Private => [276, 13276].map(ListenUrl::loopback).into(),
            RoleName::Internet => {
                let address = (Ipv6Addr::UNSPECIFIED, 443).into();
                vec![ListenUrl { tls: true, address, ..ListenUrl::loopback(0) }]
            }
        };
        let mut is_set = |key| reader.get(key, values::boolean);
        let poweb = Self {
            has_default_listen: chosen.is_none(),
            listen: chosen.unwrap_or_else(default),
            allow_plain_http: is_set("poweb.allow_plain_http").unwrap_or(false),
            allow_public_sources: is_set("poweb.allow_public_sources")
                .unwrap_or(role == RoleName::Internet),
        };
        if poweb.listen.is_empty() {
            reader.refuse("poweb.listen", "the list is empty");
        }
        if let Err(problem) = poweb.listen.iter().try_for_each(|url| poweb.check_encryption(url)) {
            reader.refuse("poweb.listen", problem);
        }
        poweb
    }

    /// Refuses a listener that would take plain HTTP from the network, unless the operator has
    /// allowed that.
    pub fn check_encryption(&self, url: &ListenUrl) -> Result<(), String> {
        if self.allow_plain_http {
            return Ok(());
        }
        url.check_encryption("poweb.allow_plain_http")
    }
}

impl Tls {
    fn read(reader: &mut Reader) -> Self {
        let ca_file = reader.path("tls.ca_file");
        Self { files: TlsFiles::read(reader), ca_file }
    }

    fn is_unset(&self) -> bool {
        self.files.is_none() && self.ca_file.is_none()
    }
}

impl TlsFiles {
    fn read(reader: &mut Reader) -> Option<Self> {
        match (reader.path("tls.certificate"), reader.path("tls.key")) {
            (Some(certificate), Some(key)) => return Some(Self { certificate, key }),
            (Some(_), None) => reader.refuse("tls.certificate", "tls.key must be set as well"),
            (None, Some(_)) => reader.refuse("tls.key", "tls.certificate must be set as well"),
            (None, None) => {}
        }
        None
    }
}

impl Limits {
    fn read(reader: &mut Reader, role: RoleName) -> Self {
        let mut limits = match role {
            RoleName::Private => Self::default(),
            // Each node of an Internet gateway keeps a connection open.
            RoleName::Internet => Self { connections: 16_384, nodes: 10_000, ..Self::default() },
        };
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
