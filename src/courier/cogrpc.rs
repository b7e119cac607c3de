//! The names and messages of CogRPC.

use std::marker::PhantomData;

use bytes::Bytes;
use prost::Message;
use tonic::Status;
use tonic::codec::{self, BufferSettings, EncodeBuf, Encoder};
use tonic_prost::ProstDecoder;

use crate::buffer;
use crate::pki::random_bytes;

/// Deployed software has the first, and RS-008 the second.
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

pub(super) const MAX_DELIVERY_SIZE: usize = 9 << 20;
pub(super) const MAX_ACK_SIZE: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub deliver: &'static str,
    pub collect: &'static str,
    pub scheme: &'static str,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Delivery {
    #[prost(string, tag = "1")]
    pub id: String,
    #[prost(bytes = "bytes", tag = "2")]
    pub cargo: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Ack {
    #[prost(string, tag = "1")]
    pub id: String,
}

impl Delivery {
    /// Under a UUID of version 4.
    pub fn new(cargo: Bytes) -> Self {
        let mut id = random_bytes::<16>();
        (id[6], id[8]) = (id[6] & 0x0f | 0x40, id[8] & 0x3f | 0x80);
        let groups = [&id[..4], &id[4..6], &id[6..8], &id[8..10], &id[10..]];
        Self { id: groups.map(hex::encode).join("-"), cargo }
    }
}

/// Like the stock one, but the memory of a cargo that has been sent goes back to the system.
pub(super) struct Codec<Out, In>(PhantomData<fn(Out) -> In>);

impl<Out, In> Codec<Out, In> {
    pub fn new() -> Self {
        Self(PhantomData)
    }
}

impl<Out: Message + 'static, In: Message + Default + 'static> codec::Codec for Codec<Out, In> {
    type Encode = Out;
    type Decode = In;
    type Encoder = Self;
    type Decoder = ProstDecoder<In>;

    fn encoder(&mut self) -> Self {
        Self::new()
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstDecoder::new(BufferSettings::default())
    }
}

impl<Out: Message, In> Encoder for Codec<Out, In> {
    type Item = Out;
    type Error = Status;

    fn encode(&mut self, message: Out, to: &mut EncodeBuf<'_>) -> Result<(), Status> {
        to.reserve(buffer::capacity_for(message.encoded_len()));
        message.encode(to).map_err(|error| Status::internal(error.to_string()))
    }
}
