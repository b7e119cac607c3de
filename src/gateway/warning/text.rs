//! Each warning in words: its kind, what is wrong, and what to do.

use std::fmt;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::Warning;
use crate::config::{MisspeltVariable, Service};
use crate::store::{Loss, LossCause, NearlyFull, ServerFault, WRITE_HANG};

/// A warning in words, as `status --json` gives it in `warning_details`. Scripts rely on the values
/// of `kind`, so those must not change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WarningText {
    pub kind: String,
    pub problem: String,
    pub advice: String,
}

const CHECK_DISK: &str = "take a backup onto another disk, and check or replace this one";
const RENEW_TLS: &str = "renew it, and reload the gateway";

impl Warning {
    pub fn text(&self) -> WarningText {
        let text = |kind: &str, problem: &str, advice: &str| WarningText {
            kind: kind.into(),
            problem: problem.into(),
            advice: advice.into(),
        };
        match self {
            Self::ClockBehind { now, past } => text(
                "clock_behind",
                &format!(
                    "the gateway's clock is behind: it says {now}, but {past} is past, so apps are asked to retry"
                ),
                "set the clock, or if it is right, send the gateway SIGHUP",
            ),
            Self::ClockDoubted { now } => text(
                "clock_doubted",
                &format!("the clock says {now}, which is far from its earlier dates"),
                "check the clock",
            ),
            Self::ClockDisputed { address, ours, theirs } => text(
                "clock_disputed",
                &format!(
                    "the clock said {ours} when that of {address} said {theirs}, so parcels that either refuses are kept"
                ),
                "set the clock, or if it is right, tell the operator of the Internet gateway",
            ),
            Self::ClockBeforeCargo { now, dated } => text(
                "clock_before_cargo",
                &format!(
                    "the clock says {now}, but a courier has brought cargo that is dated {dated}"
                ),
                "set the clock and sync again, or if it is right, have the sender set theirs",
            ),
            #[cfg(feature = "messenger")]
            Self::OfEndpoint(text) => text.clone(),
            Self::DiskFull => {
                text("disk_full", "the disk is full, so new parcels are refused", "free some space")
            }
            Self::ExpiredKept(bytes) => text(
                "expired_kept",
                &format!(
                    "{} of expired parcels are kept for now, in case the clock is wrong",
                    ByteSize(*bytes)
                ),
                "check the clock, and if it is right, leave the gateway running until they are deleted",
            ),
            Self::DiskNearlyFull(free) => text(
                "disk_nearly_full",
                &format!(
                    "the disk has only {} free, so larger parcels are refused",
                    ByteSize(*free)
                ),
                "free some space",
            ),
            Self::DiskHangs => text(
                "disk_hangs",
                &format!(
                    "a write to the disk has taken over {} seconds, so apps are kept waiting",
                    WRITE_HANG.as_secs()
                ),
                CHECK_DISK,
            ),
            Self::RepairNeedsRoom(bytes) => text(
                "repair_needs_room",
                "the database is damaged, and the disk has no room to repair it, so some parcels may be stuck",
                &format!(
                    "see that {} is free there, or move the data folder to a larger disk",
                    ByteSize(*bytes)
                ),
            ),
            Self::DiskUnwritable(error) => text(
                "disk_unwritable",
                &format!(
                    "the disk cannot be written or synced, so apps are asked to retry ({error})"
                ),
                CHECK_DISK,
            ),
            Self::DiskUnreadable(error) => text(
                "disk_unreadable",
                &format!(
                    "the disk has failed to read in the last hour, and nothing was deleted for it ({error})"
                ),
                "check the disk, and if it goes on, stop the gateway and copy that disk to another with ddrescue",
            ),
            Self::StoreUnresponsive(error) => text(
                "store_unresponsive",
                &format!("the database does not answer, so these figures are old ({error})"),
                "check the disk, and restart the gateway",
            ),
            Self::DatabaseDamaged { set_aside } => text(
                "database_damaged",
                "the database was damaged, so parcels and revocations may have been lost",
                &format!(
                    "check `awalad nodes list`, and delete {} to clear this warning, but keep it if the log says that there was no room to salvage all of it",
                    set_aside.display()
                ),
            ),
            Self::Database(fault) => server_text(fault),
            Self::QueueNearlyFull(NearlyFull::Whole) => text(
                "queue_full",
                "the queue is nearly full",
                "raise storage.max_size, or delete parcels",
            ),
            Self::QueueNearlyFull(NearlyFull::ShareOf(node)) => text(
                "queue_share_full",
                &format!("one node's share of the queue is nearly full ({node})"),
                "raise storage.max_size, and internet.quota if it is set, or see its parcels with `awalad parcels list --node ID`",
            ),
            Self::ReplayTableNearlyFull(NearlyFull::Whole) => text(
                "replay_table_full",
                "the replay table is nearly full",
                "raise limits.replay_records",
            ),
            Self::ReplayTableNearlyFull(NearlyFull::ShareOf(node)) => text(
                "replay_share_full",
                &format!("one node's share of the replay table is nearly full ({node})"),
                "raise limits.replay_records",
            ),
            Self::NodesExhausted => text(
                "nodes_exhausted",
                "no more nodes can register",
                "raise limits.nodes, or revoke some",
            ),
            Self::ParcelsLost(loss) => loss_text(loss),
            Self::SizeLimit { address, size } => text(
                "size_limit",
                &format!(
                    "{address} answers 413 to a parcel of {}, which is not too large, so it waits here",
                    ByteSize(*size as u64)
                ),
                "ask its operator to let their proxy pass bodies of 9 MiB (client_max_body_size, in nginx)",
            ),
            Self::TooLargeForCourier { peer, size } => text(
                "too_large_for_courier",
                &format!(
                    "a courier did not take a parcel of over 4 MiB, which may be too large for the courier app, so it waits here ({} for {peer})",
                    ByteSize(*size)
                ),
                "send it by stick or wait for the Internet, and the warning goes once the other end has acknowledged it",
            ),
            Self::NotPaired { address } => text(
                "not_paired",
                &format!("the gateway is not paired with {address} yet"),
                "check upstream.address and the connection to the Internet, or pair by stick: with upstream.id set, run `awalad courier sync --dir DIR`",
            ),
            Self::PairingEnding { address, end } => text(
                "pairing_ending",
                &format!(
                    "the pairing with {address} ends at {end}, and cannot be renewed over the Internet"
                ),
                &format!(
                    "send a courier with `awalad courier sync`, who must reach {address} by {}",
                    end.date()
                ),
            ),
            Self::PairingExpired { address, end } => text(
                "pairing_expired",
                &format!(
                    "the pairing with {address} has expired{}, so no parcel can go to the Internet or come from it",
                    end.map(|end| format!(" (on {})", end.date())).unwrap_or_default()
                ),
                "connect the gateway to the Internet, even briefly, or pair again by taking a stick there and back with `awalad courier sync --dir DIR`",
            ),
            Self::UpstreamRefuses { address, error } => text(
                "upstream_refuses",
                &format!("{address} refuses this gateway ({error})"),
                "correct the setting if one is named, or else give its operator this gateway's id, and ask them to allow or restore it",
            ),
            Self::UpstreamFails { address, error } => text(
                "upstream_fails",
                &format!(
                    "the link to {address} is up, but parcels keep failing to cross it ({error})"
                ),
                "if a parcel is too large for a slow link, sync with a stick or a courier; otherwise tell its operator",
            ),
            Self::UpstreamKeyChanged { address, key } => text(
                "upstream_key_changed",
                &format!("{address} has another key than before, so it may be an impostor"),
                &format!("if its operator confirms the key, run `awalad upstream trust {key}`"),
            ),
            Self::UpstreamIdDiffers { address, key } => text(
                "upstream_id_differs",
                &format!(
                    "{address} has another key than upstream.id names, so it may be an impostor"
                ),
                &format!("if its operator confirms the key, set upstream.id to {key} and reload"),
            ),
            Self::UpstreamNameDiffers { address, name } => text(
                "upstream_name_differs",
                &format!(
                    "the Internet gateway at {address} calls itself {name}, so parcels from elsewhere may not find this home"
                ),
                &format!("set upstream.address to {name}, or correct upstream.url"),
            ),
            Self::UpstreamKeyRevoked { address } => text(
                "upstream_key_revoked",
                &format!("the key of {address} has been revoked, and is no longer trusted"),
                "ask its operator for the new one, and connect to the Internet to pair with it, or set upstream.id to it and pair by stick",
            ),
            Self::PeerKeyRevoked(peer) => text(
                "peer_key_revoked",
                &format!("the gateway {peer} has revoked its key"),
                "if you list the ids that are served, ask for its new one",
            ),
            Self::NeighbourFails { name, error } => text(
                "neighbour_fails",
                &format!(
                    "the neighbour {name} is connected, but parcels keep failing to reach it ({error})"
                ),
                "they are kept, so look at `awalad status` in both homes, and at their clocks",
            ),
            Self::NeighbourShareNearlyFull { name } => text(
                "neighbour_share_full",
                &format!(
                    "parcels from the neighbour {name} have nearly filled its share of the queue"
                ),
                "see with `awalad parcels list` which app does not collect them, or raise storage.max_size",
            ),
            Self::DiscoveryFails(error) => text(
                "discovery_fails",
                &format!("neighbours cannot be found on the local network ({error})"),
                "check that mDNS can use UDP port 5353, or add each neighbour with --address",
            ),
            Self::CarrierFull => text(
                "carrier_full",
                "there is too little room for the cargo that other homes bring or are sent",
                "pass it on with a stick or `awalad courier forward`, or raise courier.max_size",
            ),
            Self::CarryingOff(bytes) => text(
                "carrying_off",
                &format!(
                    "{} of other homes' cargo is still here, but courier.carry is off",
                    ByteSize(*bytes)
                ),
                "turn it on until that has been passed on, or leave it to expire",
            ),
            Self::TlsExpired(end) => text(
                "tls_expired",
                &format!("the TLS certificate expired at {end}, so clients refuse to connect"),
                RENEW_TLS,
            ),
            Self::TlsExpiring(end) => text(
                "tls_expiring",
                &format!(
                    "the TLS certificate expires at {end}, and has under a sixth of its life left"
                ),
                RENEW_TLS,
            ),
            Self::TlsNotYetValid(start) => text(
                "tls_not_yet_valid",
                &format!("the TLS certificate is not valid until {start}"),
                "check the clock here, and where the certificate was made",
            ),
            Self::TlsWrongName { host } => text(
                "tls_wrong_name",
                &format!("the TLS certificate does not name {host}, so clients refuse to connect"),
                "get one for that name and reload the gateway, or correct internet.host",
            ),
            Self::TlsVersion1 => text(
                "tls_version_1",
                "the TLS certificate is of version 1, which cannot name a host, so most clients refuse to connect",
                "get one with a subjectAltName, and reload the gateway",
            ),
            Self::AcmeFails { error, retry_at } => text(
                "acme_fails",
                &format!(
                    "the ACME authority has given no new TLS certificate ({error}), and is next asked at {retry_at}"
                ),
                "check that each name in acme.hosts leads to an https listener on port 443, and reload the gateway to ask at once",
            ),
            Self::AcmeDisputed => text(
                "processes_differ",
                "another process has other ACME settings, and the TLS certificate follows those",
                "give all processes the same settings, and reload them",
            ),
            Self::Draining => text(
                "draining",
                "this process is stopping, and takes no new connections",
                "use another process",
            ),
            Self::DefaultPortTaken(url) => text(
                "port_taken",
                &format!(
                    "another program listens on {}, so apps that know only that port do not reach this gateway",
                    url.address
                ),
                "stop that program and restart the gateway, or set poweb.listen to the ports that you want",
            ),
            Self::AddressAbsent { service, url } => text(
                "address_absent",
                &format!(
                    "this machine does not have the address of {url}, which will be served when it comes"
                ),
                &format!("bring its interface up, or correct {}", service.key()),
            ),
            Self::CannotListen { service, url, error } => text(
                "cannot_listen",
                &format!("{url} is not served, although its address has come ({error})"),
                &format!("restart the gateway, or change {}", service.key()),
            ),
            Self::SourceTurnedAway { service, source } => text(
                "source_turned_away",
                &format!(
                    "in the last hour, {} turned away a host that is not on a private network ({source})",
                    service.key()
                ),
                match service {
                    Service::Poweb => {
                        "if it is yours, set poweb.allow_public_sources = true, or for Tailscale add this machine's own address there to poweb.listen"
                    }
                    _ => {
                        "if it is yours, reach it by a private address, or for Tailscale add this machine's own address there to that list"
                    }
                },
            ),
            Self::UnknownProxy { service, source } => text(
                "unknown_proxy",
                &format!(
                    "in the last hour, connections to {} from {source} have failed, because they began with a PROXY protocol header",
                    service.key()
                ),
                "if that is your proxy, add it to network.trusted_proxies and reload the gateway",
            ),
            Self::EveryoneIsProxy => text(
                "everyone_is_proxy",
                "network.trusted_proxies holds every address, so any client can claim another's and get round the limits",
                "list only the addresses of your proxies, and reload the gateway",
            ),
            Self::LiteralDataDir(path) => text(
                "literal_data_dir",
                &format!(
                    "the setting data_dir is taken letter for letter, because the folder {path:?} exists"
                ),
                "stop the gateway, move that folder to where you meant it to be, and write that path in data_dir",
            ),
            Self::VariableIgnored(MisspeltVariable { name, meant }) => text(
                "variable_ignored",
                &format!("the variable {} is no setting, and is ignored", name.escape_debug()),
                &format!("rename it to {meant} if you meant that, and restart the gateway"),
            ),
            Self::SettingsRefused(error) => text(
                "settings_refused",
                &format!("the new settings were refused, and the earlier ones stay: {error}"),
                "correct that and reload",
            ),
            Self::RestartNeeded { keys } => text(
                "restart_needed",
                &format!("a change to {} is not in effect yet", keys.join(" and ")),
                "restart the gateway",
            ),
            Self::TaskDied(task) => text(
                "task_died",
                &format!("the task for {task} has died, and is started again each time"),
                "report this as a bug with the log, and restart the gateway to clear this warning",
            ),
            Self::TaskHangs(task) => text(
                "task_hangs",
                &format!("the task for {task} hangs"),
                "check the disk, and restart the gateway",
            ),
            Self::UpkeepFails { task, error } => text(
                "upkeep_fails",
                &format!("the task for {task} keeps failing ({error})"),
                "look at the log, and check the disk",
            ),
        }
    }
}

