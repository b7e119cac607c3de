//! The orders with which the daemon uses a USB stick.
//!
//! The daemon's sandbox may hide the stick. So the daemon only gives orders, which name no path,
//! and the command that asked for the sync carries them out. Orders and replies cross the control
//! socket, so their serialized form must stay as it is.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::sync::SyncError;
use crate::pki::NodeId;
use crate::store::ChannelEnds;

/// What a file on a stick holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FileKind {
    Cargo,
    Cca,
    Card,
    PairingRequest,
    PairingAnswer,
}

impl FileKind {
    pub const ALL: [Self; 5] =
        [Self::Cargo, Self::Cca, Self::Card, Self::PairingRequest, Self::PairingAnswer];
}

/// The two gateways between which a file travels. It is serialized as a pair of ids.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "[NodeId; 2]", into = "[NodeId; 2]")]
pub struct Addressing {
    pub sender: NodeId,
    pub recipient: NodeId,
}

/// What we write on a channel is from our end to the peer's.
impl From<ChannelEnds> for Addressing {
    fn from(ends: ChannelEnds) -> Self {
        Self { sender: ends.own, recipient: ends.peer }
    }
}

impl From<[NodeId; 2]> for Addressing {
    fn from([sender, recipient]: [NodeId; 2]) -> Self {
        Self { sender, recipient }
    }
}

impl From<Addressing> for [NodeId; 2] {
    fn from(Addressing { sender, recipient }: Addressing) -> Self {
        [sender, recipient]
    }
}

/// One thing to do to a stick.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Lists the files for these recipients.
    List(Vec<NodeId>),
    /// Lists the senders that have, or have had, files for this recipient.
    ListSenders(NodeId),
    /// Returns the content of the file at this index in the last listing.
    Read(usize),
    /// Removes the file at this index in the last listing.
    Remove(usize),
    /// Removes what earlier syncs wrote from this sender to this recipient. An answer to a request to
    /// pair stays, since nothing would write it again.
    Clear(Addressing),
    /// Asks how much room is left.
    Measure,
    /// Writes the content as a new file.
    Write(Addressing, FileKind),
    /// Makes all changes durable, so that the stick can be pulled out.
    Flush,
}

/// The answer to an [`Order`]. Most orders leave it empty.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Reply {
    /// For [`Order::List`], the kind of each file.
    pub items: Vec<FileKind>,
    /// For [`Order::Measure`], how many bytes may still be written.
    pub room: u64,
    /// For [`Order::ListSenders`], the first four octets of each one's digest.
    #[serde(default)]
    pub senders: Vec<u32>,
}

/// Something that carries out orders on a stick.
pub trait Stick: Send {
    /// Carries out one order. `content` is the file for [`Order::Write`], and the bytes that are
    /// returned are the file for [`Order::Read`]. Otherwise both are empty.
    fn obey(
        &mut self,
        order: Order,
        content: Bytes,
    ) -> impl Future<Output = Result<(Reply, Bytes), SyncError>> + Send;
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_order_names_its_sender_and_then_its_recipient_in_an_array() {
        let (sender, recipient) = (NodeId([1; 32]), NodeId([2; 32]));
        let order = Order::Write(Addressing { sender, recipient }, FileKind::Cca);
        let released = json!({ "Write": [[sender, recipient], "Cca"] });
        assert_eq!(json!(order), released);
        let read: Order = serde_json::from_str(&released.to_string()).unwrap();
        assert_eq!(json!(read), released);
    }
}
