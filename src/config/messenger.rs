//! The settings for accounts and their HTTP API.
//!
//! A build without the feature `messenger` reads them too, so that it can say why it cannot serve
//! the API, and so that one config file suits both builds.

use serde::Serialize;

use super::reader::Reader;
use super::{ListenUrl, RoleName, Size, values};

const MAX_SIZE: Size = Size(4 << 30);

/// The `[messenger]` section.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Messenger {
    pub listen: Vec<ListenUrl>,
    /// The host names by which the listeners may be reached, besides their addresses and
    /// `localhost`.
    pub hosts: Vec<String>,
    pub allow_plain_http: bool,
    /// The most that all the accounts together may keep.
    pub max_size: Size,
}

impl Messenger {
    pub(super) fn read(reader: &mut Reader, role: RoleName) -> Self {
        let messenger = Self {
            listen: reader.get("messenger.listen", values::list).unwrap_or_default(),
            hosts: reader.get("messenger.hosts", values::host_names).unwrap_or_default(),
            allow_plain_http: (reader.get("messenger.allow_plain_http", values::boolean))
                .unwrap_or(false),
            max_size: (reader.get("messenger.max_size", values::size(1..=1 << 50)))
                .unwrap_or(MAX_SIZE),
        };
        if let Err(problem) = messenger.listen.iter().try_for_each(|url| messenger.check(url, role))
        {
            reader.refuse("messenger.listen", problem);
        }
        messenger
    }

    fn check(&self, url: &ListenUrl, role: RoleName) -> Result<(), String> {
        if !cfg!(feature = "messenger") {
            let advice = "remove this setting, or use a build with the Cargo feature messenger";
            return Err(format!("this awalad was built without accounts; {advice}"));
        }
        if role == RoleName::Internet {
            return Err("an Internet gateway has no accounts; remove this setting".into());
        }
        if self.allow_plain_http {
            return Ok(());
        }
        url.check_encryption("messenger.allow_plain_http")
    }
}
