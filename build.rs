use std::env;

fn main() {
    // The migrations are embedded, so a new one must cause a rebuild.
    println!("cargo:rerun-if-changed=migrations");
    println!("cargo:rerun-if-changed=layout.ld");

    // GNU ld and lld read the script. A linker that someone has chosen, such as mold, may not.
    let setting = |name| env::var(name).unwrap_or_default();
    let flags = setting("CARGO_ENCODED_RUSTFLAGS");
    let is_usual_linker = setting("RUSTC_LINKER").is_empty() && !flags.contains("link");
    if is_usual_linker && setting("CARGO_CFG_TARGET_OS") == "linux" {
        println!("cargo:rustc-link-arg-bins=-T{}/layout.ld", setting("CARGO_MANIFEST_DIR"));
    }
}
