//! The settings of `tunnel proxy`, which are the flags, the INI file and the environment variables
//! of AWS's `localproxy`. The doc comments on the flags are the help text.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Parser;

use super::CommandError;
use crate::config::{
    App, Authority, Services, check_service_names, endpoint_of_region, tunnel_endpoint,
};
use crate::tunnel::{Mode, Version};
use crate::{files, text_file};

/// Each environment variable, and the flag that it stands for.
const VARIABLES: [(&str, &str); 4] = [
    ("AWSIOT_TUNNEL_ACCESS_TOKEN", "access-token"),
    ("AWSIOT_TUNNEL_CLIENT_TOKEN", "client-token"),
    ("AWSIOT_TUNNEL_ENDPOINT", "proxy-endpoint"),
    ("AWSIOT_TUNNEL_REGION", "region"),
];

// Tokens are taken as plain strings and checked later, because clap would print a value that it
// refused.
#[derive(Parser)]
#[command(version)]
pub(super) struct ProxyFlags {
    /// The tunnel's token for this end [variable: AWSIOT_TUNNEL_ACCESS_TOKEN]
    #[arg(short = 't', long, value_name = "TOKEN", allow_hyphen_values = true)]
    pub access_token: Option<String>,
    /// Read that token from a file, where other users cannot see it
    #[arg(long, value_name = "FILE", conflicts_with = "access_token")]
    pub access_token_file: Option<PathBuf>,
    /// Lets a later run use the same access token [variable: AWSIOT_TUNNEL_CLIENT_TOKEN] [default: random]
    #[arg(short = 'i', long, value_name = "TOKEN", allow_hyphen_values = true)]
    pub client_token: Option<String>,
    /// The relay, or AWS's endpoint [variable: AWSIOT_TUNNEL_ENDPOINT]
    #[arg(short = 'e', long, value_name = "HOST[:PORT]", value_parser = tunnel_endpoint)]
    pub proxy_endpoint: Option<Authority>,
    /// The AWS region that the tunnel is in [variable: AWSIOT_TUNNEL_REGION]
    #[arg(short, long, value_parser = endpoint_of_region, conflicts_with = "proxy_endpoint")]
    pub region: Option<Authority>,
    /// Be the source, and take clients on this port, or on one for each service: A=PORT,B=PORT
    #[arg(short, long, value_name = "[NAME=]PORT", value_parser = source_ports)]
    pub source_listen_port: Option<Services<u16>>,
    /// Be the destination, and lead to this PORT, HOST:PORT or Unix socket, or to one for each service: A=APP,B=APP
    #[arg(short, long, value_name = "[NAME=]APP", value_parser = apps, conflicts_with = "source_listen_port")]
    pub destination_app: Option<Services<App>>,
    /// src or dst; a source with no port takes a free one
    #[arg(short, long, value_parser = mode)]
    pub mode: Option<Mode>,
    /// Where a source listens [default: 127.0.0.1], or where a destination connects from
    #[arg(short = 'b', long, value_name = "ADDRESS")]
    pub local_bind_address: Option<String>,
    /// A folder of PEM certificates to trust, or one such file
    #[arg(short, long, value_name = "PATH")]
    pub capath: Option<PathBuf>,
    /// Accept any TLS certificate, so that anyone on the way can take the token
    #[arg(short = 'k', long)]
    pub no_ssl_host_verify: bool,
    /// What the destination speaks: V1, V2 or V3 [default: found out]
    #[arg(short = 'y', long, value_name = "VERSION", value_parser = version)]
    pub destination_client_type: Option<Version>,
    /// From 0 for no log to 6 for all of it [default: 4]
    #[arg(short, long, value_name = "LEVEL")]
    pub verbose: Option<u8>,
    /// With -m, and without -s or -d: a folder of files whose lines are NAME=PORT or NAME=APP
    #[arg(long, value_name = "FOLDER")]
    pub config_dir: Option<PathBuf>,
    #[arg(long, hide = true, alias = "export-default-settings", value_parser = refuse_fine_grained_settings)]
    settings_json: Option<()>,
    // Values with no flag are caught here for the same reason: one may be a token.
    #[arg(hide = true)]
    strays: Vec<String>,
}

impl ProxyFlags {
    /// Fills in what the flags leave out from the INI file, and then from the environment.
    pub fn complete(self, file: Option<&Path>) -> Result<Self, CommandError> {
        if !self.strays.is_empty() {
            return Err(CommandError::usage(
                "a value has no flag before it; if it is the token, add -t",
            ));
        }
        let mut flags = self;
        if let Some(file) = file {
            let origin = |problem| CommandError::usage(format!("{}: {problem}", file.display()));
            flags = flags.or(read_ini(file).and_then(Self::from_pairs).map_err(origin)?);
        }
        let has_endpoint = flags.proxy_endpoint.is_some() || flags.region.is_some();
        let wanted =
            VARIABLES.into_iter().filter(|(_, key)| key.ends_with("token") || !has_endpoint);
        let set = wanted.filter_map(|(name, key)| Some((key.into(), std::env::var(name).ok()?)));
        let variables = Self::from_pairs(set.filter(|(_, value)| !value.is_empty()).collect());
        Ok(flags.or(variables
            .map_err(|problem| CommandError::usage(format!("a variable is wrong: {problem}")))?))
    }

