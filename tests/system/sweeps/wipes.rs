//! Wipes that meet a fault.

use rustix::process::Signal;

use super::{Sampling, sweep};
use crate::known_gateway::*;
use crate::support::*;

#[test]
fn a_wipe_that_meets_a_fault_says_so_and_never_leaves_half_a_gateway() {
    let mut known = KnownGateway::new();
    known.daemon.stop(Signal::KILL);
    Messages::create(&known.daemon.path("data"), &["Alice"]).add(1, "words of Alice", b"content");
    sweep("a wipe", Sampling::Usual, |faulty| {
        let mut daemon = known.copy();
        let data = daemon.path("data");
        if faulty.run(&mut daemon, &["wipe", "--yes"])? {
            return require(
                files_below(&data).into_keys().eq(["lock"]),
                "it exits 0, and files are left",
            );
        }
        start(&mut daemon)?;
        let status = daemon.status();
        if status["id"] == known.id {
            require(
                is_on_disk(&data, "words of Alice"),
                "the accounts are gone, but not the gateway",
            )?;
            return known.compare(&daemon, &data);
        }
        require(
            status["nodes"] == 0 && !data.join("messages/messages.db").exists(),
            "old data is left",
        )
    });
}
