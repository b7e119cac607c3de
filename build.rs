//! Links release builds with the scripts that arrange their code, and makes a new migration cause a
//! rebuild.

use std::{env, fs, io};

/// The linker scripts in `packaging`. Code that both name goes where the first says.
const SCRIPTS: [&str; 2] = ["idle.ld", "layout.ld"];

fn main() -> io::Result<()> {
    // The migrations are embedded, so a new one must cause a rebuild.
    println!("cargo:rerun-if-changed=migrations");
    SCRIPTS.iter().for_each(|script| println!("cargo:rerun-if-changed=packaging/{script}"));

    // GNU ld and lld read the scripts. A linker that someone has chosen, such as mold, may not.
    let setting = |name| env::var(name).unwrap_or_default();
    let flags = setting("CARGO_ENCODED_RUSTFLAGS");
    let is_usual_linker = setting("RUSTC_LINKER").is_empty() && !flags.contains("link");
    let is_release = setting("PROFILE") == "release";
    if is_release && is_usual_linker && setting("CARGO_CFG_TARGET_OS") == "linux" {
        // The linker is given a copy, since cargo corrects a path in its own folder when the
        // checkout moves.
        let folder = setting("OUT_DIR");
        for script in SCRIPTS {
            fs::copy(format!("packaging/{script}"), format!("{folder}/{script}"))?;
            println!("cargo:rustc-link-arg-bins=-T{folder}/{script}");
        }
        // The binary is stripped, so `tests/packages/layout` reads this map of where its code went.
        println!("cargo:rustc-link-arg-bins=-Xlinker");
        println!("cargo:rustc-link-arg-bins=-Map={folder}/layout.map");
    }
    Ok(())
}
