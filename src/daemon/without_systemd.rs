//! In place of `systemd.rs`, for a build that leaves that feature out.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use super::logging::Sink;
use super::monitor::Monitor;

pub(super) fn inherited_sockets() -> io::Result<Vec<TcpListener>> {
    Ok(Vec::new())
}

pub(super) struct Busy;

pub(super) fn busy(_doing: &str) -> Busy {
    Busy
}

pub(super) fn stopping() -> Busy {
    Busy
}

pub(super) fn keep_informed(_monitor: &Arc<Monitor>) {}

pub fn error_prefix() -> &'static str {
    ""
}

pub(super) fn journal() -> Option<Box<dyn Sink>> {
    None
}
