//! Writes a command's result to standard output: as text for people, or as JSON for scripts.

use std::io::{self, Write};

use serde::Serialize;

use super::CommandError;
use crate::control::format::Labelled;

/// The form of output that was asked for, with or without `--json`.
#[derive(Clone, Copy)]
pub(super) struct Output {
    pub json: bool,
}

impl Output {
    /// Prints whichever of the two forms was asked for. Scripts rely on the names of the fields.
    pub fn report(
        self,
        for_scripts: &impl Serialize,
        for_people: &str,
    ) -> Result<(), CommandError> {
        if self.json {
            line(&serde_json::to_string_pretty(for_scripts).map_err(CommandError::new)?)
        } else {
            line(for_people)
        }
    }
}

pub(super) fn line(text: &str) -> Result<(), CommandError> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Escapes every control character but the line break, so that the text cannot steer a terminal.
pub(super) fn printable(text: &str) -> String {
    let escaped = |c: char| {
        if c.is_control() && c != '\n' { c.escape_debug().collect() } else { c.to_string() }
    };
    text.chars().map(escaped).collect()
}

/// Lays out one line for each label and value, with the values in one column.
pub(super) fn labelled(rows: &[Labelled]) -> String {
    let width = rows.iter().map(|row| row.label.len()).max().unwrap_or(0);
    let lines = rows.iter().map(|row| format!("{:width$}  {}", row.label, printable(&row.value)));
    lines.collect::<Vec<_>>().join("\n")
}
