//! The commands and their flags. The doc comments in this file are the help text.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};

use super::proxy_flags::ProxyFlags;
use crate::address::is_internet_address;
use crate::clock::{DAY, Timestamp};
use crate::config::{Authority, courier_address, host_name};
use crate::pki::NodeId;
use crate::store::{ParcelFilter, ParcelId, Queue};

/// A gateway for the Awala network
#[derive(Parser)]
#[command(name = "awalad", version)]
pub(super) struct Arguments {
    /// The settings [default: /etc/awalad/awalad.toml for root, ~/.config/awalad/awalad.toml
    /// otherwise, and none for `tunnel proxy`]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Report in JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run the gateway in the foreground
    Run,
    #[command(flatten)]
    Manage(Management),
    /// Reach a machine behind NAT, by AWS IoT Secure Tunneling
    #[command(subcommand)]
    Tunnel(TunnelCommand),
    /// Decode a message or a certificate, and judge it as the gateway would
    Inspect(InspectArguments),
    /// Write man pages and shell completions, laid out as under /usr/share
    #[cfg(feature = "manuals")]
    Manuals {
        /// Where to write them
        folder: PathBuf,
    },
}

#[derive(Subcommand)]
pub(super) enum Management {
    /// Report on the running gateway
    Status,
    /// Succeed only if the running gateway can accept parcels, as /healthz does
    Health,
    /// Send a parcel between two throwaway apps through the running gateway
    Ping {
        #[cfg(feature = "messenger")]
        #[command(flatten)]
        far: super::messaging::PingArguments,
    },
    #[cfg(feature = "messenger")]
    #[command(flatten)]
    Messaging(super::messaging::MessagingCommand),
    /// Check or print the settings
    #[command(subcommand)]
    Config(ConfigCommand),
    /// List, revoke and restore nodes
    #[command(subcommand)]
    Nodes(NodesCommand),
    /// List and delete queued parcels
    #[command(subcommand)]
    Parcels(ParcelsCommand),
    /// Replace the gateway's identity key
    #[command(subcommand)]
    Key(KeyCommand),
    /// Deal with the Internet gateway
    #[command(subcommand)]
    Upstream(UpstreamCommand),
    /// Exchange cargo with a courier or a USB stick
    #[command(subcommand)]
    Courier(CourierCommand),
    /// Exchange cards with other homes, so that parcels go straight there
    #[command(subcommand)]
    Neighbours(NeighboursCommand),
    /// Print the SRV records that an Internet gateway's domain must publish
    DnsRecords {
        /// The name that this server has in DNS and in its TLS certificate [default: internet.address]
        #[arg(long, value_name = "NAME")]
        host: Option<String>,
        /// The port at which the world reaches poweb.listen, if a proxy or a container changes it
        #[arg(long, value_name = "PORT")]
        port: Option<std::num::NonZeroU16>,
    },
    /// Copy the keys, parcels, accounts and messages into one file; the gateway may be running
    Backup {
        /// Where to write the backup
        file: PathBuf,
    },
    /// Put a backup in the data folder; the gateway must be stopped
    Restore {
        /// A file that `backup` wrote
        file: PathBuf,
        /// Replace the keys, parcels, accounts and messages that are there
        #[arg(long)]
        force: bool,
    },
    /// Destroy every key, account, message and parcel in the data folder; the gateway may be running
    Wipe {
        /// Do it; nothing can undo this
        #[arg(long)]
        yes: bool,
    },
}

