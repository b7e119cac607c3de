//! The gateway's role, with the settings that only that role has.

use serde::Serialize;

use super::network::{Internet, Upstream};
use super::reader::Reader;
use super::values::RoleName;

/// Which of Awala's two kinds of gateway this is. `gateway::role` says what follows from it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "role", rename_all = "lowercase")]
pub enum Role {
    /// It serves the apps of one home, and may have an Internet gateway to reach the world through.
    Private {
        #[serde(skip_serializing_if = "Option::is_none")]
        upstream: Option<Upstream>,
    },
    /// It serves private gateways, and exchanges their parcels with the rest of the Internet.
    Internet { internet: Internet },
}

impl Default for Role {
    fn default() -> Self {
        Self::Private { upstream: None }
    }
}

impl Role {
    /// Both sections are read in either role, so that a setting in the wrong one is reported.
    pub(super) fn read(reader: &mut Reader, name: RoleName) -> Self {
        match (Upstream::read(reader, name), Internet::read(reader, name)) {
            (_, Some(internet)) => Self::Internet { internet },
            (upstream, None) => Self::Private { upstream },
        }
    }

    pub fn name(&self) -> RoleName {
        match self {
            Self::Private { .. } => RoleName::Private,
            Self::Internet { .. } => RoleName::Internet,
        }
    }

    /// The settings of the Internet role, if that is this role.
    pub fn internet(&self) -> Option<&Internet> {
        match self {
            Self::Private { .. } => None,
            Self::Internet { internet } => Some(internet),
        }
    }
}