fn server_text(fault: &ServerFault) -> WarningText {
    let (kind, problem, advice) = match fault {
        ServerFault::Away(reason) => (
            "database_away",
            format!("the database is away, so clients are asked to retry and these figures are old ({reason})"),
            "check PostgreSQL, any synchronous standby, and the network to them, and the gateway recovers by itself",
        ),
        ServerFault::Refuses(reason) => (
            "database_away",
            format!("the database refuses this process, so clients are asked to retry and these figures are old ({reason})"),
            "undo what has changed in PostgreSQL, or correct the database's URL and restart the gateway",
        ),
        ServerFault::UnsafeSetting(name) => (
            "database_unsafe",
            format!("PostgreSQL has {name} off, so a power cut there can lose parcels that were accepted"),
            "turn it on in postgresql.conf",
        ),
        ServerFault::CommitsEarly => (
            "database_unsafe",
            "PostgreSQL has synchronous_commit off, which can lose commits, so the gateway overrides it for its own".into(),
            "turn it on for the gateway's user or database",
        ),
        ServerFault::AsynchronousStandby => (
            "database_unsafe",
            "PostgreSQL has a standby that it does not wait for, so a failover can lose parcels that were accepted".into(),
            "name the standby in synchronous_standby_names, or never promote it",
        ),
        ServerFault::OtherAddress(address) => (
            "processes_differ",
            format!("another process on this database has the internet.address {address}, so each refuses the other's parcels"),
            "give all processes the same settings, or each gateway a database of its own",
        ),
        ServerFault::ClocksDiffer => (
            "clocks_differ",
            "this machine's clock differs from the database's by over a minute, so this process deletes nothing that has expired".into(),
            "keep both set with NTP",
        ),
        ServerFault::ReplayTableGrows(reason) => (
            "replay_table_grows",
            format!("old replay records cannot be deleted, so the table is growing past limits.replay_records ({reason})"),
            "look at PostgreSQL's log",
        ),
    };
    WarningText { kind: kind.into(), problem, advice: advice.into() }
}

