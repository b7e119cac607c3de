//! How the link to the Internet gateway is doing.
//!
//! The transport reports what works and what fails, and this turns that into the `upstream` part of
//! the status, into warnings, and into two lines of log for each outage.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::denial::Denial;
use super::keyring::Keyring;
use super::timekeeper::Reading;
use super::warning::Warning;
use crate::clock::{DAY, MINUTE, Timestamp};
use crate::pki::NodeId;
use crate::store::StoreError;

/// The status warns this long before the pairing ends. A courier has 30 days for the way, and the
/// household needs some time to find one.
pub(super) const COURIER_NOTICE: Duration = DAY.saturating_mul(45);
/// How long parcels may fail on a link that is up before that is more than a hiccup.
const PATIENCE: Duration = MINUTE.saturating_mul(5);

/// The part of `status` that is about the link.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct UpstreamStatus {
    pub state: UpstreamState,
    /// The latest failure. It is cleared once what failed works again.
    pub last_error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// When anything last worked, since the gateway started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_success: Option<Timestamp>,
    /// Set while the state is `offline`. It outlasts a restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offline_since: Option<Timestamp>,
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

/// The four things that the link does. Each fails and recovers apart from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leg {
    Pairing,
    Collecting,
    Storing,
    Sending,
}

pub struct UpstreamLink {
    context: Arc<Context>,
    keyring: Arc<Keyring>,
    state: Mutex<LinkState>,
}

#[derive(Default)]
struct LinkState {
    address: String,
    /// Our keys that have a collection open.
    connected: Vec<NodeId>,
    /// The last failure of each leg that is failing, oldest first.
    errors: Vec<LinkError>,
    /// Whether the log has told of the present trouble.
    has_warned: bool,
    last_success: Option<Timestamp>,
    /// When the outage began. It is cleared when a collection shows life, and not as soon as one
    /// opens, since that may yet be refused.
    offline_since: Option<Timestamp>,
    /// What the store has been told of `offline_since`.
    recorded_start: Option<Timestamp>,
    /// Whether that is surely on disk.
    is_record_written: bool,
    dispute: Option<ClockDispute>,
    /// Why it has refused our last request to pair by courier, and the key that asked.
    refusal_by_courier: Option<(NodeId, String)>,
}

/// The last time that the Internet gateway told, if that was too far from our own.
#[derive(Clone, Copy)]
struct ClockDispute {
    ours: Timestamp,
    theirs: Timestamp,
    /// How many steps our clock had taken. Another may have corrected it.
    steps: u64,
}

struct LinkError {
    leg: Leg,
    text: String,
    /// How many times in a row the Internet gateway has said that it does not serve us.
    refusals: u32,
    /// Since when nothing has worked on this leg, while the link was up.
    since: Option<Instant>,
}

impl LinkState {
    fn has_failed(&self, leg: Leg) -> bool {
        self.errors.iter().any(|error| error.leg == leg)
    }
}

/// The key counts as connected until this is dropped.
pub struct Connected {
    link: Arc<UpstreamLink>,
    key: NodeId,
}

impl Drop for Connected {
    fn drop(&mut self) {
        let connected = &mut self.link.state.lock().connected;
        if let Some(position) = connected.iter().position(|key| *key == self.key) {
            connected.swap_remove(position);
        }
    }
}