    /// Parses pairs of a flag's name and its value as if they had been on the command line.
    fn from_pairs(pairs: Vec<(String, String)>) -> Result<Self, String> {
        let flags =
            pairs.into_iter().filter_map(|(key, value)| match (&*key, &*value.to_lowercase()) {
                ("no-ssl-host-verify", "" | "true" | "yes" | "on" | "1") => {
                    Some(format!("--{key}"))
                }
                ("no-ssl-host-verify", "false" | "no" | "off" | "0") => None,
                _ => Some(format!("--{key}={value}")),
            });
        Self::try_parse_from([String::new()].into_iter().chain(flags)).map_err(|error| {
            error
                .to_string()
                .lines()
                .next()
                .unwrap_or_default()
                .trim_start_matches("error: ")
                .into()
        })
    }

    /// Takes each setting from `self`, or else from `lower`.
    fn or(self, lower: Self) -> Self {
        /// Takes two flags that exclude each other from the same source, so they cannot conflict.
        fn either<A, B>(
            upper: (Option<A>, Option<B>),
            lower: (Option<A>, Option<B>),
        ) -> (Option<A>, Option<B>) {
            if upper.0.is_some() || upper.1.is_some() { upper } else { lower }
        }
        let (access_token, access_token_file) = either(
            (self.access_token, self.access_token_file),
            (lower.access_token, lower.access_token_file),
        );
        let (proxy_endpoint, region) =
            either((self.proxy_endpoint, self.region), (lower.proxy_endpoint, lower.region));
        let (source_listen_port, destination_app) = either(
            (self.source_listen_port, self.destination_app),
            (lower.source_listen_port, lower.destination_app),
        );
        Self {
            access_token,
            access_token_file,
            proxy_endpoint,
            region,
            source_listen_port,
            destination_app,
            client_token: self.client_token.or(lower.client_token),
            mode: self.mode.or(lower.mode),
            local_bind_address: self.local_bind_address.or(lower.local_bind_address),
            capath: self.capath.or(lower.capath),
            no_ssl_host_verify: self.no_ssl_host_verify || lower.no_ssl_host_verify,
            destination_client_type: self.destination_client_type.or(lower.destination_client_type),
            config_dir: self.config_dir.or(lower.config_dir),
            verbose: self.verbose.or(lower.verbose),
            ..self
        }
    }
}

/// Reads the `name = value` lines of an INI file. An error never quotes a line, since the line may
/// hold a token.
fn read_ini(path: &Path) -> Result<Vec<(String, String)>, String> {
    let text = text_file::read(path).map_err(|error| error.to_string())?;
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
    let settings = (1..).zip(lines).filter(|(_, line)| !line.is_empty() && !line.starts_with(';'));
    let is_key =
        |key: &str| key.len() < 32 && key.bytes().all(|c| c.is_ascii_lowercase() || c == b'-');
    let pair = |(number, line): (u32, &str)| {
        let pair = line.split_once('=').filter(|(key, _)| is_key(key.trim()));
        let (key, value) = pair.ok_or(format!("line {number} is not `flag-name = value`"))?;
        Ok((key.trim().into(), value.trim().trim_matches('"').into()))
    };
    settings.map(pair).collect()
}

/// Reads the files of `--config-dir`. An error never quotes a line, since a file with a token may
/// lie in that folder too.
pub(super) fn read_services<T>(
    folder: &Path,
    place: fn(&str) -> Result<T, &'static str>,
) -> Result<Services<T>, String> {
    let about = |path: &Path, problem: &dyn ToString| {
        format!("{}: {}", path.display(), problem.to_string())
    };
    let paths = fs::read_dir(folder).and_then(|all| all.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = paths.map_err(|error| about(folder, &error))?;
    paths.sort();
    let mut services = Services(Vec::new());
    for path in &paths {
        let found = files::metadata(path).map_err(|error| about(path, &error))?;
        let is_hidden =
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        if is_hidden || !found.is_some_and(|found| found.is_file()) {
            continue;
        }
        let text = text_file::read(path).map_err(|error| about(path, &error))?;
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with(['#', ';']) {
                continue;
            }
            let mut add = || {
                let (name, at) = line.split_once('=').ok_or("expected NAME=PORT or NAME=APP")?;
                services.0.push((name.trim().into(), place(at.trim())?));
                check_service_names(services.names())
            };
            add().map_err(|problem| about(path, &format!("line {number}: {problem}")))?;
        }
    }
    if services.0.is_empty() {
        return Err(about(folder, &"no file in it names a service"));
    }
    Ok(services)
}

pub(super) fn port(text: &str) -> Result<u16, &'static str> {
    text.parse().or(Err("expected a port"))
}

fn source_ports(text: &str) -> Result<Services<u16>, &'static str> {
    Services::parse(text, port)
}

fn apps(text: &str) -> Result<Services<App>, &'static str> {
    text.parse()
}

fn mode(text: &str) -> Result<Mode, &'static str> {
    match text {
        "src" | "source" => Ok(Mode::Source),
        "dst" | "destination" => Ok(Mode::Destination),
        _ => Err("expected src or dst"),
    }
}

fn version(text: &str) -> Result<Version, &'static str> {
    let is_named = |version: &Version| text.eq_ignore_ascii_case(version.name());
    Version::NEWEST_FIRST.into_iter().find(is_named).ok_or("expected V1, V2 or V3")
}

fn refuse_fine_grained_settings(_: &str) -> Result<(), &'static str> {
    Err("this proxy has no fine-grained settings")
}
