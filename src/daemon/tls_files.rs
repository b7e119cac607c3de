//! Reads the TLS files that the settings name. If a listener needs TLS and none are named, it makes
//! a self-signed certificate and its key (the "self-signed pair"), and keeps them in the data folder.

use std::fmt::Display;
use std::path::Path;
use std::{fs, io};

use rustls::pki_types::CertificateDer;
use zeroize::Zeroizing;

use super::DaemonError;
use crate::clock::{Clock, SystemClock, Timestamp};
use crate::config::{Config, DatabaseUrl, SslMode, TlsFiles};
use crate::gateway::Warning;
use crate::net::tls::{self, PairFault, ServerCertificate, ServerTls};
use crate::store::{Secret, StoreError, remove_durably, write_atomically};
use crate::{files, text_file};

/// Checks the TLS files for `config check`. It fails as the daemon would at its start, and returns
/// the warnings that the daemon would have about its certificate.
pub fn check_tls_files(config: &Config) -> Result<Vec<Warning>, DaemonError> {
    read_roots(config)?;
    let served = match config.needs_tls().then(|| read_configured(config)).transpose()? {
        // The data folder may be closed to this user, and the settings are valid all the same.
        Some(None) if config.acme.is_none() => read_self_signed(config).ok().flatten(),
        configured => configured.flatten(),
    };
    let host = config.role.internet().and_then(|own| own.host.as_deref());
    let warnings =
        served.map(|tls| certificate_warnings(&tls.certificate, host, SystemClock.now()));
    Ok(warnings.unwrap_or_default())
}

/// Fails if the gateway serves a self-signed pair, and that pair cannot be read or used.
pub fn check_self_signed(config: &Config) -> Result<(), DaemonError> {
    let is_served =
        config.needs_tls() && config.tls.files.is_none() && config.storage.database.is_none();
    is_served.then(|| read_self_signed(config)).transpose().map(drop)
}

/// Warns if the certificate is out of date or in the last sixth of its life, or if clients would
/// refuse it for `host`.
pub(super) fn certificate_warnings(
    certificate: &ServerCertificate,
    host: Option<&str>,
    now: Timestamp,
) -> Vec<Warning> {
    let period = certificate.period;
    let of_dates = if period.not_after < now {
        Some(Warning::TlsExpired(period.not_after))
    } else if period.not_after.since(now) < period.length() / 6 {
        Some(Warning::TlsExpiring(period.not_after))
    } else {
        period.not_before.is_to_come(now).then_some(Warning::TlsNotYetValid(period.not_before))
    };
    let of_names = if certificate.is_version_1 {
        Some(Warning::TlsVersion1)
    } else {
        let unnamed = host.filter(|host| !certificate.names(host));
        unnamed.map(|host| Warning::TlsWrongName { host: host.into() })
    };
    of_dates.into_iter().chain(of_names).collect()
}

/// Reads `tls.certificate` and `tls.key`, if they are set.
pub(super) fn read_configured(config: &Config) -> Result<Option<ServerTls>, DaemonError> {
    config.tls.files.as_ref().map(|files| read_pair(files, config.file.as_deref())).transpose()
}

/// Reads the certificates in `tls.ca_file`. There are none if it is not set.
pub(super) fn read_roots(config: &Config) -> Result<Vec<CertificateDer<'static>>, DaemonError> {
    let Some(path) = &config.tls.ca_file else { return Ok(Vec::new()) };
    let file = NamedFile { key: "tls.ca_file", path, named_in: config.file.as_deref() };
    tls::read_roots(&file.read()?).map_err(|error| file.error(error))
}

/// Reads the database's URL, and fails if it names a TLS file that cannot be used. A connection would
/// fail for that as if the server were away, and the daemon would wait for ever.
pub fn checked_database_url(config: &Config) -> Result<Option<DatabaseUrl>, DaemonError> {
    let url = config.database_url()?;
    if let Some(url) = url.as_ref().filter(|url| url.ssl_mode() != SslMode::Disable) {
        for (key, path, is_authority) in [
            ("sslrootcert in the database's URL", &url.ssl_root_cert, true),
            ("sslcert in the database's URL", &url.ssl_cert, false),
            ("sslkey in the database's URL", &url.ssl_key, false),
        ] {
            let Some(path) = path else { continue };
            let file = NamedFile { key, path: path.as_ref(), named_in: None };
            let content = file.read()?;
            if is_authority {
                tls::read_roots(&content).map_err(|error| file.error(error))?;
            }
        }
    }
    Ok(url)
}

