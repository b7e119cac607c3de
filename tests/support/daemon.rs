//! Runs the daemon, and commands against it, in a temporary folder with its own config file.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread::JoinHandle;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use sqlx::{ConnectOptions, Connection};
use tempfile::TempDir;

use super::until;

/// The binary under test: the one that was built with the tests, unless `AWALA_BINARY` names another.
static BINARY: LazyLock<String> = LazyLock::new(|| match std::env::var("AWALA_BINARY") {
    // A wrapper may change the working folder, so the path is made absolute.
    Ok(path) => fs::canonicalize(path).expect("AWALA_BINARY names a file").display().to_string(),
    Err(_) => env!("CARGO_BIN_EXE_awalad").into(),
});

/// What a finished command printed, and its exit code unless a signal killed it.
#[derive(Debug)]
pub struct CommandOutput {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl CommandOutput {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        Self { code: output.status.code(), stdout, stderr }
    }

    /// Checks that the command exited with `code`, and printed one line of error that holds `words`.
    #[track_caller]
    pub fn assert_fails(&self, code: i32, words: &str) {
        let is_told = self.stderr.lines().count() == 1 && self.stderr.contains(words);
        assert!(self.code == Some(code) && is_told, "{self:?}");
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("{self:?}"))
    }
}

/// Runs a command that needs no config.
pub fn awalad(arguments: &[&str]) -> CommandOutput {
    CommandOutput::of(Command::new(&*BINARY).args(arguments))
}

pub struct Daemon {
    pub folder: TempDir,
    /// A program, with its arguments, through which every command is run.
    pub wrapper: Vec<String>,
    log: Arc<Mutex<String>>,
    running: Option<(Child, JoinHandle<()>)>,
}

impl Daemon {
    /// Prepares a daemon without starting it. `settings` are lines of TOML with dotted keys. Unless
    /// they set `poweb.listen`, the system picks a free port.
    pub fn with(settings: &str) -> Self {
        let daemon = Self {
            folder: TempDir::new().unwrap(),
            wrapper: Vec::new(),
            log: Arc::default(),
            running: None,
        };
        daemon.configure(settings);
        daemon
    }

    pub fn configure(&self, settings: &str) {
        let defaults = [("data_dir", "'data'"), ("poweb.listen", "'http://127.0.0.1:0'")];
        let unset = defaults.iter().filter(|(key, _)| !settings.contains(key));
        let defaults: String = unset.map(|(key, value)| format!("{key} = {value}\n")).collect();
        fs::write(self.path("awalad.toml"), defaults + settings).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Returns a command that runs any program through the wrapper.
    pub fn wrapped(&self, program: &str) -> Command {
        let mut words = self.wrapper.iter().map(String::as_str).chain([program]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words);
        command
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.wrapped(&BINARY);
        command.args(arguments).arg("--config").arg(self.path("awalad.toml"));
        command
    }

    pub fn run(&self, arguments: &[&str]) -> CommandOutput {
        CommandOutput::of(&mut self.command(arguments))
    }

    /// Runs a command that must succeed, with `--json`, and returns what it printed.
    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        let outcome = self.run(&[arguments, &["--json"]].concat());
        assert_eq!(outcome.code, Some(0), "{outcome:?}");
        outcome.json()
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.json(&["status"])
    }

    /// Starts the daemon, and does not wait for it to be ready.
    pub fn spawn(&mut self) {
        let mut child = self.command(&["run"]).stderr(Stdio::piped()).spawn().unwrap();
        self.log = Arc::default();
        let (log, lines) = (self.log.clone(), BufReader::new(child.stderr.take().unwrap()).lines());
        let reader = std::thread::spawn(move || {
            lines.map_while(Result::ok).for_each(|line| *log.lock().unwrap() += &(line + "\n"));
        });
        self.running = Some((child, reader));
    }

    /// Starts the daemon, and waits until it listens. If it exits instead, the error is its log.
    pub fn try_start(&mut self) -> Result<(), String> {
        self.spawn();
        until("the daemon to listen", || {
            if self.running.as_mut().unwrap().0.try_wait().unwrap().is_some() {
                self.running.take().unwrap().1.join().unwrap();
                return Some(Err(self.log()));
            }
            self.urls().pop().map(|_| Ok(()))
        })
    }

    pub fn start(&mut self) {
        self.try_start().unwrap_or_else(|log| panic!("the daemon exited:\n{log}"));
    }

    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    /// Returns what the daemon has logged since it was last started.
    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Returns the PoWeb URLs in the log. Each appears again whenever the store has been reopened.
    pub fn urls(&self) -> Vec<String> {
        let log = self.log();
        log.lines()
            .filter_map(|line| Some(line.split_once("serving PoWeb on ")?.1.into()))
            .collect()
    }

    /// Returns the address of the first PoWeb listener.
    pub fn address(&self) -> SocketAddr {
        self.urls()[0].split('/').nth(2).unwrap().parse().unwrap()
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.log()
            .split("status page on http://")
            .nth(1)
            .unwrap()
            .split('/')
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Writes new settings and sends SIGHUP. Returns once the daemon has logged the result.
    pub fn reload(&self, settings: &str) {
        let verdicts = || {
            ["reloaded", "were refused", "not in effect"]
                .map(|words| self.log().matches(words).count())
        };
        let before = verdicts();
        self.configure(settings);
        kill_process(self.pid(), Signal::HUP).unwrap();
        until("the reload", || (verdicts() != before).then_some(()));
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.running.as_ref().unwrap().0)
    }

    /// Sends a signal and waits for the daemon to end. Returns the exit code, unless it was killed.
    pub fn stop(&mut self, signal: Signal) -> Option<i32> {
        kill_process(self.pid(), signal).unwrap();
        let (mut child, reader) = self.running.take().unwrap();
        let code = child.wait().unwrap().code();
        reader.join().unwrap();
        code
    }

    pub fn restart(&mut self, signal: Signal) {
        self.stop(signal);
        self.start();
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Some((child, _)) = &mut self.running {
            child.kill().ok();
            child.wait().ok();
        }
        if std::thread::panicking() {
            eprintln!("The daemon's log:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

/// Runs SQL on a database that no daemon has open.
pub fn change_database_at(path: &Path, sql: &'static str) {
    let options = sqlx::sqlite::SqliteConnectOptions::new().filename(path);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut db = options.connect().await.unwrap();
        sqlx::raw_sql(sql).execute(&mut db).await.unwrap();
        db.close().await.unwrap();
    });
}
