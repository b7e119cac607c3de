//! The settings for links to neighbours. The neighbours themselves are added by command.

use serde::Serialize;

use super::reader::Reader;
use super::{ListenUrl, RoleName, values};

/// The `[neighbours]` section.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Neighbours {
    pub listen: Vec<ListenUrl>,
    /// Whether neighbours are looked for, and our listeners announced, by mDNS.
    pub discover: bool,
}

impl Neighbours {
    pub(super) fn read(reader: &mut Reader, role: RoleName) -> Self {
        const ONLY_HOMES: &str = "an Internet gateway has no neighbours; remove this setting";
        let neighbours = Self {
            listen: reader.get("neighbours.listen", values::list).unwrap_or_default(),
            discover: reader.get("neighbours.discover", values::boolean).unwrap_or(false),
        };
        if role == RoleName::Internet && neighbours.discover {
            reader.refuse("neighbours.discover", ONLY_HOMES);
        }
        for url in &neighbours.listen {
            let problem = match url {
                _ if role == RoleName::Internet => ONLY_HOMES,
                ListenUrl { tls: false, .. } => "neighbours always use TLS, so write https",
                _ if !url.prefix.is_empty() => "the URL may have no path",
                _ => continue,
            };
            reader.refuse("neighbours.listen", problem);
        }
        neighbours
    }
}
