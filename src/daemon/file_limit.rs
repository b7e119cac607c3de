//! Fits the number of connections to the process's limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::Config;
use crate::transport::neighbour;
use crate::tunnel::MAX_LOCAL_SOCKETS;

/// The descriptors kept for the database, spooled uploads, and connections that are being turned away.
const SPARE: u64 = 256;
/// The descriptors kept for the parcels that an Internet gateway posts, and their DNS look-ups.
const FOR_POSTING: u64 = 2560;
/// The descriptors kept for the connections to `messenger.listen`, and the files that they move.
const FOR_MESSENGER: u64 = 160;

/// Raises the limit on open files to fit `limits.connections`. If the system does not allow that,
/// it lowers that setting instead, so that the database can always open its files.
pub(super) fn make_room_for(config: &mut Config) {
    let tunnel = if config.tunnel.destination.is_some() { MAX_LOCAL_SOCKETS as u64 } else { 0 };
    let posting = if config.role.internet().is_some() { FOR_POSTING } else { 0 };
    let messenger = if config.messenger.listen.is_empty() { 0 } else { FOR_MESSENGER };
    let neighbours =
        if config.neighbours.listen.is_empty() { 0 } else { neighbour::MAX_CONNECTIONS };
    let spare = SPARE + tunnel + posting + messenger + neighbours as u64;
    let connections = &mut config.limits.connections;
    let wanted = u64::from(*connections) + spare;
    let limit = getrlimit(Resource::Nofile);
    if limit.current.is_some_and(|current| current < wanted) {
        let current = Some(limit.maximum.map_or(wanted, |maximum| maximum.min(wanted)));
        setrlimit(Resource::Nofile, Rlimit { current, ..limit }).ok();
    }
    if let Some(allowed) = getrlimit(Resource::Nofile).current.filter(|allowed| *allowed < wanted) {
        let room = allowed.saturating_sub(spare).max(allowed / 4);
        *connections = room.try_into().unwrap_or(*connections);
        tracing::warn!("the limit on open files allows only {connections} connections");
    }
}
