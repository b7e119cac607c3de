//! The config files and the manuals that are shipped.

use std::fs;

use crate::support::*;

#[test]
fn every_example_config_loads() {
    let tls = Daemon::with("poweb.listen = 'https://127.0.0.1:0'").started();
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut files: Vec<_> =
        fs::read_dir(root.join("config")).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.push(root.join("packaging/openwrt/awalad.toml"));
    assert_eq!(files.len(), 6);
    for file in files {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_awalad"));
        command.env("AWALAD_TLS__CERTIFICATE", tls.path("data/tls-certificate.pem"));
        command.env("AWALAD_TLS__KEY", tls.path("data/tls-key.pem"));
        let outcome = CommandOutput::of(command.args(["config", "check", "--config"]).arg(file));
        assert_eq!(outcome.code, Some(0), "{outcome:?}");
    }
}

#[test]
fn the_containers_config_needs_only_a_domain() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/container.toml");
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_awalad"));
    command.args(["config", "check", "--config", file]);
    assert_eq!(CommandOutput::of(&mut command).code, Some(2));
    let outcome = CommandOutput::of(command.env("AWALAD_INTERNET__ADDRESS", "example.com"));
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
}

#[cfg(feature = "manuals")]
#[test]
fn manuals_cover_the_subcommands() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(awalad(&["manuals", folder.path().to_str().unwrap()]).code, Some(0));
    let files = [
        "man/man1/awalad-key.1",
        "bash-completion/completions/awalad",
        "fish/vendor_completions.d/awalad.fish",
        "zsh/site-functions/_awalad",
    ];
    for file in files {
        assert!(fs::read_to_string(folder.path().join(file)).unwrap().contains("rotate"), "{file}");
    }
}
