//! How the link to the Internet gateway is doing. An outage costs the log two lines.

use std::fmt::Display;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Gateway;
use crate::clock::Timestamp;
use crate::pki::NodeId;

/// The part of `status` that is about the link.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Upstream {
    pub state: UpstreamState,
    /// Cleared once what failed works again.
    pub last_error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Since the start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_success: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum UpstreamState {
    #[default]
    None,
    Unpaired,
    Connected,
    Offline,
}

/// Each fails and recovers by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leg {
    Pairing,
    Collecting,
    Storing,
    Sending,
}

#[derive(Default)]
pub(super) struct LinkState {
    address: String,
    /// Our keys that have a collection open.
    connected: Vec<NodeId>,
    /// The latest last.
    errors: Vec<(Leg, String)>,
    has_warned: bool,
    last_success: Option<Timestamp>,
    /// One that the Internet gateway has shown in place of the key that we trust.
    pub offered_key: Option<NodeId>,
}

/// The key counts as connected until this is dropped.
pub struct Connected(Arc<Gateway>, NodeId);

impl Drop for Connected {
    fn drop(&mut self) {
        let connected = &mut self.0.link.lock().connected;
        if let Some(position) = connected.iter().position(|key| *key == self.1) {
            connected.swap_remove(position);
        }
    }
}

impl Gateway {
    /// Forgets the faults of earlier settings, and all about another address.
    pub fn start_link(&self, address: &str) {
        let mut link = self.link.lock();
        if link.address != address {
            (link.address, link.last_success, link.offered_key) = (address.into(), None, None);
        }
        (link.errors, link.has_warned) = (Vec::new(), false);
    }

    pub fn note_connected(self: &Arc<Self>, key: NodeId) -> Connected {
        self.link.lock().connected.push(key);
        Connected(self.clone(), key)
    }

    pub fn note_link_success(&self) {
        let now = self.time.read().now;
        self.link.lock().last_success = Some(now);
    }

    pub fn clear_link_error(&self, leg: Leg) {
        let mut link = self.link.lock();
        link.errors.retain(|(failed, _)| *failed != leg);
        if link.errors.is_empty() && std::mem::take(&mut link.has_warned) {
            tracing::info!("the link to {} works again", link.address);
        }
    }

    /// One failure is not worth a warning: a second try usually mends it.
    pub fn note_link_error(&self, leg: Leg, error: &dyn Display) {
        let mut link = self.link.lock();
        let error = match leg {
            Leg::Pairing => format!("cannot pair: {error}"),
            Leg::Collecting => format!("cannot collect: {error}"),
            Leg::Storing => format!("cannot store a parcel: {error}"),
            Leg::Sending => format!("cannot send: {error}"),
        };
        let is_repeated = link.errors.extract_if(.., |(failed, _)| *failed == leg).count() > 0;
        if is_repeated && !std::mem::replace(&mut link.has_warned, true) {
            tracing::warn!("the link to {} fails, and will be tried again: {error}", link.address);
        } else {
            tracing::debug!("{error}");
        }
        link.errors.push((leg, error));
    }

    /// With a warning, if there is something for the operator to do. An outage is no such thing.
    pub(super) fn upstream_status(&self) -> (Upstream, Option<String>) {
        let Some(address) = self.policy().upstream.clone() else { return Default::default() };
        let paired = self.credentials().into_iter().find(|credentials| credentials.is_current);
        let key = self.identities.get().upstream_keys.get(&address).copied();
        let is_revoked = key.is_some_and(|key| self.store.is_revoked(key));
        let link = self.link.lock();
        let state = match paired {
            None => UpstreamState::Unpaired,
            Some(own) if link.connected.contains(&own.pairing.node()) => UpstreamState::Connected,
            Some(_) => UpstreamState::Offline,
        };
        let warning = match link.offered_key {
            Some(key) => Some(format!(
                "{address} has another key than before, so it may be an impostor; \
                 if its operator confirms the key, run `awalad upstream trust {key}`"
            )),
            None if is_revoked => Some(format!(
                "the key of {address} has been revoked, and is no longer trusted; \
                 ask its operator for the new one, and connect to the Internet to pair with it"
            )),
            None => (state == UpstreamState::Unpaired).then(|| {
                format!(
                    "the gateway is not paired with {address} yet; \
                     check upstream.address and the connection to the Internet"
                )
            }),
        };
        // A server says nothing of a good handshake, so the last failure is kept until its first ping.
        let is_current = |leg: &Leg| *leg != Leg::Collecting || state != UpstreamState::Connected;
        let last_error =
            link.errors.iter().rfind(|(leg, _)| is_current(leg)).map(|last| last.1.clone());
        let last_success = link.last_success;
        (Upstream { state, last_error, address: Some(address), last_success }, warning)
    }
}
