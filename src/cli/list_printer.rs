//! Prints a list item by item as it arrives, so that a long queue needs no more memory than a short
//! one.

use std::io::{self, Write};

use serde::Serialize;

use super::CommandError;
use super::output::{self, Output};

/// Prints a table or paragraphs, or else a JSON array with one item on each line.
pub(super) struct ListPrinter {
    output: Output,
    /// The table's heading. Without one, the items are paragraphs.
    heading: Option<String>,
    is_empty: bool,
}

impl ListPrinter {
    pub fn new(output: Output, heading: String) -> Self {
        Self { output, heading: Some(heading), is_empty: true }
    }

    pub fn of_paragraphs(output: Output) -> Self {
        Self { output, heading: None, is_empty: true }
    }

    pub fn add(&mut self, item: &impl Serialize, text: &str) -> Result<(), CommandError> {
        let is_first = std::mem::take(&mut self.is_empty);
        if self.output.json {
            let separator = if is_first { '[' } else { ',' };
            let item = serde_json::to_string(item).map_err(CommandError::new)?;
            return Ok(write!(io::stdout(), "{separator}\n  {}", output::printable_json(&item))?);
        }
        match (&self.heading, is_first) {
            (Some(heading), true) => output::line(heading)?,
            (None, false) => output::line("")?,
            _ => {}
        }
        output::line(&output::printable(text))
    }

    /// Ends the list. For people, an empty one is replaced by the sentence `if_empty`.
    pub fn finish(self, if_empty: &str) -> Result<(), CommandError> {
        match (self.output.json, self.is_empty) {
            (true, true) => output::line("[]"),
            (true, false) => output::line("\n]"),
            (false, true) => output::line(if_empty),
            (false, false) => Ok(()),
        }
    }
}
