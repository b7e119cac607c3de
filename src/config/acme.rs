//! The `[acme]` section: getting the TLS certificate from an authority such as Let's Encrypt.

use config::Value;
use serde::Serialize;

use super::pasted::quoted;
use super::reader::Reader;
use super::{Config, HttpsUrl, Role, values};
use crate::address::is_internet_address;

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Acme {
    /// Always true, since the section is left out when it is not.
    enabled: bool,
    pub directory: HttpsUrl,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    /// The names that the certificate is for.
    pub hosts: Vec<String>,
}

impl Acme {
    pub(super) fn read(reader: &mut Reader, role: &Role) -> Option<Self> {
        let enabled = reader.get("acme.enabled", values::boolean).unwrap_or(false);
        let directory =
            reader.get("acme.directory", values::parsed).or(LETS_ENCRYPT.parse().ok())?;
        let email = reader.get("acme.email", email);
        let own = role.internet().map(|own| own.host.as_ref().unwrap_or(&own.address).clone());
        let mut hosts = reader.get("acme.hosts", hosts).unwrap_or(Vec::from_iter(own));
        hosts.sort();
        hosts.dedup();
        enabled.then_some(Self { enabled, directory, email, hosts })
    }

    #[cfg(all(test, feature = "acme"))]
    pub fn for_test(directory: &str, host: &str) -> Self {
        Self {
            enabled: true,
            directory: directory.parse().unwrap(),
            email: None,
            hosts: vec![host.into()],
        }
    }

    pub(super) fn check(&self, reader: &mut Reader, config: &Config) {
        let (key, problem) = if !cfg!(feature = "acme") {
            ("acme.enabled", "this build of awalad has no ACME; use one for servers")
        } else if config.tls.files.is_some() {
            ("acme.enabled", "tls.certificate is set too, so remove one of them")
        } else if !config.needs_tls() {
            ("acme.enabled", "the authority needs an https listener, which it reaches on port 443")
        } else if self.hosts.is_empty() {
            ("acme.enabled", "acme.hosts must list the names that the certificate is for")
        } else if !self.hosts.iter().all(|host| is_internet_address(host)) {
            ("acme.hosts", "each must be a domain name such as example.com")
        } else {
            return;
        };
        reader.refuse(key, problem);
    }
}

fn hosts(value: Value) -> Result<Vec<String>, String> {
    if values::list::<String>(value.clone())?.iter().any(|host| host.starts_with("*.")) {
        return Err("the authority cannot check a wildcard on port 443, so list each name".into());
    }
    values::host_names(value)
}

fn email(value: Value) -> Result<String, String> {
    let text: String = values::parsed(value)?;
    let address = text.strip_prefix("mailto:").unwrap_or(&text);
    let is_plain = address.bytes().all(|c| c.is_ascii_graphic() && !b",?<>".contains(&c));
    match address.split_once('@') {
        Some((name, domain)) if is_plain && !name.is_empty() && is_internet_address(domain) => {
            Ok(address.into())
        }
        _ => Err(format!(
            "{} is wrong: expected one address, such as you@example.com",
            quoted(&text)
        )),
    }
}
