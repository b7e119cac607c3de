//! The URLs that connections are made to: other hosts', and a proxy's.
//!
//! They are parsed by hand, with hyper's `Uri` for the path, because the `url` crate follows the
//! rules of browsers, which do not fit here:
//!
//! - It refuses the zone of a link-local address, as in `[fe80::1%br-lan]`.
//! - It refuses or misreads a proxy's password that has a `/`, `?` or `#` in it.
//! - It forgets a port that is the scheme's default, which a listener's URL must be seen to have.
//! - Its `join` repairs locations that we refuse, such as those with spaces, and it reads
//!   `\\host/path` as leading to another host.
//!
//! It would also add 47 kB to an x86-64 binary. sqlx depends on it, but none of its code is linked.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use hyper::Uri;
use percent_encoding::percent_decode_str;

use crate::address::MAX_DOMAIN_LEN;
use crate::textual::serde_as_text;

/// A host, given by name or by IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authority {
    /// The host, in lower-case ASCII and without brackets. A link-local address may end in `%` and
    /// its zone.
    pub host: String,
    pub port: u16,
}

impl Authority {
    /// Reads `HOST`, `HOST:PORT` or `[ADDRESS]:PORT`, where the address may have a zone.
    pub fn parse(text: &str, default_port: Option<u16>) -> Result<Self, &'static str> {
        const WRONG: &str = "expected a host name or an IP address, and a port from 1 to 65535";
        if text.contains('@') {
            return Err("a user and a password cannot be given here");
        }
        if text.matches(':').count() > 1 && !text.starts_with('[') && !text.contains('/') {
            return Err("an IPv6 address needs brackets, as in [::1]:443");
        }
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok()),
            None => (text, default_port),
        };
        let host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(address) => ipv6_host(address),
            None => host_name(host),
        };
        Ok(Self { host: host.ok_or(WRONG)?, port: port.filter(|port| *port != 0).ok_or(WRONG)? })
    }

    /// Returns the host as other machines are told it. A zone means something only on this machine.
    pub fn host_without_zone(&self) -> &str {
        without_zone(&self.host)
    }

    /// Returns the value for a `Host` header, which has no zone, and no port if that is 443.
    pub fn as_host_header(&self) -> String {
        Self { host: self.host_without_zone().into(), port: self.port }.without_https_port()
    }

    fn without_https_port(&self) -> String {
        self.to_string().trim_end_matches(":443").into()
    }
}

pub fn without_zone(host: &str) -> &str {
    host.split_once('%').map_or(host, |(address, _)| address)
}

fn is_plain(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._".contains(&c))
}

/// Returns a host name as DNS has it: in lower case, with no final dot, and with `xn--` for other
/// scripts. Returns `None` if `text` is not a valid name.
pub fn host_name(text: &str) -> Option<String> {
    let name = match text.len() {
        _ if text.is_ascii() => text.to_lowercase(),
        // IDNA encoding takes more than linear time, and a longer name could not fit in DNS anyway.
        ..1024 => idna::domain_to_ascii(text).ok()?,
        _ => return None,
    };
    let name = name.trim_end_matches('.');
    (is_plain(name) && name.len() <= MAX_DOMAIN_LEN).then(|| name.into())
}

fn ipv6_host(text: &str) -> Option<String> {
    let address = without_zone(text);
    let is_link_local = address.parse::<Ipv6Addr>().ok()?.is_unicast_link_local();
    let Some((_, zone)) = text.split_once('%') else { return Some(address.to_lowercase()) };
    // In a URL, the sign may be written as %25 (RFC 6874).
    let name = zone.strip_prefix("25").filter(|name| name.starts_with(char::is_alphabetic));
    let zone = name.unwrap_or(zone);
    (is_link_local && is_plain(zone)).then(|| format!("{}%{zone}", address.to_lowercase()))
}

impl FromStr for Authority {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text, None)
    }
}

serde_as_text!(Authority);

impl fmt::Display for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpsUrl {
    pub authority: Authority,
    /// The path, which starts with a slash and includes any query.
    pub path: String,
}

impl HttpsUrl {
    /// Resolves a redirect's `Location` header against this URL.
    pub fn join(&self, location: &str) -> Result<Self, &'static str> {
        let here = self.path.split('?').next().unwrap_or_default();
        let has_scheme = location.split(['/', '?']).next().is_some_and(|first| first.contains(':'));
        match location.as_bytes() {
            _ if has_scheme => location.parse(),
            [b'/', b'/', ..] => format!("https:{location}").parse(),
            [b'/', ..] => format!("https://{}{location}", self.authority).parse(),
            [b'?', ..] => format!("https://{}{here}{location}", self.authority).parse(),
            _ => format!("https://{}{}", self.authority, resolve_relative(here, location)).parse(),
        }
    }
}