/// Returns the self-signed pair, and makes it first if there is none. The caller must hold the data
/// folder's lock, since the pair is written there.
pub(super) fn self_signed(config: &Config) -> Result<ServerTls, DaemonError> {
    if let Some(stored) = read_self_signed(config)? {
        return Ok(stored);
    }
    let urls = config.listeners().into_iter().flat_map(|(_, urls)| urls);
    let domains =
        config.role.internet().into_iter().flat_map(|own| own.host.iter().chain([&own.address]));
    let domains = domains.chain(&config.messenger.hosts).chain(&config.admin.hosts);
    let made = tls::self_signed(urls.map(|url| url.address.ip()), domains.cloned());
    let (certificate, key) = made.map_err(io::Error::other)?;
    write_self_signed(config, certificate.as_bytes(), key.as_bytes())?;
    let path = config.data_dir.join(Secret::SelfSignedCertificate.name());
    tracing::info!("made a self-signed TLS certificate: {}", path.display());
    Ok(ServerTls::read(certificate.as_bytes(), key.as_bytes()).map_err(io::Error::other)?)
}

/// The certificate goes first and comes last, so that it is there only if the pair is whole.
pub(super) fn write_self_signed(
    config: &Config,
    chain: &[u8],
    key: &[u8],
) -> Result<(), StoreError> {
    let certificate = config.data_dir.join(Secret::SelfSignedCertificate.name());
    remove_durably(&certificate)?;
    write_atomically(&config.data_dir.join(Secret::SelfSignedKey.name()), key)?;
    write_atomically(&certificate, chain)
}

/// Reads the self-signed pair, if there is one. A failure is reported as a fault of the data folder
/// and not of the settings, so that the exit code lets a service manager try again.
fn read_self_signed(config: &Config) -> Result<Option<ServerTls>, DaemonError> {
    let names = [Secret::SelfSignedCertificate, Secret::SelfSignedKey].map(Secret::name);
    let [certificate, key] = names.map(|name| config.data_dir.join(name));
    let unusable = |path: &Path, problem: String| StoreError::File { path: path.into(), problem };
    let chain = files::optional(fs::read(&certificate));
    let Some(chain) = chain.map_err(|error| unusable(&certificate, error.to_string()))? else {
        return Ok(None);
    };
    let pem = Zeroizing::new(fs::read(&key).map_err(|error| unusable(&key, error.to_string()))?);
    let advice = format!("restore a backup, or delete {} to get a new pair", names[0]);
    let pair = ServerTls::read(&chain, &pem).map_err(|error| {
        let path = if let PairFault::Certificate(_) = error { &certificate } else { &key };
        unusable(path, format!("{error}; {advice}"))
    });
    Ok(Some(pair?))
}

fn read_pair(files: &TlsFiles, named_in: Option<&Path>) -> Result<ServerTls, DaemonError> {
    let chain = NamedFile { key: "tls.certificate", path: &files.certificate, named_in };
    let key = NamedFile { key: "tls.key", path: &files.key, named_in };
    ServerTls::read(&chain.read()?, &key.read()?).map_err(|error| match error {
        PairFault::Certificate(_) => chain.error(error),
        PairFault::Key(_) => key.error(error),
    })
}

/// A file that a setting names, with what an error message needs to point at that setting.
struct NamedFile<'a> {
    /// The name of the setting.
    key: &'static str,
    path: &'a Path,
    /// The config file, if there is one.
    named_in: Option<&'a Path>,
}

impl NamedFile<'_> {
    fn read(&self) -> Result<Zeroizing<Vec<u8>>, DaemonError> {
        text_file::read_bytes(self.path).map(Zeroizing::new).map_err(|error| self.error(error))
    }

    fn error(&self, problem: impl Display) -> DaemonError {
        let origin = self.named_in.map(|file| format!("{}: ", file.display())).unwrap_or_default();
        DaemonError::BadSetting(format!("{origin}{}: {}: {problem}", self.key, self.path.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::DAY;
    use crate::pki::Period;
    use crate::testing::NOW;

    #[test]
    fn a_certificate_is_a_warning_in_the_last_sixth_of_its_life_and_under_another_name() {
        let (chain, key) =
            tls::self_signed([].into_iter(), ["*.a.example".into()].into_iter()).unwrap();
        let made = ServerTls::read(chain.as_bytes(), key.as_bytes()).unwrap().certificate;
        assert_eq!(certificate_warnings(&made, Some("www.a.example"), NOW), []);
        let wrong_name = Warning::TlsWrongName { host: "a.example".into() };
        assert_eq!(certificate_warnings(&made, Some("a.example"), NOW), [wrong_name]);

        let (not_before, not_after) = (NOW, NOW + 90 * DAY);
        let short = ServerCertificate { period: Period { not_before, not_after }, ..made };
        let on = |now| certificate_warnings(&short, None, now);
        assert_eq!(on(NOW - DAY), [Warning::TlsNotYetValid(not_before)]);
        assert_eq!(on(NOW + 75 * DAY), []);
        assert_eq!(on(NOW + 76 * DAY), [Warning::TlsExpiring(not_after)]);
        assert_eq!(on(NOW + 91 * DAY), [Warning::TlsExpired(not_after)]);
    }
}
