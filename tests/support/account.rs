//! Plays a person with an account on the daemon's built-in endpoint, by its commands.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

use super::{CommandOutput, Daemon, until};

#[derive(Clone, Copy)]
pub struct Account<'a> {
    pub daemon: &'a Daemon,
    pub name: &'a str,
}

impl<'a> Account<'a> {
    pub fn add(daemon: &'a Daemon, name: &'a str) -> Self {
        daemon.json(&["accounts", "add", name]);
        Self { daemon, name }
    }

    /// Adds the accounts Alice and Bob, and makes them contacts.
    pub fn pair(daemon: &'a Daemon) -> (Self, Self) {
        let (alice, bob) = (Self::add(daemon, "Alice"), Self::add(daemon, "Bob"));
        alice.introduce(bob);
        (alice, bob)
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        self.daemon.command(&[arguments, &["--as", self.name]].concat())
    }

    pub fn run(&self, arguments: &[&str]) -> CommandOutput {
        CommandOutput::of(&mut self.command(arguments))
    }

    /// Runs a command with `input` on its standard input.
    pub fn run_with(&self, arguments: &[&str], input: &[u8]) -> CommandOutput {
        let (reader, mut writer) = std::io::pipe().unwrap();
        std::thread::scope(|scope| {
            // A command that fails may not read it all.
            scope.spawn(move || writer.write_all(input).ok());
            CommandOutput::of(self.command(arguments).stdin(Stdio::from(reader)))
        })
    }

    /// Runs a command that must succeed, with `--json`, and returns what it printed.
    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        self.daemon.json(&[arguments, &["--as", self.name]].concat())
    }

    /// Makes two accounts contacts under their own names. Parcels must be able to pass between them.
    pub fn introduce(&self, guest: Account) {
        let invitation = self.run(&["invite", guest.name]).stdout;
        let added = guest.run_with(&["contacts", "add", self.name, "-"], invitation.as_bytes());
        assert_eq!(added.code, Some(0), "{added:?}");
        until("the guest to answer", || {
            let contacts = self.json(&["contacts", "list"]);
            let is_active = |it: &Value| it["name"] == guest.name && it["state"] == "active";
            contacts.as_array().unwrap().iter().any(is_active).then_some(())
        });
    }

    /// Sends a message, and returns its id.
    #[track_caller]
    pub fn send(&self, arguments: &[&str]) -> String {
        self.json(&[&["send"], arguments].concat())["id"].as_str().unwrap().into()
    }

    #[track_caller]
    pub fn messages(&self) -> Vec<Value> {
        self.json(&["messages", "list"]).as_array().unwrap().clone()
    }

    /// Waits until `count` messages have come in whole, and returns all that have.
    pub fn inbox(&self, count: usize) -> Vec<Value> {
        until("messages to come", || {
            let mut messages = self.messages();
            messages.retain(|message| message["state"] == "received");
            (messages.len() >= count).then_some(messages)
        })
    }
}
