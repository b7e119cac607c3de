//! Shows how much of a file has been copied, in one line on standard error if that is a terminal.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use bytesize::ByteSize;

/// How often the line is drawn. A copy that takes less time than this shows none.
const INTERVAL: Duration = Duration::from_millis(250);
const CLEAR_LINE: &str = "\r\x1b[K";

/// Dropping it clears the line.
pub(super) struct ProgressLine {
    action: &'static str,
    done: u64,
    total: Option<u64>,
    /// `None` if there is no terminal to draw on.
    next_drawing: Option<Instant>,
    is_drawn: bool,
}

impl ProgressLine {
    pub fn new(action: &'static str, total: Option<u64>) -> Self {
        let next_drawing = io::stderr().is_terminal().then(|| Instant::now() + INTERVAL);
        Self { action, done: 0, total, next_drawing, is_drawn: false }
    }

    pub fn advance(&mut self, bytes: usize) {
        self.done += bytes as u64;
        let is_complete = self.is_drawn && Some(self.done) == self.total;
        if is_complete || self.next_drawing.is_some_and(|time| time <= Instant::now()) {
            let mut line = format!("{CLEAR_LINE}{}: {}", self.action, ByteSize(self.done));
            if let Some(total) = self.total {
                line += &format!(" of {} ({}%)", ByteSize(total), self.done * 100 / total.max(1));
            }
            io::stderr().write_all(line.as_bytes()).ok();
            (self.next_drawing, self.is_drawn) = (Some(Instant::now() + INTERVAL), true);
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if self.is_drawn {
            io::stderr().write_all(CLEAR_LINE.as_bytes()).ok();
        }
    }
}
