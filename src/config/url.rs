//! The URLs that connections are made to: other hosts', and a proxy's.

use std::fmt;
use std::str::FromStr;

use hyper::Uri;
use percent_encoding::percent_decode_str;

use crate::textual::serde_as_text;

/// A name or an IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authority {
    /// In lower case, with no brackets.
    pub host: String,
    pub port: u16,
}

impl Authority {
    /// Reads `HOST`, `HOST:PORT` or `[ADDRESS]:PORT`.
    pub fn parse(text: &str, default_port: Option<u16>) -> Result<Self, &'static str> {
        const WRONG: &str = "expected a host name or an IP address, and a port from 1 to 65535";
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok()),
            None => (text, default_port),
        };
        let bracketed = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let is_host = match bracketed {
            Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
            None => is_host_name(host),
        };
        let port = port.filter(|port| is_host && *port != 0).ok_or(WRONG)?;
        Ok(Self { host: bracketed.unwrap_or(host).trim_end_matches('.').to_lowercase(), port })
    }

    /// Without the port of HTTPS.
    pub fn as_host_header(&self) -> String {
        self.to_string().trim_end_matches(":443").into()
    }
}

pub(super) fn is_host_name(text: &str) -> bool {
    (1..=253).contains(&text.trim_end_matches('.').len())
        && text.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._".contains(&c))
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
    /// Starts with a slash, and includes any query.
    pub path: String,
}

impl HttpsUrl {
    /// Where a `Location` header leads from here.
    pub fn join(&self, location: &str) -> Result<Self, &'static str> {
        let here = self.path.split('?').next().unwrap_or_default();
        let has_scheme = location.split(['/', '?']).next().is_some_and(|first| first.contains(':'));
        match location.as_bytes() {
            _ if has_scheme => location.parse(),
            [b'/', b'/', ..] => format!("https:{location}").parse(),
            [b'/', ..] => format!("https://{}{location}", self.authority).parse(),
            [b'?', ..] => format!("https://{}{here}{location}", self.authority).parse(),
            _ => format!("https://{}{}", self.authority, beside(here, location)).parse(),
        }
    }
}

/// The path of a relative `location`, as seen from the file `here`.
fn beside<'a>(mut here: &'a str, mut location: &'a str) -> String {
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
        let uri = text.parse::<Uri>().ok().filter(|uri| uri.scheme_str() == Some("https"));
        let uri = uri.filter(|_| text.is_ascii()).ok_or(WRONG)?;
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        Ok(Self {
            authority: Authority::parse(uri.authority().ok_or(WRONG)?.as_str(), Some(443))?,
            path: format!("{}{query}", uri.path()),
        })
    }
}

impl fmt::Display for HttpsUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "https://{}{}", self.authority.as_host_header(), self.path)
    }
}

serde_as_text!(HttpsUrl);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyKind {
    HttpConnect,
    HttpsConnect,
    Socks5,
}

/// It is never shown with its password.
#[derive(Clone, PartialEq, Eq)]
pub struct ProxyUrl {
    pub kind: ProxyKind,
    pub authority: Authority,
    /// A user and a password.
    pub login: Option<(String, String)>,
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
            login: (!login.is_empty()).then(|| (decoded(user), decoded(password))),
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
        assert_eq!(proxy.login, Some(("me".into(), "p@ss".into())));
        assert_eq!(format!("{proxy:?}"), "socks5://USER:PASSWORD@[::1]:1080");
    }
}
