//! A namespace that lasts as long as a test, and that commands can be run in.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

pub struct Namespace {
    /// The process that keeps the namespace alive. It ends when its standard input is closed.
    holder: Child,
    kind: &'static str,
}

impl Namespace {
    /// `kind` is a flag of `unshare`. `setup` is a shell command to run inside, with `argument` as `$1`.
    pub fn new(kind: &'static str, setup: &str, argument: &Path) -> Self {
        let mut holder = Command::new("unshare")
            .args([kind, "sh", "-c", &format!("{setup} && echo ready && exec cat"), "sh"])
            .arg(argument)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("unshare is in util-linux");
        let mut answer = String::new();
        BufReader::new(holder.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
        assert_eq!(answer, "ready\n", "this user may not make namespaces here");
        Self { holder, kind }
    }

    /// Returns the words to put before a command to run it inside the namespace.
    pub fn wrapper(&self) -> Vec<String> {
        let target = format!("--target={}", self.holder.id());
        ["nsenter", &target, self.kind].map(Into::into).into()
    }

    /// Returns the path by which a file inside the namespace is reached from outside.
    pub fn reach(&self, path: &Path) -> PathBuf {
        format!("/proc/{}/root{}", self.holder.id(), path.display()).into()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        drop(self.holder.stdin.take());
        self.holder.wait().ok();
    }
}
