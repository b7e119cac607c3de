//! Turns a path as it was typed into the path that was meant, allowing for quotes, `~` and `$HOME`.

use std::path::{Path, PathBuf};

use super::pasted::bare;
use super::source::Environment;
use crate::files;

/// The path that a setting resolves to.
pub(super) struct Found {
    pub path: PathBuf,
    /// Whether the path was taken literally, although it looks as if another was meant.
    pub is_literal: bool,
}

/// Resolves a typed path. A relative one starts at `base`, the config file's folder, so that the
/// daemon and the commands agree on it wherever they are run.
pub(super) fn find(typed: &str, base: &Path, environment: &Environment) -> Result<Found, String> {
    let resolve = |path: &Path| {
        let path = base.join(path);
        std::path::absolute(&path).unwrap_or(path)
    };
    let (literal, meant) = (resolve(typed.as_ref()), meant(typed, environment));
    let meant = meant.map(|path| resolve(&path));
    if meant.as_ref() == Ok(&literal) {
        return Ok(Found { path: literal, is_literal: false });
    }
    // Earlier releases took every path literally, and may have put the gateway's keys there.
    match files::exists(&literal) {
        Ok(true) => Ok(Found { path: literal, is_literal: true }),
        Ok(false) => meant.map(|path| Found { path, is_literal: false }),
        Err(error) => Err(format!("cannot tell whether {literal:?} exists: {error}")),
    }
}

/// Removes quotes and expands the home folder. Fails for anything else that only a shell could
/// expand.
fn meant(typed: &str, environment: &Environment) -> Result<PathBuf, String> {
    let path = bare(typed);
    if path.is_empty() {
        return Err("expected a path in quotes".into());
    }
    let (first, rest) = path.split_once('/').unwrap_or((path, ""));
    // Root and the service read the same settings, and have different homes.
    let home = environment.home().filter(|_| !environment.is_system);
    let (start, rest) = match home {
        Some(home) if ["~", "$HOME", "${HOME}"].contains(&bare(first)) => {
            (home, rest.trim_start_matches('/'))
        }
        _ => (PathBuf::new(), path),
    };
    let is_for_a_shell = |(place, part): &(usize, &str)| {
        part.trim_start_matches('"').starts_with('$')
            || part.contains("${")
            || *place == 0 && part.starts_with('~')
    };
    match rest.split('/').enumerate().find(is_for_a_shell) {
        Some((_, part)) => Err(format!(
            "write the path in full, since only a shell knows what {} stands for",
            part.escape_debug()
        )),
        None => Ok(start.join(rest).components().collect()),
    }
}
