//! The `manuals` command, which makes man pages and shell completions from the same definitions as
//! `--help`.

use std::path::Path;
use std::{fs, io};

use clap::CommandFactory;
use clap_complete::Shell;

use super::arguments::Arguments;

/// Writes the files into `folder`, laid out as under `/usr/share`.
pub(super) fn write(folder: &Path) -> io::Result<()> {
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
    let made = |name| fs::create_dir_all(folder.join(name)).map(|()| folder.join(name));
    clap_mangen::generate_to(Arguments::command(), made("man/man1")?)?;
    let completions = [
        (Shell::Bash, "bash-completion/completions", "awalad"),
        (Shell::Fish, "fish/vendor_completions.d", "awalad.fish"),
        (Shell::Zsh, "zsh/site-functions", "_awalad"),
    ];
    for (shell, place, name) in completions {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Arguments::command(), "awalad", &mut script);
        fs::write(made(place)?.join(name), script)?;
    }
    Ok(())
}
