//! The URL of a PostgreSQL database, in the form that libpq takes, with any number of hosts.
//!
//! It holds a password, so it is shown without that, and no error quotes any part of it.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::Authority;
use crate::text_file::is_blank;
use crate::textual::serde_as_text;

const PORT: u16 = 5432;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct DatabaseUrl {
    /// The servers, of which whichever is the primary is used.
    pub hosts: Vec<DatabaseHost>,
    pub user: Option<String>,
    password: Option<String>,
    pub database: Option<String>,
    ssl_mode: Option<SslMode>,
    pub ssl_root_cert: Option<String>,
    pub ssl_cert: Option<String>,
    pub ssl_key: Option<String>,
    pub application_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DatabaseHost {
    Network(Authority),
    /// A Unix socket, whose name has the port in it.
    Socket {
        folder: String,
        port: u16,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SslMode {
    Disable,
    Prefer,
    Require,
    VerifyFull,
}

const SSL_MODES: [(&str, SslMode); 4] = [
    ("disable", SslMode::Disable),
    ("prefer", SslMode::Prefer),
    ("require", SslMode::Require),
    ("verify-full", SslMode::VerifyFull),
];

#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
impl DatabaseUrl {
    pub fn password(&self) -> Option<&str> {
        self.password.as_deref()
    }

    /// Whoever names an authority means the server to be checked against it.
    pub fn ssl_mode(&self) -> SslMode {
        match (self.ssl_mode, &self.ssl_root_cert) {
            (None | Some(SslMode::Require), Some(_)) => SslMode::VerifyFull,
            (mode, _) => mode.unwrap_or(SslMode::Prefer),
        }
    }

    fn set(&mut self, name: &str, value: String) -> Result<(), &'static str> {
        let field = match name {
            "user" => &mut self.user,
            "password" => &mut self.password,
            "dbname" => &mut self.database,
            "sslrootcert" => &mut self.ssl_root_cert,
            "sslcert" => &mut self.ssl_cert,
            "sslkey" => &mut self.ssl_key,
            "application_name" => &mut self.application_name,
            "sslmode" => {
                let mode = SSL_MODES.into_iter().find(|(name, _)| *name == value);
                // sqlx always trusts the public authorities too, so verify-ca would accept anyone.
                let wrong = "sslmode must be disable, prefer, require or verify-full";
                self.ssl_mode = Some(mode.ok_or(wrong)?.1);
                return Ok(());
            }
            // The primary is what is always looked for.
            "target_session_attrs" if ["read-write", "primary"].contains(&&*value) => return Ok(()),
            _ => {
                return Err(
                    "the only parameters are sslmode, sslrootcert, sslcert, sslkey, host, \
                    port, user, password, dbname and application_name",
                );
            }
        };
        *field = Some(value);
        Ok(())
    }
}

fn decode(text: &str) -> Result<String, &'static str> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|it| !it.contains('\0'));
    decoded.map(Into::into).ok_or("a % that stands for itself must be written %25")
}

fn host(text: &str, port: u16) -> Result<DatabaseHost, &'static str> {
    match text.starts_with('/') {
        true => Ok(DatabaseHost::Socket { folder: text.into(), port }),
        false => Authority::parse(text, Some(port)).map(DatabaseHost::Network),
    }
}

impl FromStr for DatabaseUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const WRONG: &str = "expected one URL, such as postgres://USER:PASSWORD@HOST/DATABASE";
        let (scheme, rest) = text.trim_matches(is_blank).split_once("://").ok_or(WRONG)?;
        if !["postgres", "postgresql"].contains(&&*scheme.to_lowercase()) || rest.contains('\n') {
            return Err(WRONG);
        }
        // A password may have any character unescaped, so the login ends at the last `@`, unless that
        // is in a parameter.
        let parameters = ["?password=", "&password=", "?user=", "&user="].map(|it| rest.find(it));
        let end = rest[..parameters.into_iter().flatten().min().unwrap_or(rest.len())].rfind('@');
        let (login, rest) = end.map_or(("", rest), |end| (&rest[..end], &rest[end + 1..]));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = place.split_once('/').unwrap_or((place, ""));

        // These are slips that would put the password into a part that is shown.
        let has_stray_colon =
            end.is_none() && hosts.matches(':').count() > 1 && !hosts.contains(['[', ',']);
        if user.contains([';', ' ', '=']) || database.contains(['&', '=', ';']) || has_stray_colon {
            return Err(WRONG);
        }

        let mut url = Self::default();
        for (name, value) in [("user", user), ("password", password), ("dbname", database)] {
            if !value.is_empty() {
                url.set(name, decode(value)?)?;
            }
        }
        let (mut hosts, mut port) = (decode(hosts)?, PORT);
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=').ok_or(WRONG)? {
                ("host", value) => hosts = decode(value)?,
                ("port", value) => port = value.parse().or(Err("the port is not a number"))?,
                (name, value) => url.set(name, decode(value)?)?,
            }
        }
        url.hosts = hosts.split(',').map(|text| host(text, port)).collect::<Result<_, _>>()?;
        Ok(url)
    }
}

