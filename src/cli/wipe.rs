//! The command `wipe`.
//!
//! A running daemon is killed, and not asked to stop. One that hangs would not answer, and one that
//! stops in good order writes to its files first. systemd and procd take that for a crash, and start
//! a new gateway in the empty folder.

use rustix::process::{Signal, kill_process};
use serde::Serialize;

use super::output::printable;
use super::{CommandError, Output};
use crate::config::Config;
use crate::{control, store};

#[derive(Serialize)]
struct Report {
    /// Whether a running gateway was ended.
    stopped: bool,
    left: Vec<Left>,
}

#[derive(Serialize)]
struct Left {
    path: String,
    problem: String,
}

pub(super) async fn run(
    config: &Config,
    is_confirmed: bool,
    output: Output,
) -> Result<(), CommandError> {
    let (data_dir, is_shared) = (&config.data_dir, config.storage.database.is_some());
    let folder = data_dir.display();
    if !is_confirmed {
        let database = if is_shared { " and in the database at storage.url" } else { "" };
        return Err(CommandError::usage(format!(
            "this would stop the gateway, and destroy every key, account, message and parcel in \
            {folder}{database} for good; add --yes to do it"
        )));
    }
    let mut stopped = false;
    let mut remnants = store::wipe(data_dir, &mut || {
        // If this fails, the folder stays locked, and that is reported.
        let daemon = control::listening_process(data_dir);
        stopped |= daemon.is_some_and(|daemon| kill_process(daemon, Signal::KILL).is_ok());
    })?;
    remnants.extend(store::wipe_database(config).await);

    let mut lines = Vec::new();
    if stopped {
        lines.push(
            "The gateway was stopped. If it is a service, it starts again with a new id.".into(),
        );
    }
    lines.push(match remnants.len() {
        0 => format!("Every key, account, message and parcel in {folder} is destroyed."),
        _ => format!("The gateway's data in {folder} is destroyed, except for this:"),
    });
    let is_unfinished = remnants.iter().any(|remnant| remnant.is_in_place);
    let left = remnants
        .into_iter()
        .map(|it| Left { path: it.path.display().to_string(), problem: it.problem });
    let report = Report { stopped, left: left.collect() };
    lines.extend(report.left.iter().map(|Left { path, problem }| format!("  {path}: {problem}")));
    lines.push("Backups, the settings and the system's log were not touched.".into());
    let shown = output.report(&report, &printable(&lines.join("\n")));
    if is_unfinished {
        Err(CommandError::new("the wipe is not finished; see to what is left, and wipe again"))
    } else if !report.left.is_empty() {
        Err(CommandError::new("some data may still be readable; destroy it by other means"))
    } else {
        shown
    }
}
