//! Prints a list item by item as it arrives, so that a long queue needs no more memory than a short
//! one.

use std::io::{self, Write};

use serde::Serialize;

use super::CommandError;
use super::output::{self, Output};

/// Prints a table, or a JSON array with one item on each line.
pub(super) struct ListPrinter {
    output: Output,
    /// The table's heading, which is taken when the first item is printed.
    heading: Option<String>,
}

impl ListPrinter {
    pub fn new(output: Output, heading: String) -> Self {
        Self { output, heading: Some(heading) }
    }

    pub fn add(&mut self, item: &impl Serialize, row: &str) -> Result<(), CommandError> {
        let heading = self.heading.take();
        if self.output.json {
            let separator = if heading.is_some() { '[' } else { ',' };
            let item = serde_json::to_string(item).map_err(CommandError::new)?;
            return Ok(write!(io::stdout(), "{separator}\n  {item}")?);
        }
        heading.as_deref().map(output::line).transpose()?;
        output::line(&output::printable(row))
    }

    /// Ends the list. A table with no rows is replaced by the sentence `if_empty`.
    pub fn finish(self, if_empty: &str) -> Result<(), CommandError> {
        match (self.output.json, self.heading.is_some()) {
            (true, true) => output::line("[]"),
            (true, false) => output::line("\n]"),
            (false, true) => output::line(if_empty),
            (false, false) => Ok(()),
        }
    }
}