fn loss_text(Loss { cause, parcels, detail }: &Loss) -> WarningText {
    let (one, several) = match cause {
        LossCause::Carried => ("cargo", "cargoes"),
        _ => ("parcel", "parcels"),
    };
    let (count, was) = match parcels {
        1 => (format!("1 {one}"), "was"),
        many => (format!("{many} {several}"), "were"),
    };
    let (kind, fate, advice) = match cause {
        LossCause::Refused => (
            "parcels_refused",
            format!("{was} dropped on the way out, the last because {detail}"),
            "have the app that sent them register again, and get a new authorization from its recipient, or for an account, see why in `awalad messages list`",
        ),
        LossCause::Invalid => (
            "parcels_invalid",
            format!("from the Internet gateway {was} dropped, the last because {detail}"),
            "have the apps here send their peers new authorizations",
        ),
        LossCause::Expired => (
            "parcels_expired",
            "expired undelivered".into(),
            "see with `awalad parcels list` what still waits, and check that its apps or the way out work",
        ),
        LossCause::Carried => (
            "carried_dropped",
            format!("that this home carried for others {was} dropped, the last because {detail}"),
            "the senders still have those parcels, so pass cargo on more often, or raise courier.max_size",
        ),
        LossCause::Damaged => {
            ("parcels_damaged", format!("{was} damaged on disk and dropped"), CHECK_DISK)
        }
    };
    let problem = format!("in the last week, {count} {fate}");
    WarningText { kind: kind.into(), problem, advice: advice.into() }
}

/// Shows the problem and then, after a semicolon, the advice.
impl fmt::Display for WarningText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.problem, self.advice)
    }
}
