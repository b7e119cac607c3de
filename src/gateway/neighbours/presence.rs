//! Which neighbours are connected, and how their links are doing. The transport reports that, and
//! this turns it into the status, into warnings and into lines of log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Neighbourhood;
use crate::clock::{MINUTE, Timestamp};
use crate::config::Authority;
use crate::gateway::warning::Warning;
use crate::pki::NodeId;
use crate::store::{Neighbour, QueueSize, StoreError};

/// How long parcels may fail on a link that is up before that is more than a hiccup.
const PATIENCE: Duration = MINUTE.saturating_mul(5);

/// A neighbour in `neighbours list --json` and `status --json`. Scripts rely on the fields' names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NeighbourStatus {
    pub name: String,
    pub id: NodeId,
    pub state: NeighbourState,
    /// When it was last connected or heard from by stick, or the present while it is connected.
    pub last_seen: Option<Timestamp>,
    pub address: Option<Authority>,
    /// The parcels that wait for it.
    pub queued: QueueSize,
    /// Why it cannot be reached or, while it is connected, why a parcel has not got across.
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NeighbourState {
    Connected,
    Away,
}

#[derive(Default)]
pub(super) struct Presence {
    /// How many connections are open on which we can send.
    connections: usize,
    last_seen: Option<Timestamp>,
    dial_error: Option<String>,
    trouble: Option<Trouble>,
}

/// Why parcels do not get across a link that is up.
struct Trouble {
    text: String,
    warn_at: Instant,
}

/// The neighbour counts as connected until this is dropped.
pub struct Present {
    neighbours: Arc<Neighbourhood>,
    anchor: NodeId,
}

impl Drop for Present {
    fn drop(&mut self) {
        let Self { neighbours, anchor } = self;
        neighbours.note_seen(*anchor);
        let is_last = neighbours.with_presence(*anchor, |presence| {
            presence.connections -= 1;
            presence.trouble.take_if(|_| presence.connections == 0);
            presence.connections == 0
        });
        if is_last {
            tracing::info!(neighbour = %anchor, "a neighbour is away");
            neighbours.context.store.changes().announce_all_outbound();
        }
    }
}

impl Neighbourhood {
    fn with_presence<T>(&self, anchor: NodeId, change: impl FnOnce(&mut Presence) -> T) -> T {
        change(self.presence.lock().entry(anchor).or_default())
    }

    pub(in crate::gateway) fn is_connected(&self, anchor: NodeId) -> bool {
        self.with_presence(anchor, |presence| presence.connections > 0)
    }

    pub fn note_connected(self: &Arc<Self>, anchor: NodeId) -> Present {
        self.note_seen(anchor);
        let connections = self.with_presence(anchor, |presence| {
            (presence.connections, presence.dial_error) = (presence.connections + 1, None);
            presence.connections
        });
        if connections == 1 {
            tracing::info!(neighbour = %anchor, "a neighbour is connected");
        }
        Present { neighbours: self.clone(), anchor }
    }

    pub(in crate::gateway) fn note_seen(&self, anchor: NodeId) {
        if let Ok(now) = self.context.time.now() {
            self.with_presence(anchor, |presence| presence.last_seen = Some(now));
            self.context.store.note_neighbour_seen(anchor, now);
        }
    }

    pub(in crate::gateway) fn last_seen(&self, neighbour: &Neighbour) -> Option<Timestamp> {
        self.with_presence(neighbour.anchor, |presence| presence.last_seen).or(neighbour.last_seen)
    }

    pub fn note_dial_error(&self, anchor: NodeId, error: String) {
        tracing::debug!(neighbour = %anchor, "cannot reach a neighbour: {error}");
        self.with_presence(anchor, |presence| presence.dial_error = Some(error));
    }

    /// Notes that a parcel has not got across. Unless it `is_urgent`, that is a warning only if it lasts.
    pub fn note_trouble(&self, anchor: NodeId, text: String, is_urgent: bool) {
        let warn_at =
            self.context.time.monotonic() + if is_urgent { Duration::ZERO } else { PATIENCE };
        self.with_presence(anchor, |presence| {
            let warn_at = presence.trouble.as_ref().map_or(warn_at, |it| it.warn_at.min(warn_at));
            presence.trouble = (presence.connections > 0).then_some(Trouble { text, warn_at });
        });
    }

    pub fn clear_trouble(&self, anchor: NodeId) {
        self.with_presence(anchor, |presence| presence.trouble = None);
    }

    /// Notes why mDNS does not work, or with `None` that it does.
    pub fn note_discovery_fault(&self, fault: Option<String>) {
        *self.discovery_fault.lock() = fault;
    }

    /// Every neighbour, with the warnings about them.
    pub async fn status(&self) -> Result<(Vec<NeighbourStatus>, Vec<Warning>), StoreError> {
        let (store, time) = (&self.context.store, &self.context.time);
        let fault = self.discovery_fault.lock().clone();
        let mut warnings = Vec::from_iter(fault.map(Warning::DiscoveryFails));
        let (known, now, mut list) = (self.known.read().clone(), time.read().now, Vec::new());
        for neighbour in known {
            let Neighbour { anchor, name, keys, address, .. } = Neighbour::clone(&neighbour);
            let (is_connected, mut last_error) = self.with_presence(anchor, |presence| {
                let trouble = presence.trouble.as_ref();
                let lasting = trouble.filter(|trouble| trouble.warn_at <= time.monotonic());
                let error = lasting.map(|trouble| trouble.text.clone());
                warnings.extend(
                    error.map(|error| Warning::NeighbourFails { name: name.clone(), error }),
                );
                match presence.connections {
                    0 => (false, presence.dial_error.clone()),
                    _ => (true, trouble.map(|trouble| trouble.text.clone())),
                }
            });
            if self.is_revoked(&neighbour) {
                last_error = Some("its key is revoked here".into());
            }
            if store.queued_from_neighbour(anchor).await? > self.share_of(anchor).bytes / 10 * 9 {
                warnings.push(Warning::NeighbourShareNearlyFull { name: name.clone() });
            }
            list.push(NeighbourStatus {
                name,
                id: neighbour.id(),
                state: if is_connected { NeighbourState::Connected } else { NeighbourState::Away },
                last_seen: if is_connected { Some(now) } else { self.last_seen(&neighbour) },
                address,
                queued: store.queued_for_homes(&keys, now).await?,
                last_error,
            });
        }
        Ok((list, warnings))
    }
}