impl UpstreamLink {
    pub(super) fn new(context: &Arc<Context>, keyring: &Arc<Keyring>) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            keyring: keyring.clone(),
            state: Mutex::default(),
        })
    }

    /// The servers of the Internet gateway at `address`, as [`Self::remember_servers`] was given them.
    pub async fn remembered_servers(&self, address: &str) -> Result<Option<String>, StoreError> {
        self.context.store.upstream_servers(address).await
    }

    /// Keeps the last good answer of DNS, so that the link works after a restart with DNS blocked.
    pub async fn remember_servers(&self, address: &str, servers: &str) -> Result<(), StoreError> {
        self.context.store.set_upstream_servers(address, servers).await
    }

    /// Call it whenever the transport starts afresh. It forgets the failures under earlier settings,
    /// and everything about any other address.
    pub async fn start_link(&self, address: &str) {
        let stored = self.context.store.outage_start(address).await;
        let mut link = self.state.lock();
        if link.address != address {
            (link.address, link.last_success, link.dispute) = (address.into(), None, None);
            link.refusal_by_courier = None;
            self.keyring.forget_offered_key();
            // If it cannot be read, the outage counts from now, and the status tells of the disk.
            link.offline_since = stored.ok().flatten();
            (link.recorded_start, link.is_record_written) = (link.offline_since, true);
        }
        (link.errors, link.has_warned) = (Vec::new(), false);
    }

    /// Writes the start of an outage down once it has lasted a minute, and its end.
    pub(super) async fn keep_outage_on_record(&self) -> Result<(), Denial> {
        let Some(address) = self.status().0.address else { return Ok(()) };
        let now = self.context.time.now()?;
        let (since, recorded, was_written) = {
            let link = self.state.lock();
            let is_outage = link.has_failed(Leg::Collecting) || link.recorded_start.is_some();
            (link.offline_since.filter(|_| is_outage), link.recorded_start, link.is_record_written)
        };
        let is_urgent = since.map_or(was_written, |since| now.since(since) >= MINUTE);
        if since != recorded || (is_urgent && !was_written) {
            self.context.store.note_outage(&address, since, is_urgent).await?;
            let mut link = self.state.lock();
            (link.recorded_start, link.is_record_written) = (since, is_urgent);
        }
        Ok(())
    }

    /// One of our keys has opened a collection.
    pub fn note_connected(self: &Arc<Self>, key: NodeId) -> Connected {
        self.state.lock().connected.push(key);
        Connected { link: self.clone(), key }
    }

    pub fn note_link_success(&self) {
        let now = self.context.time.read().now;
        self.state.lock().last_success = Some(now);
    }

    /// Notes the time in an answer of the Internet gateway's. Returns whether that and our own are
    /// further apart than Awala allows for drift.
    pub fn compare_clocks(&self, theirs: Option<Timestamp>) -> bool {
        let Reading { now: ours, behind, steps, .. } = self.context.time.read();
        let is_far = |theirs: &Timestamp| theirs.has_passed(ours) || theirs.is_to_come(ours);
        let theirs = theirs.filter(|theirs| behind.is_none() && is_far(theirs));
        self.state.lock().dispute = theirs.map(|theirs| ClockDispute { ours, theirs, steps });
        theirs.is_some()
    }

    /// This leg works again.
    pub fn clear_link_error(&self, leg: Leg) {
        let mut link = self.state.lock();
        link.errors.retain(|error| error.leg != leg);
        if leg == Leg::Collecting {
            link.offline_since = None;
        }
        if link.errors.is_empty() && std::mem::take(&mut link.has_warned) {
            tracing::info!("the link to {} works again", link.address);
        }
    }

    /// Notes a failure. `is_refusal` is whether the Internet gateway has said that it does not serve us.
    /// A first failure is not worth a warning in the log, since a second try usually mends it.
    pub fn note_link_error(&self, leg: Leg, error: &dyn Display, is_refusal: bool) {
        let mut link = self.state.lock();
        let error = match leg {
            Leg::Pairing => format!("cannot pair: {error}"),
            Leg::Collecting => format!("cannot collect: {error}"),
            Leg::Storing => format!("cannot store a parcel: {error}"),
            Leg::Sending => format!("cannot send: {error}"),
        };
        let earlier = link.errors.extract_if(.., |error| error.leg == leg).last();
        if earlier.is_some() && !std::mem::replace(&mut link.has_warned, true) {
            tracing::warn!("the link to {} fails, and will be tried again: {error}", link.address);
        } else {
            tracing::debug!("{error}");
        }
        let (refusals, since) =
            earlier.map_or((0, None), |earlier| (earlier.refusals, earlier.since));
        let refusals = if is_refusal { refusals + 1 } else { 0 };
        let since =
            (!link.connected.is_empty()).then(|| since.unwrap_or(self.context.time.monotonic()));
        link.errors.push(LinkError { leg, text: error, refusals, since });
    }

    /// A parcel has got across, although others may still be failing.
    pub fn note_link_progress(&self, leg: Leg) {
        for error in self.state.lock().errors.iter_mut().filter(|error| error.leg == leg) {
            (error.refusals, error.since) = (0, None);
        }
    }

    pub(super) fn note_refusal_by_courier(&self, reason: String) {
        self.state.lock().refusal_by_courier = Some((self.keyring.current_key().key.id(), reason));
    }

    /// Whether pairing has been tried over the Internet, and has failed.
    pub(super) fn cannot_pair(&self) -> bool {
        self.state.lock().has_failed(Leg::Pairing)
    }

    /// Whether there is no Internet gateway, or it has been tried and cannot be reached.
    pub(super) fn is_cut_off(&self) -> bool {
        let link = self.state.lock();
        self.context.policy().role.upstream().is_none()
            || link.connected.is_empty() && !link.errors.is_empty()
    }

    /// The status comes with warnings only if there is something for the operator to do, which an
    /// outage by itself is not.
    pub(super) fn status(&self) -> (UpstreamStatus, Vec<Warning>) {
        let Some(address) = self.context.policy().role.upstream().map(String::from) else {
            return Default::default();
        };
        let (identity, reading) = (self.keyring.identity(), self.context.time.read());
        let paired =
            self.keyring.credentials().into_iter().find(|credentials| credentials.is_current);
        let role = &self.context.policy().role;
        let trusted = identity.trusted_key(role);
        let is_revoked = trusted.is_some_and(|key| self.context.store.is_revoked(key));
        let mut link = self.state.lock();
        let state = match &paired {
            None => UpstreamState::Unpaired,
            Some(own) if link.connected.contains(&own.pairing.node()) => UpstreamState::Connected,
            Some(_) => UpstreamState::Offline,
        };
        if state == UpstreamState::Offline && reading.behind.is_none() {
            let since = link.offline_since.or(link.last_success).unwrap_or(reading.now);
            link.offline_since = Some(since.min(reading.now));
        }

        // Pairing again mends a certificate that is refused once, so only a refusal of that counts at once.
        let is_lasting =
            |error: &&LinkError| error.refusals > if error.leg == Leg::Pairing { 0 } else { 2 };
        let named = || address.clone();
        link.refusal_by_courier.take_if(|(key, _)| paired.is_some() || *key != identity.key().id());
        let refusal = link.errors.iter().find(is_lasting).map(|error| error.text.clone());
        let refusal = refusal.or(link.refusal_by_courier.clone().map(|(_, reason)| reason));
        let offered = self.keyring.offered_key().filter(|key| Some(*key) != trusted);
        let mut warnings = Vec::from_iter(match (offered, refusal) {
            (Some(key), _) if role.upstream_id().is_some() => {
                Some(Warning::UpstreamIdDiffers { address: named(), key })
            }
            (Some(key), _) => Some(Warning::UpstreamKeyChanged { address: named(), key }),
            _ if is_revoked => Some(Warning::UpstreamKeyRevoked { address: named() }),
            (_, Some(error)) => Some(Warning::UpstreamRefuses { address: named(), error }),
            _ => paired.is_none().then(|| identity.why_unpaired(&address, reading.now)),
        });
        let other_name =
            identity.upstream_names.get(&address).filter(|_| paired.is_some()).cloned();
        let is_stuck = |error: &&LinkError| {
            let has_lasted =
                error.since.is_some_and(|since| self.context.time.monotonic() >= since + PATIENCE);
            has_lasted && [Leg::Sending, Leg::Storing].contains(&error.leg)
        };
        let stuck: Vec<_> = link.errors.iter().filter(is_stuck).map(|error| &*error.text).collect();
        if !stuck.is_empty() && state == UpstreamState::Connected && warnings.is_empty() {
            warnings.push(Warning::UpstreamFails { address: named(), error: stuck.join("; ") });
        }
        warnings
            .extend(other_name.map(|name| Warning::UpstreamNameDiffers { address: named(), name }));
        if let Some(ClockDispute { ours, theirs, steps }) = link.dispute
            && steps == reading.steps
        {
            warnings.push(Warning::ClockDisputed { address: named(), ours, theirs });
        }
        let is_cut_off = state == UpstreamState::Offline && link.has_failed(Leg::Collecting);
        if let Some(end) = paired.map(|own| own.pairing.end())
            && end.since(reading.now) <= COURIER_NOTICE
            && (is_cut_off || link.has_failed(Leg::Pairing))
        {
            warnings.push(Warning::PairingEnding { address: named(), end });
        }

        // A server says nothing of a good handshake, so the last failure is kept until its first ping.
        let is_current =
            |error: &&LinkError| error.leg != Leg::Collecting || state != UpstreamState::Connected;
        let upstream = UpstreamStatus {
            state,
            last_error: link.errors.iter().rfind(is_current).map(|error| error.text.clone()),
            address: Some(address),
            last_success: link.last_success,
            offline_since: link.offline_since.filter(|_| state == UpstreamState::Offline),
        };
        (upstream, warnings)
    }
}
