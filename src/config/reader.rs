//! Hands out the settings one by one, so that each mistake names its key, and keys that nobody
//! asked for are noticed.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use config::{Value, ValueKind};

use super::pasted::without_password;
use super::paths::{self, Found};
use super::source::{Given, MisspeltVariable};
use super::{ConfigError, Environment, values};

/// How alike, from 0 to 1, an unknown key and a known one must be for a suggestion.
const NEAR_MISS: f64 = 0.6;

pub(super) struct Reader {
    given: Given,
    environment: Environment,
    /// The keys that have been asked for, which are all the valid ones by the end.
    known: Vec<&'static str>,
    first_mistake: Option<ConfigError>,
}

impl Reader {
    pub fn new(given: Given, environment: Environment) -> Self {
        Self { given, environment, known: Vec::new(), first_mistake: None }
    }

    pub fn file(&self) -> Option<&Path> {
        self.given.file.as_deref()
    }

    /// Returns the parsed setting, or `None` if it is absent or wrong. [`Self::finish`] reports a
    /// wrong one.
    pub fn get<T>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(Value) -> Result<T, String>,
    ) -> Option<T> {
        self.known.push(key);
        if let Some(setting) = self.environment.with_one_underscore(key) {
            self.given.settings.insert(key.into(), setting);
        }
        let setting = self.given.settings.get(key)?;
        let parsed = if setting.is_garbled_variable() {
            Err("it is not UTF-8".into())
        } else {
            parse(setting.value.clone())
        };
        parsed.map_err(|problem| self.refuse(key, problem)).ok()
    }

    /// Call it once every key has been asked for.
    pub fn misspelt_variables(&self) -> Vec<MisspeltVariable> {
        self.environment.near_misses(&self.known)
    }

    /// Replaces a default with the setting, if that was given.
    pub fn update<T>(
        &mut self,
        key: &'static str,
        field: &mut T,
        parse: impl FnOnce(Value) -> Result<T, String>,
    ) {
        if let Some(value) = self.get(key, parse) {
            *field = value;
        }
    }

    /// Records a mistake in the setting `key`. Only the first mistake is reported.
    pub fn refuse(&mut self, key: &str, problem: impl Display) {
        let origin = self.given.settings.get(key).map_or("the settings", |given| &given.origin);
        let mistake = ConfigError { origin: origin.into(), problem: format!("{key}: {problem}") };
        self.first_mistake.get_or_insert(mistake);
    }

    pub fn path(&mut self, key: &'static str) -> Option<PathBuf> {
        self.find_path(key).map(|found| found.path)
    }

    pub fn find_path(&mut self, key: &'static str) -> Option<Found> {
        let typed = self.get(key, values::path)?;
        let base = self.file().and_then(Path::parent).unwrap_or(Path::new(""));
        paths::find(&typed, base, &self.environment)
            .map_err(|problem| self.refuse(key, problem))
            .ok()
    }

    /// Fails if a key was given that nobody asked for, or if any setting was wrong.
    pub fn finish(self) -> Result<(), ConfigError> {
        // A misspelt key comes first, since it is often the cause of the other mistakes.
        let mut settings = self.given.settings.iter();
        if let Some((key, setting)) =
            settings.find(|(key, given)| !self.is_known(key, &given.value))
        {
            let hint = self.nearest(key).map(|known| format!("; did you mean {known}?"));
            let problem =
                format!("{}: no such setting{}", without_password(key), hint.unwrap_or_default());
            return Err(ConfigError { origin: setting.origin.clone(), problem });
        }
        self.first_mistake.map_or(Ok(()), Err)
    }

    /// Whether `key` is a setting, or the heading of an empty section, which is read as a table.
    fn is_known(&self, key: &str, value: &Value) -> bool {
        let is_heading = |known: &str| {
            matches!(value.kind, ValueKind::Table(_))
                && known.split_once('.').is_some_and(|(heading, _)| heading == key)
        };
        self.known.iter().any(|known| *known == key || is_heading(known))
    }

    /// Returns the known key that is most like `key`. The last parts of the keys are also compared
    /// alone, which finds a key that was put under the wrong heading.
    fn nearest(&self, key: &str) -> Option<&'static str> {
        fn last(key: &str) -> &str {
            key.rsplit('.').next().unwrap_or(key)
        }
        let key: String = key.to_lowercase().chars().take(100).collect();
        let compare = strsim::normalized_damerau_levenshtein;
        let likeness = |known: &str| compare(&key, known).max(compare(last(&key), last(known)));
        (self.known.iter().copied().filter(|known| likeness(known) >= NEAR_MISS)).max_by(|a, b| {
            likeness(a).total_cmp(&likeness(b)).then(compare(&key, a).total_cmp(&compare(&key, b)))
        })
    }
}
