//! The report on a running gateway. Its fields are those of `status --json`, which scripts rely on.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::config::ListenUrl;
use crate::endpoint::EndpointStatus;
use crate::gateway::{Status, WarningText};
use crate::tunnel::TunnelStatus;

/// The gateway's own status, together with what only the daemon around it knows.
#[derive(Serialize, Deserialize)]
pub struct StatusReport {
    #[serde(flatten)]
    pub status: Status,
    /// Each warning says what is wrong and then, after a semicolon, what to do.
    pub warnings: Vec<String>,
    /// The same warnings, each split into its kind, problem and advice. A daemon of an earlier
    /// release does not send these.
    #[serde(default)]
    pub warning_details: Vec<WarningText>,
    /// The URLs at which PoWeb is served.
    pub listen: Vec<ListenUrl>,
    /// Present if any listener uses TLS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<ServedTls>,
    /// Present if the gateway is set to be a tunnel's destination.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tunnel: Option<TunnelStatus>,
    /// Present if the gateway has an account.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub messenger: Option<EndpointStatus>,
}

/// The TLS certificate that the listeners present.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ServedTls {
    pub not_after: Timestamp,
    #[serde(default)]
    pub self_signed: bool,
}
