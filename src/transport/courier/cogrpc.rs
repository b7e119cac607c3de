//! The method names, messages and size limits of CogRPC (RS-008).

use bytes::Bytes;
use prost::Message;

use super::grpc::OutgoingMessage;
use crate::secret::random_bytes;

/// Deployed software speaks the first dialect, and RS-008 specifies the second.
pub(super) const DIALECTS: [Dialect; 2] = [
    Dialect {
        deliver: "/relaynet.cogrpc.CargoRelay/DeliverCargo",
        collect: "/relaynet.cogrpc.CargoRelay/CollectCargo",
        scheme: "Relaynet-CCA",
    },
    Dialect {
        deliver: "/awala.cogrpc.CargoRelay/DeliverCargo",
        collect: "/awala.cogrpc.CargoRelay/CollectCargo",
        scheme: "Awala-CCA",
    },
];

/// The method that is like `CollectCargo`, but takes a request to pair and gives the answer. It is
/// awalad's own, as is the scheme.
const PAIRING: Method = Method { path: "/awalad.Pairing/Pair", scheme: "Awalad-Pairing" };
/// The response header by which a carrier tells itself from a phone.
pub(super) const CARRIER_HEADER: &str = "awalad-carrier";

/// The largest [`CargoDelivery`] that is read, which has room for the largest cargo.
pub(super) const MAX_DELIVERY_SIZE: usize = 9 << 20;
/// The largest cargo that the courier app's client can receive: gRPC's default limit of 4 MiB,
/// less the rest of a [`CargoDelivery`].
pub(super) const COURIER_APP_MAX_SIZE: usize = (4 << 20) - 64;
pub(super) const MAX_ACK_SIZE: usize = 1024;

/// One spelling of the two methods' paths, and of the `Authorization` scheme that carries a CCA.
#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub deliver: &'static str,
    pub collect: &'static str,
    pub scheme: &'static str,
}

/// The two kinds of signed request that a home can give a courier.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Request {
    Cca,
    Pairing,
}

/// A method's path, and the `Authorization` scheme that carries its request if it has one.
#[derive(Clone, Copy)]
pub(super) struct Method {
    pub path: &'static str,
    pub scheme: &'static str,
}

impl Request {
    pub const ALL: [Self; 2] = [Self::Cca, Self::Pairing];

    /// The spellings of the method that takes it, in the order in which to try them.
    pub fn methods(self) -> Vec<Method> {
        match self {
            Self::Cca => DIALECTS.map(|it| Method { path: it.collect, scheme: it.scheme }).into(),
            Self::Pairing => vec![PAIRING],
        }
    }
}

/// A cargo, with the id by which its receiver acknowledges it.
#[derive(Clone, PartialEq, Message)]
pub(super) struct CargoDelivery {
    #[prost(string, tag = "1")]
    pub id: String,
    #[prost(bytes = "bytes", tag = "2")]
    pub cargo: Bytes,
}

/// Says that the cargo of a delivery has been taken.
#[derive(Clone, PartialEq, Message)]
pub(super) struct CargoDeliveryAck {
    #[prost(string, tag = "1")]
    pub id: String,
}

impl CargoDelivery {
    /// Wraps a cargo in a delivery whose id is a random UUID (version 4).
    pub fn new(cargo: Bytes) -> Self {
        let mut id = random_bytes::<16>();
        (id[6], id[8]) = (id[6] & 0x0f | 0x40, id[8] & 0x3f | 0x80);
        let groups = [&id[..4], &id[4..6], &id[6..8], &id[8..10], &id[10..]];
        Self { id: groups.map(hex::encode).join("-"), cargo }
    }
}

impl OutgoingMessage for CargoDelivery {
    fn into_parts(self) -> (Vec<u8>, Bytes) {
        /// The protobuf key of the cargo: field 2, with a length.
        const CARGO_KEY: u8 = 2 << 3 | 2;
        let mut start = Self { id: self.id, cargo: Bytes::new() }.encode_to_vec();
        start.push(CARGO_KEY);
        // It cannot fail, since a vector grows.
        prost::encode_length_delimiter(self.cargo.len(), &mut start).ok();
        (start, self.cargo)
    }
}

impl OutgoingMessage for CargoDeliveryAck {
    fn into_parts(self) -> (Vec<u8>, Bytes) {
        (self.encode_to_vec(), Bytes::new())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_of_a_delivery_are_its_encoding() {
        let delivery = CargoDelivery::new(vec![7; 70_000].into());
        let (start, cargo) = delivery.clone().into_parts();
        assert_eq!([&start[..], &cargo].concat(), delivery.encode_to_vec());
    }
}