impl fmt::Display for DatabaseHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(server) => server.fmt(f),
            Self::Socket { folder, .. } => f.write_str(&folder.replace('/', "%2F")),
        }
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let login = match (&self.user, &self.password) {
            (user, Some(_)) => format!("{}:PASSWORD@", user.as_deref().unwrap_or_default()),
            (Some(user), None) => format!("{user}@"),
            (None, None) => String::new(),
        };
        let hosts: Vec<_> = self.hosts.iter().map(ToString::to_string).collect();
        let database = self.database.as_deref().unwrap_or_default();
        let mode = SSL_MODES.into_iter().find(|(_, mode)| *mode == self.ssl_mode());
        let mode = mode.map_or("", |(name, _)| name);
        write!(f, "postgres://{login}{}/{database}?sslmode={mode}", hosts.join(","))?;
        let others = [
            ("sslrootcert", &self.ssl_root_cert),
            ("sslcert", &self.ssl_cert),
            ("sslkey", &self.ssl_key),
            ("application_name", &self.application_name),
        ];
        let mut given =
            others.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        given.try_for_each(|(name, value)| write!(f, "&{name}={value}"))
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_text!(DatabaseUrl);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_is_read_however_it_is_written_and_never_shown() {
        for (text, password) in [
            ("postgres://me:s3%2Fcret@db/mail", "s3/cret"),
            ("postgresql://me:s3/c?r#e@t:@db:5432/mail\n", "s3/c?r#e@t:"),
            ("postgres://db/mail?user=me&password=s3@cret", "s3@cret"),
            ("postgres://me@db/mail?password=s3@cret", "s3@cret"),
        ] {
            let url: DatabaseUrl = text.parse().unwrap();
            assert_eq!(url.password(), Some(password));
            assert_eq!(format!("{url:?}"), "postgres://me:PASSWORD@db:5432/mail?sslmode=prefer");
        }
    }

    #[test]
    fn there_may_be_several_hosts_or_a_socket() {
        let hosts = |text: &str| text.parse::<DatabaseUrl>().unwrap().hosts;
        let servers = ["a:5432", "[::1]:6432"].map(|it| DatabaseHost::Network(it.parse().unwrap()));
        assert_eq!(hosts("postgres://me@a,[::1]:6432/mail?target_session_attrs=primary"), servers);
        let socket = [DatabaseHost::Socket { folder: "/run/postgresql".into(), port: 5432 }];
        assert_eq!(hosts("postgres:///mail?host=/run/postgresql"), socket);
        assert_eq!(hosts("postgres://%2Frun%2Fpostgresql/mail"), socket);
    }

    #[test]
    fn naming_an_authority_has_the_server_checked() {
        let mode =
            |query| format!("postgres://db/?{query}").parse::<DatabaseUrl>().unwrap().ssl_mode();
        assert_eq!(mode("sslrootcert=ca.pem"), SslMode::VerifyFull);
        assert_eq!(mode("sslrootcert=ca.pem&sslmode=require"), SslMode::VerifyFull);
        assert_eq!(mode("sslmode=require"), SslMode::Require);
    }

    #[test]
    fn a_mistake_is_refused_without_being_quoted() {
        for text in [
            "mysql://me:s3cret@db/mail",
            "postgres://me:s3cret/mail",
            "postgres://me;s3cret@db/mail",
            "postgres://me@db/mail&password=s3cret",
            "postgres://me:s3cret@/mail",
            "postgres://me:s3cret%ff@db/mail",
            "postgres://db/mail?pasword=s3cret",
            "postgres://db/mail?sslmode=s3cret",
            "postgres://me:s3cret@db/mail?sslmode=verify-ca",
            "postgres://db/mail\npostgres://me:s3cret@db/mail",
        ] {
            assert!(!text.parse::<DatabaseUrl>().unwrap_err().contains("s3cret"), "{text}");
        }
    }
}
