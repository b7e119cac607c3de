//! Finding the primary among the servers that `storage.url` lists, and connecting to it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{ConnectOptions, PgConnection, Row};
use tokio::time::timeout;

use super::error::convert;
use crate::config::{DatabaseHost, DatabaseUrl, SslMode};
use crate::store::StoreError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Servers {
    all: Vec<(DatabaseHost, PgConnectOptions)>,
    /// The place in `all` of the one that is tried first, which is the last that served.
    first: AtomicUsize,
}

impl Servers {
    pub fn new(url: &DatabaseUrl) -> Self {
        let all = url.hosts.iter().map(|host| (host.clone(), options(url, host))).collect();
        Self { all, first: AtomicUsize::new(0) }
    }

    /// The settings for the server that last served.
    pub fn current(&self) -> PgConnectOptions {
        self.all[self.first.load(Ordering::Relaxed)].1.clone()
    }

    /// Has the next server tried first. A primary that has been replaced may still take connections,
    /// and then finish no commit.
    pub fn doubt_current(&self) {
        let next = (self.first.load(Ordering::Relaxed) + 1) % self.all.len();
        self.first.store(next, Ordering::Relaxed);
    }

    /// If no server will do, the error is that of one which has refused us, or else names them all.
    pub async fn connect(&self) -> Result<PgConnection, StoreError> {
        let (first, mut refusal, mut absences) = (self.first.load(Ordering::Relaxed), None, vec![]);
        for place in (first..self.all.len()).chain(0..first) {
            let (host, options) = &self.all[place];
            let late = |_| Err(StoreError::Away("it does not answer".into()));
            match timeout(CONNECT_TIMEOUT, connect_to_primary(options)).await.unwrap_or_else(late) {
                Ok(connection) => {
                    self.first.store(place, Ordering::Relaxed);
                    return Ok(connection);
                }
                Err(StoreError::Away(reason)) => absences.push(format!("{host}: {reason}")),
                Err(StoreError::Refused(reason) | StoreError::Database(reason)) => {
                    refusal = Some(StoreError::Refused(format!("{host}: {reason}")));
                }
                Err(other) => refusal = Some(other),
            }
        }
        absences.sort();
        Err(refusal.unwrap_or_else(|| StoreError::Away(absences.join(", and "))))
    }
}

async fn connect_to_primary(options: &PgConnectOptions) -> Result<PgConnection, StoreError> {
    let mut connection = options.connect().await.map_err(convert)?;
    let row = sqlx::raw_sql("SELECT pg_is_in_recovery()").fetch_one(&mut connection).await;
    match row.and_then(|row| row.try_get(0)).map_err(convert)? {
        true => Err(StoreError::Away("it is a standby".into())),
        false => Ok(connection),
    }
}

fn options(url: &DatabaseUrl, host: &DatabaseHost) -> PgConnectOptions {
    // PgBouncer keeps no prepared statement from one transaction to the next, and refuses a client
    // that sets `extra_float_digits`.
    let mut options = PgConnectOptions::new_without_pgpass()
        .statement_cache_capacity(0)
        .extra_float_digits(None)
        .disable_statement_logging()
        .application_name(url.application_name.as_deref().unwrap_or("awalad"));
    options = match host {
        DatabaseHost::Network(server) => options.host(&server.host).port(server.port),
        DatabaseHost::Socket { folder, port } => options.socket(folder).port(*port),
    };
    type Setter = fn(PgConnectOptions, &str) -> PgConnectOptions;
    let given: [(Option<&str>, Setter); 6] = [
        (url.user.as_deref(), PgConnectOptions::username),
        (url.password(), PgConnectOptions::password),
        (url.database.as_deref(), PgConnectOptions::database),
        (url.ssl_root_cert.as_deref(), |options, path| options.ssl_root_cert(path)),
        (url.ssl_cert.as_deref(), |options, path| options.ssl_client_cert(path)),
        (url.ssl_key.as_deref(), |options, path| options.ssl_client_key(path)),
    ];
    for (value, set) in given {
        if let Some(value) = value {
            options = set(options, value);
        }
    }
    options.ssl_mode(match url.ssl_mode() {
        SslMode::Disable => PgSslMode::Disable,
        SslMode::Prefer => PgSslMode::Prefer,
        SslMode::Require => PgSslMode::Require,
        SslMode::VerifyFull => PgSslMode::VerifyFull,
    })
}
