//! Writes a command's result to standard output: as text for people, or as JSON for scripts.

use std::io::{self, Write};

use serde::Serialize;

use super::CommandError;
use crate::control::format::Labelled;
use crate::text_file::steers_text;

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
            let json = serde_json::to_string_pretty(for_scripts).map_err(CommandError::new)?;
            line(&printable_json(&json))
        } else {
            line(for_people)
        }
    }
}

pub(super) fn line(text: &str) -> Result<(), CommandError> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Tells the user something that is no part of the result, so that the result can be redirected.
pub(super) fn advise(text: &str) {
    writeln!(io::stderr(), "{}", printable(text)).ok();
}

/// Escapes all that could steer a terminal, apart from line breaks.
pub(super) fn printable(text: &str) -> String {
    text.split('\n').map(one_line).collect::<Vec<_>>().join("\n")
}

/// Escapes all that could steer a terminal, and line breaks too.
pub(super) fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for c in text.chars() {
        if steers_text(c) { line.extend(c.escape_debug()) } else { line.push(c) }
    }
    line
}

/// Escapes what JSON allows in a string but could steer a terminal. The strings keep their values.
pub(super) fn printable_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        if c > '~' && steers_text(c) {
            escaped += &format!("\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Lays out one line for each label and value, with the values in one column.
pub(super) fn labelled(rows: &[Labelled]) -> String {
    let width = rows.iter().map(|row| row.label.len()).max().unwrap_or(0);
    let lines = rows.iter().map(|row| format!("{:width$}  {}", row.label, printable(&row.value)));
    lines.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEERING: &str = "\u{1b}[2J\r\u{7f}\u{9b}\u{2028}\u{202e}\u{2066}";
    const WORDS: &str = "می\u{200c}روم 👩\u{200d}👧 e\u{301} \u{200f}\"a\\b\"";

    #[test]
    fn only_what_could_steer_a_terminal_is_escaped() {
        assert_eq!(printable(STEERING), r"\u{1b}[2J\r\u{7f}\u{9b}\u{2028}\u{202e}\u{2066}");
        assert_eq!([printable("a\nb"), one_line("a\nb")], ["a\nb", r"a\nb"]);
        assert_eq!(one_line(WORDS), WORDS);
    }

    #[test]
    fn json_keeps_its_values_but_cannot_steer_a_terminal() {
        let json = printable_json(&serde_json::to_string_pretty(&[STEERING, WORDS]).unwrap());
        assert_eq!(printable(&json), json);
        assert_eq!(serde_json::from_str::<[String; 2]>(&json).unwrap(), [STEERING, WORDS]);
    }
}
