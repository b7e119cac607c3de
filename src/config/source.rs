//! Finding the settings, and merging the file with the environment.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use config::{FileFormat, Source, Value, ValueKind};

use super::{ConfigError, pasted};
use crate::{files, text_file};

const SERVICE_FOLDER: &str = "/var/lib/awalad";
const VARIABLE_PREFIX: &str = "AWALAD_";
const TOP_LEVEL_VARIABLES: [&str; 2] = ["AWALAD_DATA_DIR", "AWALAD_ROLE"];

/// What the settings depend on besides the file.
#[derive(Clone, Debug, Default)]
pub struct Environment {
    pub variables: HashMap<String, String>,
    /// Whether the process runs as root or as the service's own user, and so uses the system's
    /// folders.
    pub is_system: bool,
}

impl Environment {
    pub fn of_this_process() -> Result<Self, ConfigError> {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| {
                let name = name.into_string().ok()?;
                // A setting that is not UTF-8 must be refused later, and not be taken for unset.
                let is_kept = name.starts_with(VARIABLE_PREFIX) || value.to_str().is_some();
                is_kept.then(|| (name, value.to_string_lossy().into_owned()))
            })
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
        self.folder(xdg_variable).or_else(|| Some(self.home()?.join(under_home)))
    }

    pub(super) fn home(&self) -> Option<PathBuf> {
        self.folder("HOME")
    }

    fn folder(&self, variable: &str) -> Option<PathBuf> {
        self.variables.get(variable).map(PathBuf::from).filter(|path| path.is_absolute())
    }

    /// Returns the setting from the variable that has one underscore where the proper variable for
    /// `key` has two, if only that misspelt one is set.
    pub(super) fn with_one_underscore(&self, key: &str) -> Option<Setting> {
        let value_of = |name: &str| self.variables.get(name).filter(|value| !value.is_empty());
        let right = variable_of(key);
        let name = Some(right.replace("__", "_")).filter(|_| value_of(&right).is_none())?;
        Some(Setting { value: value_of(&name)?.as_str().into(), origin: name })
    }

    /// Returns the variables that are ignored, although each looks as if it was meant for one of `keys`.
    pub(super) fn near_misses(&self, keys: &[&'static str]) -> Vec<MisspeltVariable> {
        let misspelt = |name: &String| {
            let typed = name.strip_prefix(VARIABLE_PREFIX).filter(|rest| !rest.contains("__"))?;
            let typed: String = typed.to_lowercase().chars().take(100).collect();
            let likeness =
                |key: &str| strsim::normalized_damerau_levenshtein(&typed, &key.replace('.', "_"));
            let key = keys.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
            let meant = match likeness(key) {
                1.0 => None,
                0.8.. => Some(key),
                // Going without a proxy can put its user in danger.
                _ => typed.ends_with("proxy").then_some("network.proxy"),
            };
            Some(MisspeltVariable { name: name.clone(), meant: variable_of(meant?) })
        };
        let mut found: Vec<_> = self.variables.keys().filter_map(misspelt).collect();
        found.sort();
        found
    }

    /// Returns the variables that are settings. Scripts also name variables of their own after us,
    /// such as `AWALAD_BINARY`, and those are ignored.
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

/// A variable that is no setting, and the one that was probably meant.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MisspeltVariable {
    pub name: String,
    pub meant: String,
}

/// Every setting that was given, by its dotted key.
pub(super) struct Given {
    pub file: Option<PathBuf>,
    pub settings: BTreeMap<String, Setting>,
}

pub(super) struct Setting {
    pub value: Value,
    /// The file or the environment variable that the setting came from.
    pub origin: String,
}

impl Setting {
    pub fn is_garbled_variable(&self) -> bool {
        self.origin.starts_with(VARIABLE_PREFIX)
            && matches!(&self.value.kind, ValueKind::String(text) if text.contains(char::REPLACEMENT_CHARACTER))
    }
}

/// Reads the `chosen` file, or else the default one if it exists, and then the environment's
/// overrides.
pub(super) fn read(chosen: Option<&Path>, environment: &Environment) -> Result<Given, ConfigError> {
    let mut given = Given { file: None, settings: BTreeMap::new() };
    if let Some(path) = chosen.map(Path::to_owned).or_else(|| environment.default_file()) {
        let origin = path.display().to_string();
        let refuse = |problem| ConfigError { origin: origin.clone(), problem };
        match text_file::read(&path) {
            Ok(text) => {
                given.add("", parse(&text).map_err(refuse)?, &|_| origin.clone());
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
    given.add("", variables, &variable_of);
    Ok(given)
}

fn variable_of(key: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", key.replace('.', "__").to_uppercase())
}

fn parse(text: &str) -> Result<config::Map<String, Value>, String> {
    let text = if text.parse::<toml::Table>().is_ok() { text } else { &pasted::straighten(text) };
    // The error's own text quotes the line, which may hold a password.
    text.parse::<toml::Table>().map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or(text);
        let line = before.split('\n').count();
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        format!("line {line}, column {column}: {}", error.message().trim().replace('\n', ", "))
    })?;
    config::File::from_str(text, FileFormat::Toml).collect().map_err(|error| error.to_string())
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
