//! Takes the place of `systemd.rs` in a build without the `systemd` feature. Nothing here has any
//! effect.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use super::supervisor::TaskSupervisor;
use super::system_log::SystemLog;
use crate::control::HealthMonitor;

pub(super) fn inherited_sockets() -> io::Result<Vec<TcpListener>> {
    Ok(Vec::new())
}

pub(super) struct TimeoutExtender;

pub(super) fn busy(_doing: &str) -> TimeoutExtender {
    TimeoutExtender
}

pub(super) fn stopping() -> TimeoutExtender {
    TimeoutExtender
}

pub(super) fn keep_informed(_supervisor: &TaskSupervisor, _health: &Arc<HealthMonitor>) {}

pub fn error_prefix() -> &'static str {
    ""
}

pub(super) fn journal() -> Option<Box<dyn SystemLog>> {
    None
}
