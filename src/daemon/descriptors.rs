//! The limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::Config;
use crate::tunnel::MAX_LOCAL_SOCKETS;

/// For the database, spooled uploads, and connections that are being turned away.
const SPARE: u64 = 256;
/// For the parcels that an Internet gateway posts, and their look-ups.
const OUTGOING: u64 = 2560;

/// Raises the system's limit, or else lowers ours, so that the database always gets its files.
pub(super) fn make_room_for(config: &mut Config) {
    let tunnel = if config.tunnel.destination.is_some() { MAX_LOCAL_SOCKETS as u64 } else { 0 };
    let spare = SPARE + tunnel + if config.internet.is_some() { OUTGOING } else { 0 };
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