#[derive(Args)]
pub(super) struct InspectArguments {
    /// A RAMF message, a certificate in DER or PEM, or a certification path
    pub file: PathBuf,
    /// Judge it at this time, such as 2027-01-31T09:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    pub at: Option<Timestamp>,
    /// Require a path to this certificate, in DER or PEM, or to another that is given
    #[arg(long, value_name = "CERT")]
    pub trust: Vec<PathBuf>,
    /// Decrypt the payload with this key, in PKCS#8, and say what it holds
    #[arg(long, value_name = "FILE")]
    pub session_key: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(super) enum ConfigCommand {
    /// Say whether the settings are valid
    Check,
    /// Print the settings in effect, defaults included
    Show,
}

#[derive(Subcommand)]
pub(super) enum NodesCommand {
    /// List the registered and the revoked, with what each has queued and when it was last seen
    List,
    /// Shut a key out, be it a local app's or a remote sender's
    Revoke {
        /// The node's id
        id: NodeId,
    },
    /// Undo a revocation
    Restore {
        /// The node's id
        id: NodeId,
    },
}

#[derive(Subcommand)]
pub(super) enum ParcelsCommand {
    /// List queued parcels, oldest first
    List(ParcelSelection),
    /// Delete the parcels that `list` shows for the same arguments
    #[command(group = ArgGroup::new("which").args(["ids", "queue", "sender", "recipient", "node", "all"]).required(true).multiple(true))]
    Delete {
        #[command(flatten)]
        selection: ParcelSelection,
        /// Every parcel, if nothing else narrows them down
        #[arg(long)]
        all: bool,
    },
}

#[derive(Subcommand)]
pub(super) enum KeyCommand {
    /// Register apps under a new key; those under the old one work until their certificates end
    Rotate,
    /// Make a new key and stop trusting every earlier one at once; all apps must register again
    Revoke,
}

#[derive(Subcommand)]
pub(super) enum UpstreamCommand {
    /// Accept the other key that the Internet gateway has now; apps must then register again
    Trust {
        /// The id that `status` reports, once its operator has confirmed it
        id: NodeId,
    },
}

#[derive(Subcommand)]
pub(super) enum CourierCommand {
    /// Take in what has come for this gateway, and hand over what is waiting
    Sync {
        /// The courier [default: courier.address, or port 21473 of the default route]
        #[arg(long, value_name = "HOST:PORT", value_parser = courier_address)]
        address: Option<Authority>,
        /// Use this folder, such as a mounted USB stick, as the courier
        #[arg(long, conflicts_with = "address")]
        dir: Option<PathBuf>,
        /// At an Internet gateway, also write what waits for this home; give it once for each
        #[arg(long = "for", value_name = "ID", requires = "dir", conflicts_with = "address")]
        homes: Vec<NodeId>,
        /// At a carrier, leave other homes' cargo off this stick, since it is not going abroad
        #[arg(long, requires = "dir", conflicts_with = "address")]
        keep_carried: bool,
    },
    /// Take what this home carries for others to their Internet gateways, and collect for them
    Forward {
        /// Call only this server, and look nothing up
        #[arg(long, value_name = "HOST:PORT", value_parser = courier_address)]
        address: Option<Authority>,
        /// Forward only what is for the Internet gateway with this address
        #[arg(long = "for", value_name = "DOMAIN", value_parser = domain)]
        domain: Option<String>,
    },
}

#[derive(Subcommand)]
pub(super) enum NeighboursCommand {
    /// Print this home's card, for another home to add
    Card,
    /// Take another home's card; under a name that is in use, it replaces that neighbour's card
    Add {
        /// What to call that home
        name: String,
        /// A file with its card, or - for standard input
        file: PathBuf,
        /// Where it listens for neighbours, if this home is to call it
        #[arg(long, value_name = "HOST:PORT", value_parser = |text: &str| Authority::parse(text, None))]
        address: Option<Authority>,
    },
    /// List the neighbours, with whether each is connected and what waits for it
    List,
    /// Stop exchanging parcels with a neighbour
    Remove {
        /// The name under which it was added
        name: String,
    },
}

fn domain(text: &str) -> Result<String, &'static str> {
    let name = host_name(text).filter(|name| is_internet_address(name));
    name.ok_or("expected a domain name such as example.com, with no scheme or port")
}

#[derive(Subcommand)]
pub(super) enum TunnelCommand {
    /// Run one end of a tunnel, with the flags of AWS's localproxy; --config is its INI file
    Proxy(Box<ProxyFlags>),
    #[command(flatten)]
    Relay(RelayCommand),
}

#[derive(Subcommand)]
pub(super) enum RelayCommand {
    /// Make a tunnel on this gateway's relay, and print its two tokens
    Open {
        /// How long it lasts, such as 30m or 7d
        #[arg(long, default_value = "12h", value_name = "TIME", value_parser = lifetime)]
        lifetime: Duration,
        /// A named service for it to carry, such as SSH; give it once for each
        #[arg(long = "service", value_name = "NAME")]
        services: Vec<String>,
    },
    /// List the relay's tunnels
    List,
    /// End a tunnel, and cut its peers off
    Close {
        /// The tunnel's id
        id: String,
    },
}

/// Reads a length of time with its unit, such as 30m or 7d.
pub(super) fn duration(text: &str) -> Option<Duration> {
    let span = text
        .parse::<jiff::Span>()
        .and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()));
    span.ok()?.try_into().ok()
}

fn lifetime(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_secs(1)..=365 * DAY;
    duration(text)
        .filter(|lifetime| allowed.contains(lifetime))
        .ok_or("expected a time with its unit, from 1s to 365d")
}

#[derive(Args)]
pub(super) struct ParcelSelection {
    /// Only the parcels with these ids, as `list` shows them
    #[arg(value_name = "ID")]
    ids: Vec<i64>,
    /// Only those in this queue
    #[arg(long)]
    queue: Option<QueueName>,
    /// Only those from this node
    #[arg(long, value_name = "NODE")]
    sender: Option<NodeId>,
    /// Only those for this node
    #[arg(long, value_name = "NODE")]
    recipient: Option<String>,
    /// Only those that take this node's share, be they for it or from it
    #[arg(long, value_name = "ID")]
    node: Option<NodeId>,
}

#[derive(Clone, Copy, ValueEnum)]
enum QueueName {
    Local,
    Outbound,
}

impl From<ParcelSelection> for ParcelFilter {
    fn from(ParcelSelection { ids, queue, sender, recipient, node }: ParcelSelection) -> Self {
        let queue = queue.map(|name| match name {
            QueueName::Local => Queue::Local,
            QueueName::Outbound => Queue::Outbound,
        });
        Self { ids: ids.into_iter().map(ParcelId).collect(), queue, sender, recipient, owner: node }
    }
}
