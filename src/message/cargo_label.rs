//! What awalad writes in a cargo's message id, where other software writes a random one.
//!
//! A gateway packs its whole queue each time, and RS-000 has no way to say that one cargo supersedes
//! another. The label says which cargoes belong together, so that whoever holds all of one shipment
//! can drop the shipments before it. The id is signed, so only the sender can say so.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CargoLabel {
    /// A random number, which all the cargoes of one shipment share.
    pub shipment: u64,
    /// It means something only to the sender, which recognises by it a shipment that is up to date.
    pub contents: u32,
    /// The cargo's place in its shipment, from zero.
    pub place: u32,
    /// Whether this cargo ends a shipment that holds all that its sender has for its recipient.
    pub completes: bool,
}

impl CargoLabel {
    /// Gives nothing for an id in any other form.
    pub fn read(message_id: &str) -> Option<Self> {
        let mut parts = message_id.split('.');
        let label = Self {
            shipment: u64::from_str_radix(parts.next()?, 16).ok()?,
            contents: u32::from_str_radix(parts.next()?, 16).ok()?,
            place: parts.next()?.parse().ok()?,
            completes: parts.next().is_some(),
        };
        (label.to_string() == message_id).then_some(label)
    }

    /// Whether these labels include every cargo of one complete shipment.
    pub fn has_whole_shipment(labels: &[Self]) -> bool {
        labels.iter().filter(|last| last.completes).any(|last| {
            let has =
                |place| labels.iter().any(|it| (it.shipment, it.place) == (last.shipment, place));
            (0..last.place).all(has)
        })
    }
}

impl fmt::Display for CargoLabel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { shipment, contents, place, completes } = *self;
        write!(f, "{shipment:016x}.{contents:08x}.{place}{}", if completes { ".end" } else { "" })
    }
}
