//! The `config check` and `config show` commands, which need no running daemon.

use serde::Serialize;

use super::output::printable;
use super::{CommandError, Output};
use crate::config::Config;
use crate::daemon;
use crate::gateway::Warning;

#[derive(Serialize)]
struct CheckReport {
    file: Option<String>,
    /// Always true, since invalid settings end the command with an error instead.
    valid: bool,
    warnings: Vec<String>,
}

/// The settings have been loaded, so only the files that they name are left to check.
pub(super) fn check(config: &Config, output: Output) -> Result<(), CommandError> {
    daemon::checked_database_url(config)?;
    let mut warnings = daemon::check_tls_files(config)?;
    warnings.extend(Warning::of_settings(config));
    let warnings: Vec<_> = warnings.iter().map(|warning| warning.text().to_string()).collect();
    let file = config.file.as_ref().map(|file| file.display().to_string());
    let mut text = match &file {
        Some(file) => format!("{} is valid.", printable(file)),
        None => "There is no config file, and the defaults are valid.".into(),
    };
    text.extend(warnings.iter().map(|warning| format!("\nWarning: {warning}.")));
    output.report(&CheckReport { file, valid: true, warnings }, &text)
}

pub(super) fn show(config: &Config, output: Output) -> Result<(), CommandError> {
    output.report(config, toml::to_string(config).map_err(CommandError::new)?.trim_end())
}
