//! The settings for couriers.

use serde::Serialize;

use super::reader::Reader;
use super::{Authority, ListenUrl, Poweb, Role, values};

/// The port on which couriers listen (RS-000). It spells "too late" on a telephone's keys.
pub const COURIER_PORT: u16 = 21473;

/// The `[courier]` section.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Courier {
    /// The courier to connect to. If it is unset, the courier is looked for at the default route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<Authority>,
    pub auto_sync: bool,
    pub listen: Vec<ListenUrl>,
}

pub fn courier_address(text: &str) -> Result<Authority, &'static str> {
    Authority::parse(text, Some(COURIER_PORT))
}

impl Courier {
    pub(super) fn read(reader: &mut Reader, role: Role, poweb: &Poweb) -> Self {
        let courier = Self {
            address: reader.get("courier.address", values::parsed_by(courier_address)),
            auto_sync: reader.get("courier.auto_sync", values::boolean).unwrap_or(false),
            listen: reader.get("courier.listen", values::list).unwrap_or_default(),
        };
        if role == Role::Internet && courier.auto_sync {
            reader.refuse(
                "courier.auto_sync",
                "couriers call an Internet gateway; set courier.listen",
            );
        }
        for url in &courier.listen {
            let problem = match poweb.check_encryption(url) {
                _ if role == Role::Private => {
                    "only an Internet gateway listens for couriers".into()
                }
                _ if !url.prefix.is_empty() => "gRPC allows no path in the URL".into(),
                Err(problem) => problem,
                Ok(()) => continue,
            };
            reader.refuse("courier.listen", problem);
        }
        courier
    }
}
