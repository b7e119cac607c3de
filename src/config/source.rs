//! Finding the settings, and merging the file with the environment.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use config::{FileFormat, Source, Value, ValueKind};

use super::ConfigError;
use crate::files;

const SERVICE_FOLDER: &str = "/var/lib/awalad";
const MAX_FILE_SIZE: u64 = 1 << 20;
const VARIABLE_PREFIX: &str = "AWALAD_";
const TOP_LEVEL_VARIABLES: [&str; 2] = ["AWALAD_DATA_DIR", "AWALAD_ROLE"];

/// What the settings depend on besides the file.
#[derive(Clone, Debug, Default)]
pub struct Environment {
    pub variables: HashMap<String, String>,
    /// Root, or the service's own user.
    pub is_system: bool,
}

impl Environment {
    pub fn of_this_process() -> Result<Self, ConfigError> {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .collect();
        let user = rustix::process::geteuid();
        // A wrong guess would choose another data folder, and so another identity.
        let is_system = user.is_root()
            || match files::metadata(Path::new(SERVICE_FOLDER)) {
                Ok(folder) => folder.is_some_and(|folder| folder.uid() == user.as_raw()),
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => false,
                Err(error) => {
                    return Err(ConfigError {
                        origin: SERVICE_FOLDER.into(),
                        problem: error.to_string(),
                    });
                }
            };
        Ok(Self { variables, is_system })
    }

    pub(super) fn default_data_dir(&self) -> Option<PathBuf> {
        let base = self.base("/var/lib", "XDG_DATA_HOME", ".local/share")?;
        Some(base.join("awalad"))
    }

    fn default_file(&self) -> Option<PathBuf> {
        Some(self.base("/etc", "XDG_CONFIG_HOME", ".config")?.join("awalad/awalad.toml"))
    }

    fn base(&self, for_system: &str, xdg_variable: &str, under_home: &str) -> Option<PathBuf> {
        if self.is_system {
            return Some(for_system.into());
        }
        let folder = |name| self.variables.get(name).map(PathBuf::from).filter(|p| p.is_absolute());
        folder(xdg_variable).or_else(|| Some(folder("HOME")?.join(under_home)))
    }

    /// Scripts name their own variables after us too (`AWALAD_BINARY`), and those are no mistake.
    fn overrides(&self) -> config::Environment {
        let is_setting = |name: &str| {
            name.starts_with(VARIABLE_PREFIX) && name.contains("__")
                || TOP_LEVEL_VARIABLES.contains(&name)
        };
        let variables = self.variables.clone().into_iter().filter(|(name, _)| is_setting(name));
        config::Environment::with_prefix("AWALAD")
            .prefix_separator("_")
            .separator("__")
            .ignore_empty(true)
            .source(Some(variables.collect()))
    }
}

/// Every setting that was given, by its dotted key.
pub(super) struct Given {
    pub file: Option<PathBuf>,
    pub settings: BTreeMap<String, Setting>,
}

pub(super) struct Setting {
    pub value: Value,
    /// The file or the variable that gave it.
    pub origin: String,
}

pub(super) fn read(chosen: Option<&Path>, environment: &Environment) -> Result<Given, ConfigError> {
    let mut given = Given { file: None, settings: BTreeMap::new() };
    if let Some(path) = chosen.map(Path::to_owned).or_else(|| environment.default_file()) {
        let origin = path.display().to_string();
        let refuse = |problem| ConfigError { origin: origin.clone(), problem };
        match read_text(&path) {
            Ok(text) => {
                let file = config::File::from_str(&text, FileFormat::Toml);
                let table = file.collect().map_err(|error| refuse(error.to_string()))?;
                given.add("", table, &|_| origin.clone());
                given.file = Some(path);
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound && chosen.is_none() => {}
            Err(error) => return Err(refuse(format!("cannot read it: {error}"))),
        }
    }
    let variables = environment.overrides().collect().map_err(|error| ConfigError {
        origin: "the environment".into(),
        problem: error.to_string(),
    })?;
    let variable =
        |key: &str| format!("{VARIABLE_PREFIX}{}", key.replace('.', "__").to_uppercase());
    given.add("", variables, &variable);
    Ok(given)
}

impl Given {
    fn add(
        &mut self,
        path: &str,
        table: config::Map<String, Value>,
        origin: &dyn Fn(&str) -> String,
    ) {
        for (name, value) in table {
            let key = format!("{path}{name}");
            match value.kind {
                ValueKind::Table(inner) if !inner.is_empty() => {
                    self.add(&format!("{key}."), inner, origin);
                }
                _ => {
                    self.settings.insert(key.clone(), Setting { value, origin: origin(&key) });
                }
            }
        }
    }
}

pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    Ok(decode_text(&bytes).trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Editors save UTF-16 with or without a mark, and Latin-1 without saying so.
fn decode_text(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes),
        _ => (bytes.utf8_chunks())
            .flat_map(|chunk| {
                chunk.valid().chars().chain(chunk.invalid().iter().map(|&b| b.into()))
            })
            .collect(),
    }
}