/// Resolves a relative `location` against the path `here`.
fn resolve_relative<'a>(mut here: &'a str, mut location: &'a str) -> String {
    let parent = |path: &'a str| path.rsplit_once('/').map_or("", |(parent, _)| parent);
    here = parent(here);
    while let Some((step @ ("." | ".."), rest)) = location.split_once('/') {
        (here, location) = (if step == "." { here } else { parent(here) }, rest);
    }
    format!("{here}/{location}")
}

impl FromStr for HttpsUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const WRONG: &str = "expected a URL that starts with https://";
        let (scheme, rest) = text.split_once("://").ok_or(WRONG)?;
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        // hyper's parser knows only ASCII hosts, so it is given a placeholder for the host.
        let uri = format!("{scheme}://host{path}").parse::<Uri>().ok();
        let uri = uri.filter(|uri| uri.scheme_str() == Some("https") && path.is_ascii());
        let uri = uri.ok_or(WRONG)?;
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        Ok(Self {
            authority: Authority::parse(authority, Some(443))?,
            path: format!("{}{query}", uri.path()),
        })
    }
}

impl fmt::Display for HttpsUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "https://{}{}", self.authority.without_https_port(), self.path)
    }
}

serde_as_text!(HttpsUrl);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyKind {
    HttpConnect,
    HttpsConnect,
    Socks5,
}

/// The proxy that outgoing connections go through. Neither `Display` nor `Debug` shows its
/// password.
#[derive(Clone, PartialEq, Eq)]
pub struct ProxyUrl {
    pub kind: ProxyKind,
    pub authority: Authority,
    /// The credentials for the proxy, if it needs any.
    pub login: Option<ProxyLogin>,
}

/// A user name and a password for a proxy. It has no `Debug`, so that the password cannot end
/// up in a log.
#[derive(Clone, PartialEq, Eq)]
pub struct ProxyLogin {
    pub user: String,
    pub password: String,
}

impl FromStr for ProxyUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let (kind, default_port) = match scheme.to_lowercase().as_str() {
            "http" => (ProxyKind::HttpConnect, 80),
            "https" => (ProxyKind::HttpsConnect, 443),
            "socks5" | "socks5h" => (ProxyKind::Socks5, 1080),
            _ => return Err("expected http://HOST:PORT or socks5://HOST:PORT"),
        };
        let (login, authority) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        Ok(Self {
            kind,
            authority: Authority::parse(authority.trim_end_matches('/'), Some(default_port))?,
            login: (!login.is_empty())
                .then(|| ProxyLogin { user: decoded(user), password: decoded(password) }),
        })
    }
}

impl fmt::Display for ProxyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = match self.kind {
            ProxyKind::HttpConnect => "http",
            ProxyKind::HttpsConnect => "https",
            ProxyKind::Socks5 => "socks5",
        };
        let login = if self.login.is_some() { "USER:PASSWORD@" } else { "" };
        write!(f, "{scheme}://{login}{}", self.authority)
    }
}

impl fmt::Debug for ProxyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_text!(ProxyUrl);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_may_be_relative_but_never_leaves_https() {
        let base: HttpsUrl = "https://A.example.:8443/x/y?z".parse().unwrap();
        for (location, expected) in [
            ("https://[::1]", "https://[::1]/"),
            ("//b.example?q", "https://b.example/?q"),
            ("/p", "https://a.example:8443/p"),
            ("p?a:b", "https://a.example:8443/x/p?a:b"),
            ("./../../p", "https://a.example:8443/p"),
            ("?q", "https://a.example:8443/x/y?q"),
        ] {
            assert_eq!(base.join(location).unwrap().to_string(), expected);
        }
        for wrong in ["http://b.example/", "https://u@b.example/", "https://b.example:0", "/a b"] {
            assert!(base.join(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_proxys_password_is_decoded_and_never_shown() {
        let proxy: ProxyUrl = "socks5h://me:p%40ss@[::1]/".parse().unwrap();
        let ProxyLogin { user, password } = proxy.login.clone().unwrap();
        assert_eq!([user, password], ["me", "p@ss"]);
        assert_eq!(format!("{proxy:?}"), "socks5://USER:PASSWORD@[::1]:1080");
    }
}
