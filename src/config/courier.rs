//! The settings for couriers.

use serde::Serialize;

use super::reader::Reader;
use super::{Authority, ListenUrl, Poweb, RoleName, Size, values};

/// The port on which couriers listen (RS-000). It spells "too late" on a telephone's keys.
pub const COURIER_PORT: u16 = 21473;
/// The courier app gives a whole call to an Internet gateway 5 seconds, so it needs small cargoes.
const CARGO_SIZE: Size = Size(1 << 20);
const MAX_SIZE: Size = Size(1 << 30);

/// The `[courier]` section.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Courier {
    /// The courier to connect to. If it is unset, the courier is looked for at the default route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<Authority>,
    pub auto_sync: bool,
    /// How much goes in one cargo for a phone.
    pub cargo_size: Size,
    pub listen: Vec<ListenUrl>,
    /// Whether this private gateway is a courier too.
    pub carry: bool,
    /// The most that it carries for others.
    pub max_size: Size,
    /// `internet.allow_private_targets`, which also applies to where a carrier takes cargo.
    #[serde(skip)]
    pub allow_private_targets: bool,
}

pub fn courier_address(text: &str) -> Result<Authority, &'static str> {
    Authority::parse(text, Some(COURIER_PORT))
}

impl Courier {
    pub(super) fn read(reader: &mut Reader, role: RoleName) -> Self {
        let courier = Self {
            address: reader.get("courier.address", values::parsed_by(courier_address)),
            auto_sync: reader.get("courier.auto_sync", values::boolean).unwrap_or(false),
            cargo_size: (reader.get("courier.cargo_size", values::size(16 << 10..=8 << 20)))
                .unwrap_or(CARGO_SIZE),
            listen: reader.get("courier.listen", values::list).unwrap_or_default(),
            carry: reader.get("courier.carry", values::boolean).unwrap_or(false),
            max_size: reader.get("courier.max_size", values::size(1..=1 << 50)).unwrap_or(MAX_SIZE),
            allow_private_targets: (reader.get("internet.allow_private_targets", values::boolean))
                .unwrap_or(false),
        };
        if role == RoleName::Internet && courier.auto_sync {
            reader.refuse(
                "courier.auto_sync",
                "couriers call an Internet gateway; set courier.listen",
            );
        }
        if role == RoleName::Internet && courier.carry {
            reader.refuse("courier.carry", "only a private gateway can be a courier; remove this");
        }
        courier
    }

    pub(super) fn check_listeners(&self, reader: &mut Reader, role: RoleName, poweb: &Poweb) {
        for url in &self.listen {
            let problem = match poweb.check_encryption(url) {
                _ if role == RoleName::Private && !self.carry => {
                    "only an Internet gateway listens for couriers, or a home with courier.carry = true".into()
                }
                _ if !url.prefix.is_empty() => "gRPC allows no path in the URL".into(),
                Err(problem) => problem,
                Ok(()) => continue,
            };
            reader.refuse("courier.listen", problem);
        }
    }
}
