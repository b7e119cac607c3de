//! What the gateway's [`Role`] means for the rules, and all else that they take from the settings.
//!
//! What differs between the roles is said here, or follows from their kinds of [peer](super::peer).

use std::time::Duration;

use super::peer::NodeKind;
use crate::clock::{DAY, Timestamp};
use crate::config::{Config, Limits, Role, RoleName, Storage};
use crate::pki::{NodeId, Period};
use crate::store::{CarryingQuota, Quota, Sharing};

/// Clients insist on a domain name, and this one can never exist (RFC 2606).
pub const NO_INTERNET_ADDRESS: &str = "standalone.invalid";
/// How often an Internet gateway renews its own certificate. The certificates that it issues cannot
/// outlast its own, so this leaves them at least 150 days. They must have more than 90, or Awala's
/// desktop gateway registers again without pause.
const INTERNET_RENEWAL: Duration = DAY.saturating_mul(30);

/// The settings that the rules depend on. They can change while the gateway runs.
#[derive(Clone, Debug)]
pub struct Policy {
    pub role: Role,
    pub storage: Storage,
    pub limits: Limits,
    /// How many bytes go in one cargo for a courier who calls, or is called.
    pub cargo_size: usize,
    /// Present if this home is a carrier.
    pub carrying: Option<CarryingQuota>,
}

impl From<&Config> for Policy {
    fn from(config: &Config) -> Self {
        let cargo_size = config.courier.cargo_size.0.try_into().unwrap_or(usize::MAX);
        let (bytes, share_percent) = (config.courier.max_size.0, config.storage.share_percent);
        Self {
            role: config.role.clone(),
            storage: config.storage.clone(),
            limits: config.limits,
            cargo_size,
            carrying: config.courier.carry.then_some(CarryingQuota { bytes, share_percent }),
        }
    }
}

impl Role {
    /// The address of our Internet gateway, if we have one.
    pub(super) fn upstream(&self) -> Option<&str> {
        match self {
            Self::Private { upstream } => upstream.as_ref().map(|upstream| &*upstream.address),
            Self::Internet { .. } => None,
        }
    }

    /// The only key that may be trusted as our Internet gateway's, if the operator has named one.
    pub(super) fn upstream_id(&self) -> Option<NodeId> {
        match self {
            Self::Private { upstream } => upstream.as_ref()?.id,
            Self::Internet { .. } => None,
        }
    }

    /// What the nodes that register here are.
    pub(super) fn node_kind(&self) -> NodeKind {
        match self {
            Self::Private { .. } => NodeKind::App,
            Self::Internet { .. } => NodeKind::Home,
        }
    }

    /// The Internet address that nodes are told when they register under our self-issued certificate.
    pub(super) fn own_address(&self) -> &str {
        self.internet().map_or(NO_INTERNET_ADDRESS, |own| &own.address)
    }

    /// Whether the operator's list, if there is one, lets this node register.
    pub(super) fn allows(&self, node: NodeId) -> bool {
        let listed = self.internet().and_then(|own| own.allowed_gateways.as_ref());
        listed.is_none_or(|listed| listed.contains(&node))
    }
}

impl RoleName {
    /// When the gateway's certificate with this period is to be followed by another.
    pub fn renewal_time(self, period: Period) -> Timestamp {
        match self {
            Self::Private => period.half_life(),
            Self::Internet => period.not_before + INTERNET_RENEWAL,
        }
    }
}

impl Policy {
    pub(super) fn quota(&self) -> Quota {
        let (sharing, owner_bytes) = match &self.role {
            Role::Private { .. } => (Sharing::AmongApps, None),
            Role::Internet { internet } => (Sharing::AmongHomes, internet.quota),
        };
        Quota {
            sharing,
            bytes: self.storage.max_size.0,
            records: self.limits.replay_records.into(),
            share_percent: self.storage.share_percent,
            owner_bytes: owner_bytes.map_or(u64::MAX, |size| size.0),
        }
    }

    /// How many bytes one app may have in one queue.
    pub(super) fn share_of_app(&self) -> u64 {
        self.storage.max_size.0 / 100 * u64::from(self.storage.share_percent)
    }

    /// How many connections the memory budget is to allow for.
    pub(super) fn connections_to_budget_for(&self) -> usize {
        match self.role {
            Role::Private { .. } => self.limits.connections as usize,
            // A server has memory to spare, and its connections are all encrypted.
            Role::Internet { .. } => self.limits.connections as usize * 4,
        }
    }

    /// The part of the memory budget that is for large parcels and cargo, in bytes.
    pub(super) fn message_memory(&self) -> usize {
        self.limits.upload_memory.0.try_into().unwrap_or(usize::MAX)
    }
}
