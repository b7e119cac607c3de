//! Reading the PEM files that the settings name, and making the self-signed pair.

use std::fmt::Display;
use std::path::Path;
use std::{fs, io};

use rustls::pki_types::CertificateDer;
use zeroize::Zeroizing;

use super::DaemonError;
use crate::config::{Config, TlsFiles};
use crate::net::tls::{self, ServerTls, TlsError};
use crate::store::{SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY, write_atomically};

/// Fails as the daemon would at its start.
pub fn check_tls_files(config: &Config) -> Result<(), DaemonError> {
    read_roots(config)?;
    config.needs_tls().then(|| read_configured(config)).transpose().map(drop)
}

pub(super) fn read_configured(config: &Config) -> Result<Option<ServerTls>, DaemonError> {
    config.tls.files.as_ref().map(|files| read_pair(files, config.file.as_deref())).transpose()
}

pub(super) fn read_roots(config: &Config) -> Result<Vec<CertificateDer<'static>>, DaemonError> {
    let Some(path) = &config.tls.ca_file else { return Ok(Vec::new()) };
    let file = NamedFile { key: "tls.ca_file", path, named_in: config.file.as_deref() };
    tls::read_roots(&file.read()?).map_err(|error| file.wrong(error))
}

/// It is in the data folder, and so needs its lock.
pub(super) fn self_signed(config: &Config) -> Result<ServerTls, DaemonError> {
    let [certificate, key] =
        [SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY].map(|name| config.data_dir.join(name));
    // The certificate is written last, so that it is there only if the pair is whole.
    if !certificate.exists() {
        let urls = config.listeners().into_iter().flat_map(|(_, urls)| urls);
        let domain = config.internet.as_ref().map(|own| own.address.as_str());
        let made = tls::self_signed(urls.map(|url| url.address.ip()), domain);
        let (certificate_pem, key_pem) = made.map_err(io::Error::other)?;
        write_atomically(&key, key_pem.as_bytes())?;
        write_atomically(&certificate, certificate_pem.as_bytes())?;
        tracing::info!("made a self-signed TLS certificate: {}", certificate.display());
    }
    read_pair(&TlsFiles { certificate, key }, None)
}

fn read_pair(files: &TlsFiles, named_in: Option<&Path>) -> Result<ServerTls, DaemonError> {
    let chain = NamedFile { key: "tls.certificate", path: &files.certificate, named_in };
    let key = NamedFile { key: "tls.key", path: &files.key, named_in };
    ServerTls::from_pem(&chain.read()?, &key.read()?).map_err(|error| match error {
        TlsError::NoCertificate => chain.wrong(error),
        _ => key.wrong(error),
    })
}

struct NamedFile<'a> {
    key: &'static str,
    path: &'a Path,
    named_in: Option<&'a Path>,
}

impl NamedFile<'_> {
    fn read(&self) -> Result<Zeroizing<Vec<u8>>, DaemonError> {
        fs::read(self.path).map(Zeroizing::new).map_err(|error| self.wrong(error))
    }

    fn wrong(&self, problem: impl Display) -> DaemonError {
        let origin = self.named_in.map(|file| format!("{}: ", file.display())).unwrap_or_default();
        DaemonError::BadSetting(format!("{origin}{}: {}: {problem}", self.key, self.path.display()))
    }
}
