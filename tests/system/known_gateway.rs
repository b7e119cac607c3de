//! A gateway whose contents are known, so that what is left of it after a fault can be compared.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::support::*;

/// These make a gateway keep a TLS pair and a tunnel's client token. The tunnel's token file is
/// never made, so nothing is dialled.
pub const SETTINGS: &str = "
    poweb.listen = ['http://127.0.0.1:0', 'https://127.0.0.1:0']
    tunnel.destination = '127.0.0.1:1'
    tunnel.endpoint = '127.0.0.1:1'
    tunnel.token_file = 'no-token'";

/// What a gateway keeps beside its keys and its database.
const OTHER_FILES: [&str; 3] = ["tls-certificate.pem", "tls-key.pem", "tunnel-client-token"];

/// The result of a check. One kind of fault always gives the same words, so that a sweep can group
/// its failures by them.
pub type Verdict = Result<(), String>;

pub fn require(condition: bool, complaint: &str) -> Verdict {
    if condition { Ok(()) } else { Err(complaint.into()) }
}

/// How many damaged databases the warnings of this status name.
pub fn salvages(status: &Value) -> usize {
    let warnings = status["warnings"].as_array().unwrap();
    warnings.iter().filter(|warning| warning.as_str().unwrap().contains("damaged-")).count()
}

/// Starts a daemon on a healthy disk.
pub fn start(daemon: &mut Daemon) -> Verdict {
    daemon.try_start().map_err(|log| {
        let reason = log.lines().last().unwrap_or_default();
        let reason = reason.replace(daemon.folder.path().to_str().unwrap(), "");
        format!("it does not start on a healthy disk: {reason}")
    })
}

pub struct KnownGateway {
    pub daemon: Daemon,
    pub sender: App,
    pub route: ParcelRoute,
    recipient: App,
    pub id: Value,
    /// The parcels in its queue, oldest first.
    pub parcels: Vec<Vec<u8>>,
    /// How many damaged databases it should have set aside.
    pub salvages: usize,
    other_files: [Vec<u8>; 3],
}

impl KnownGateway {
    /// Starts a gateway, queues some parcels in it, and leaves it running.
    pub fn new() -> Self {
        let (daemon, sender, recipient, route) = pair(SETTINGS);
        let other_files = until("the TLS pair and the token", || {
            let files = read_other_files(&daemon, &daemon.path("data"));
            files.iter().all(|file| !file.is_empty()).then_some(files)
        });
        let (id, parcels) = (daemon.status()["id"].clone(), Vec::new());
        let mut known =
            Self { daemon, sender, route, recipient, id, parcels, salvages: 0, other_files };
        // The second largest is stored in several pieces, and the largest in a file.
        for size in [100, 100, 20_000, 100, 100, 160_000, 300_000, 100] {
            known.add_parcel(size);
        }
        known
    }

    pub fn add_parcel(&mut self, payload_size: usize) {
        self.parcels.push(self.sender.send(&self.daemon, self.route.sized(payload_size)));
    }

    pub fn back_up(&self) -> PathBuf {
        let file = self.daemon.path("backup");
        self.daemon.json(&["backup", file.to_str().unwrap()]);
        file
    }

    /// Returns a daemon with a copy of the data folder. The known gateway must have been stopped.
    pub fn copy(&self) -> Daemon {
        let copy = Daemon::with(SETTINGS);
        let folders = [self.daemon.path("data"), copy.path("data")];
        assert!(Command::new("cp").arg("--archive").args(folders).status().unwrap().success());
        copy
    }

    /// Collects all the parcels from a running daemon. Fails unless that daemon has this gateway's
    /// id, files and parcels, and reports just the damage that is expected.
    pub fn collect_from(&self, daemon: &Daemon, data: &Path) -> Result<Vec<Vec<u8>>, String> {
        let status = daemon.status();
        require(status["id"] == self.id, "the id has changed")?;
        for (name, (found, known)) in
            OTHER_FILES.iter().zip(read_other_files(daemon, data).iter().zip(&self.other_files))
        {
            require(found == known, &format!("{name} has changed"))?;
        }
        let (parcels, code) = self.recipient.try_collect(daemon.address(), usize::MAX);
        let is_whole = self.parcels.iter().all(|parcel| parcels.contains(parcel));
        let loss = if is_whole { "" } else { ", and parcels are lost" };
        require(salvages(&status) <= self.salvages, &format!("a needless salvage{loss}"))?;
        require(salvages(&status) == self.salvages, &format!("no damage is reported{loss}"))?;
        require(code == Some(1000), &format!("a collection ends with {code:?}"))?;
        require(is_whole, "parcels are lost")?;
        Ok(parcels)
    }

    /// Checks that a running daemon is this gateway, whole. That empties its queue.
    pub fn compare(&self, daemon: &Daemon, data: &Path) -> Verdict {
        require(self.collect_from(daemon, data)? == self.parcels, "there are other parcels too")
    }
}

/// Reads [`OTHER_FILES`] as the daemon sees them, which may be on a disk that only it can reach. A
/// file that is missing is returned as empty.
fn read_other_files(daemon: &Daemon, data: &Path) -> [Vec<u8>; 3] {
    OTHER_FILES.map(|name| daemon.wrapped("cat").arg(data.join(name)).output().unwrap().stdout)
}
