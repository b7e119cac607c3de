//! The linker script names only modules and crates that exist.
//!
//! A pattern that a rename has left behind matches nothing, and the daemon then silently uses more
//! memory when idle. `tests/packages/layout` checks a real link, but needs a release build.

use std::fs;
use std::path::Path;

const SCRIPT: &str = include_str!("../packaging/layout.ld");
const LOCK_FILE: &str = include_str!("../Cargo.lock");

/// Splits a mangled path, such as `6awalad3net`, into its names. Returns `None` if a length in it
/// is wrong.
fn demangle(mut mangled: &str) -> Option<Vec<&str>> {
    let mut names = Vec::new();
    while !mangled.is_empty() {
        let (length, rest) = mangled.split_at(mangled.find(|c: char| !c.is_ascii_digit())?);
        let (name, rest) = rest.split_at_checked(length.parse().ok()?)?;
        names.push(name);
        mangled = rest;
    }
    Some(names)
}

fn is_crate(name: &str) -> bool {
    // This is the one library whose package has another name.
    let package = if name == "webpki" { "rustls_webpki" } else { name };
    name == "core" || LOCK_FILE.replace('-', "_").contains(&format!("name = \"{package}\"\n"))
}

/// Whether `path`, which starts inside this crate, leads to a module or to a function or a struct in one.
fn is_ours(path: &[&str]) -> bool {
    let source = |module: &[&str]| {
        let stem = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module.join("/"));
        fs::read_to_string(stem.with_extension("rs")).or(fs::read_to_string(stem.join("mod.rs")))
    };
    let Some((last, parent)) = path.split_last() else { return false };
    let items = [format!("fn {last}("), format!("struct {last} ")];
    source(path).is_ok()
        || source(parent).is_ok_and(|text| items.iter().any(|item| text.contains(item)))
}

/// Whether the thing exists that a pattern names. `pattern` is the part after `_ZN`.
fn names_something(pattern: &str) -> bool {
    let pattern = pattern.trim_end_matches(['*', '.']);
    let path = match pattern.strip_prefix("*_$LT$") {
        Some(type_path) => Some(type_path.split("..").collect()),
        None => demangle(pattern),
    };
    match path.as_deref() {
        Some(["awalad", inside @ ..]) => is_ours(inside),
        Some([name, ..]) => is_crate(name),
        _ => false,
    }
}

#[test]
fn every_pattern_names_a_module_or_a_crate_that_exists() {
    let words = SCRIPT.split(['(', ')', ' ', '\n']);
    let patterns: Vec<_> = words.filter_map(|word| word.strip_prefix(".text._ZN")).collect();
    assert!(!patterns.is_empty(), "the script is not in the form that this test reads");
    let stale: Vec<_> = patterns.into_iter().filter(|pattern| !names_something(pattern)).collect();
    assert!(stale.is_empty(), "packaging/layout.ld names code that does not exist: {stale:?}");
}

#[test]
fn a_missing_name_or_a_wrong_length_is_noticed() {
    for stale in [
        "6awalad7nowhere*",
        "6awalad3net7nowhere*",
        "6awalad4net*",
        "6awalad2net*",
        "7nowhere*",
        "*_$LT$nowhere..*",
        "*_$LT$awalad..nowhere..*",
    ] {
        assert!(!names_something(stale), "{stale}");
    }
}
