//! Writing results for people or for scripts.

use std::io::{self, Write};

use serde::Serialize;

use super::Failure;

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub json: bool,
}

impl Output {
    pub fn report(self, for_scripts: &impl Serialize, for_people: &str) -> Result<(), Failure> {
        if self.json {
            line(&serde_json::to_string_pretty(for_scripts).map_err(Failure::new)?)
        } else {
            line(for_people)
        }
    }
}

pub(super) fn line(text: &str) -> Result<(), Failure> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Escapes whatever could steer a terminal.
pub(super) fn printable(text: &str) -> String {
    let escaped = |c: char| {
        if c.is_control() && c != '\n' { c.escape_debug().collect() } else { c.to_string() }
    };
    text.chars().map(escaped).collect()
}

/// Lines of a label and a value, with the values in one column.
pub(super) fn labelled<L: AsRef<str>>(rows: &[(L, String)]) -> String {
    let width = rows.iter().map(|(label, _)| label.as_ref().len()).max().unwrap_or(0);
    let lines = rows
        .iter()
        .map(|(label, value)| format!("{:width$}  {}", label.as_ref(), printable(value)));
    lines.collect::<Vec<_>>().join("\n")
}
