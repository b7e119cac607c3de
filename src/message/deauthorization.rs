//! Parcel delivery deauthorizations (PDDs), and the list in which a home sends them.
//!
//! RS-000 defines the PDD, but gives it no signature and no transport. So the list is awalad's own,
//! and is the payload of a RAMF message that is called a notice. `docs/conformance.md` specifies it.

use crate::asn1::{self, Element, Fields, Malformed, tag};
use crate::clock::Timestamp;
use crate::pki::{NodeId, SerialNumber};

/// The most that a whole notice may take, with its signature.
pub const MAX_NOTICE_SIZE: usize = 16 << 10;
/// The most PDDs in a list, and the most serial numbers in a PDD.
pub const MAX_DEAUTHORIZATIONS: usize = 64;
const VERSION: u64 = 1;
const MAX_ADDRESS_LEN: usize = 1024;

/// A PDD, which withdraws PDAs that one endpoint has issued.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deauthorization {
    pub endpoint: NodeId,
    /// If there are none, all of the endpoint's PDAs are withdrawn.
    pub serials: Vec<SerialNumber>,
    pub expires_at: Timestamp,
}

impl Deauthorization {
    /// Reads a notice's payload.
    pub fn decode_list(bytes: &[u8]) -> Result<Vec<Self>, Malformed> {
        let mut fields = Fields::of_sequence(bytes, "the notice")?;
        let version = fields.implicit(0, "the notice's version")?;
        if version.unsigned::<u64>()? != VERSION {
            return Err(version.wrong());
        }
        let list = fields.required(tag::constructed(1), "the list of deauthorizations")?;
        fields.end()?;
        list.members(tag::SEQUENCE, MAX_DEAUTHORIZATIONS)?.into_iter().map(Self::read).collect()
    }

    pub fn encode_list(list: &[Self]) -> Vec<u8> {
        let version = asn1::element(tag::primitive(0), &[&asn1::unsigned(VERSION)]);
        let members = list.iter().map(Self::encode).collect::<Vec<_>>().concat();
        asn1::element(tag::SEQUENCE, &[&version, &asn1::element(tag::constructed(1), &[&members])])
    }

    fn read(element: Element<'_>) -> Result<Self, Malformed> {
        let mut fields = element.fields();
        let address = fields.implicit(0, "the endpoint")?;
        let endpoint = address.visible_string(MAX_ADDRESS_LEN)?.parse().or(Err(address.wrong()))?;
        let set = fields.required(tag::constructed(1), "the set of serial numbers")?;
        let serials = set.members(tag::INTEGER, MAX_DEAUTHORIZATIONS)?.into_iter();
        let serials = serials.map(|serial| SerialNumber::new(serial.content).ok_or(set.wrong()));
        let serials = serials.collect::<Result<_, _>>()?;
        let expires_at = fields.implicit(2, "the expiry date")?.date()?;
        fields.end().map(|()| Self { endpoint, serials, expires_at })
    }

    fn encode(&self) -> Vec<u8> {
        let integer = |serial: &SerialNumber| asn1::element(tag::INTEGER, &[serial.as_bytes()]);
        let mut serials: Vec<_> = self.serials.iter().map(integer).collect();
        // DER has the members of a set in the order of their encodings.
        serials.sort();
        asn1::element(
            tag::SEQUENCE,
            &[
                &asn1::element(tag::primitive(0), &[self.endpoint.to_string().as_bytes()]),
                &asn1::element(tag::constructed(1), &[&serials.concat()]),
                &asn1::element(tag::primitive(2), &[&asn1::date(self.expires_at)]),
            ],
        )
    }
}
