use std::{env, fs, io};

fn main() -> io::Result<()> {
    // The migrations are embedded, so a new one must cause a rebuild.
    println!("cargo:rerun-if-changed=migrations");
    println!("cargo:rerun-if-changed=layout.ld");

    // GNU ld and lld read the script. A linker that someone has chosen, such as mold, may not.
    let setting = |name| env::var(name).unwrap_or_default();
    let flags = setting("CARGO_ENCODED_RUSTFLAGS");
    let is_usual_linker = setting("RUSTC_LINKER").is_empty() && !flags.contains("link");
    let is_for_use = setting("PROFILE") == "release";
    if is_for_use && is_usual_linker && setting("CARGO_CFG_TARGET_OS") == "linux" {
        // Cargo keeps a path in its own folder right when the checkout moves.
        let script = format!("{}/layout.ld", setting("OUT_DIR"));
        fs::copy("layout.ld", &script)?;
        println!("cargo:rustc-link-arg-bins=-T{script}");
    }
    Ok(())
}
