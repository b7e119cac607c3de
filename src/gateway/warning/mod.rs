//! Everything that can be wrong with a gateway, each with advice for its operator. The status, its
//! page, the metrics and the log all report these warnings and no others.

mod text;

use std::net::IpAddr;
use std::path::PathBuf;

pub use text::WarningText;

use crate::clock::Timestamp;
use crate::config::{Config, ListenUrl, MisspeltVariable, Service};
use crate::pki::NodeId;
use crate::store::{Loss, NearlyFull, ServerFault};

/// One thing that is wrong. [`Warning::text`] says what each variant means to the operator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Warning {
    /// The clock says `now`, although the later time `past` is known to have passed.
    ClockBehind {
        now: Timestamp,
        past: Timestamp,
    },
    ClockDoubted {
        now: Timestamp,
    },
    ClockDisputed {
        address: String,
        ours: Timestamp,
        theirs: Timestamp,
    },
    /// A courier has brought something that is dated after the present.
    ClockBeforeCargo {
        now: Timestamp,
        dated: Timestamp,
    },

    DiskFull,
    /// The disk is full, and parcels of this many bytes have expired by a clock that is not trusted yet.
    ExpiredKept(u64),
    /// A parcel has been refused lately, and only this many bytes are free.
    DiskNearlyFull(u64),
    DiskHangs,
    /// Writes fail, with this error from the system.
    DiskUnwritable(String),
    /// A read has failed lately, with this error from the system.
    DiskUnreadable(String),
    /// The store does not answer, so the figures in the status are the last that could be read.
    StoreUnresponsive(String),
    DatabaseDamaged {
        set_aside: PathBuf,
    },

    Database(ServerFault),

    /// A repair is waiting until this many bytes are free.
    RepairNeedsRoom(u64),

    QueueNearlyFull(NearlyFull),
    ReplayTableNearlyFull(NearlyFull),
    NodesExhausted,
    ParcelsLost(Loss),
    /// A host answers 413 to a parcel of a size that Awala allows.
    SizeLimit {
        address: String,
        size: usize,
    },
    /// A courier has not taken a cargo for `peer`. `size` is that of the cargo, not of its parcel.
    TooLargeForCourier {
        peer: NodeId,
        size: u64,
    },

    NotPaired {
        address: String,
    },
    PairingEnding {
        address: String,
        end: Timestamp,
    },
    /// The pairing has expired. `end` is absent if an earlier release did not keep the date.
    PairingExpired {
        address: String,
        end: Option<Timestamp>,
    },
    UpstreamRefuses {
        address: String,
        error: String,
    },
    /// The link is up, but parcels do not get across it.
    UpstreamFails {
        address: String,
        error: String,
    },
    UpstreamKeyChanged {
        address: String,
        key: NodeId,
    },
    /// The Internet gateway has shown this key, which is not that of `upstream.id`.
    UpstreamIdDiffers {
        address: String,
        key: NodeId,
    },
    UpstreamNameDiffers {
        address: String,
        name: String,
    },
    UpstreamKeyRevoked {
        address: String,
    },
    PeerKeyRevoked(NodeId),

    /// The link to a neighbour is up, but parcels do not get across it.
    NeighbourFails {
        name: String,
        error: String,
    },
    NeighbourShareNearlyFull {
        name: String,
    },
    DiscoveryFails(String),
    CarrierFull,
    /// This many bytes are left from when the home was a carrier.
    CarryingOff(u64),

    /// Something is wrong with the accounts. The built-in endpoint words its own warnings.
    #[cfg(feature = "messenger")]
    OfEndpoint(WarningText),

    TlsExpired(Timestamp),
    TlsExpiring(Timestamp),
    TlsNotYetValid(Timestamp),
    TlsWrongName {
        host: String,
    },
    TlsVersion1,
    #[cfg_attr(not(feature = "acme"), expect(dead_code))]
    AcmeFails {
        error: String,
        retry_at: Timestamp,
    },
    /// Another process has got the TLS certificate, with other settings than ours.
    #[cfg_attr(not(feature = "acme"), expect(dead_code))]
    AcmeDisputed,

    DefaultPortTaken(ListenUrl),
    AddressAbsent {
        service: Service,
        url: ListenUrl,
    },
    /// The machine got this address after the start, and listening on it failed then.
    CannotListen {
        service: Service,
        url: ListenUrl,
        error: String,
    },
    UnknownProxy {
        service: Service,
        source: IpAddr,
    },
    /// `network.trusted_proxies` has a range that holds every address.
    EveryoneIsProxy,
    SourceTurnedAway {
        service: Service,
        source: IpAddr,
    },

    /// An earlier release made this folder, with a `$HOME`, quotes or the like in its name.
    LiteralDataDir(PathBuf),
    VariableIgnored(MisspeltVariable),
    SettingsRefused(String),
    RestartNeeded {
        keys: Vec<&'static str>,
    },
    /// The process is handing its work over to the others, before it stops.
    Draining,
    TaskDied(&'static str),
    TaskHangs(&'static str),
    /// One of the gateway's own chores keeps failing.
    UpkeepFails {
        task: &'static str,
        error: String,
    },
}

impl Warning {
    /// The warnings that follow from the settings alone.
    pub fn of_settings(config: &Config) -> Vec<Self> {
        let literal = config.is_data_dir_literal.then(|| config.data_dir.clone());
        let variables = config.misspelt_variables.iter().cloned().map(Self::VariableIgnored);
        let trusts_everyone = config.network.trusted_proxies.iter().any(|range| range.holds_all());
        let proxies = trusts_everyone.then_some(Self::EveryoneIsProxy);
        literal.map(Self::LiteralDataDir).into_iter().chain(variables).chain(proxies).collect()
    }

    /// Whether the fault stops the gateway from accepting parcels or from doing its work.
    pub fn is_outage(&self) -> bool {
        matches!(
            self,
            Self::ClockBehind { .. }
                | Self::DiskFull
                | Self::DiskHangs
                | Self::DiskUnwritable(_)
                | Self::StoreUnresponsive(_)
                | Self::Database(ServerFault::Away(_) | ServerFault::Refuses(_))
                | Self::Draining
                | Self::TaskHangs(_)
        )
    }
}
