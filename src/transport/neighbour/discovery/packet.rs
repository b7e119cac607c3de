//! The mDNS packets by which neighbours find each other (RFC 6762 and RFC 6763). No I/O.
//!
//! A home announces its listener under a name that is a random number and a check on that number.
//! Only those who hold the home's card can compute the check, so to anyone else the name is noise.

use std::net::{IpAddr, SocketAddr};

use ring::hmac;
use simple_dns::rdata::{PTR, RData, SRV, TXT};
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, ResourceRecord, TYPE};

use crate::pki::SessionKey;

const SERVICE: &str = "_awalad._tcp.local";
const LABEL: &[u8] = b"awalad discovery 1\0";
const TTL: u32 = 120;
/// The most announcements that are read from one packet.
const MAX_ANNOUNCEMENTS: usize = 8;

/// What a home calls itself for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Alias {
    nonce: [u8; 8],
    check: [u8; 8],
}

impl Alias {
    /// `card_key` is the session key on the home's card.
    pub fn new(card_key: &SessionKey, nonce: [u8; 8]) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &card_key.spki);
        let tag = hmac::sign(&key, &[LABEL, &nonce].concat());
        Self { nonce, check: std::array::from_fn(|place| tag.as_ref()[place]) }
    }

    pub fn is_of(self, card_key: &SessionKey) -> bool {
        Self::new(card_key, self.nonce) == self
    }

    fn read(name: &Name<'_>) -> Option<Self> {
        let name = name.to_string().to_lowercase();
        let octets = hex::decode(name.strip_suffix(SERVICE)?.strip_suffix('.')?).ok()?;
        let (nonce, check) = octets.split_first_chunk()?;
        Some(Self { nonce: *nonce, check: check.try_into().ok()? })
    }
}

/// What a packet says, as far as it concerns us.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Heard {
    /// Whether someone is looking for homes.
    pub is_query: bool,
    pub listeners: Vec<(Alias, SocketAddr)>,
}

pub fn query() -> Option<Vec<u8>> {
    let mut packet = Packet::new_query(0);
    let service = Name::new(SERVICE).ok()?;
    packet.questions.push(Question::new(service, TYPE::PTR.into(), CLASS::IN.into(), false));
    packet.build_bytes_vec().ok()
}

pub fn announcement(alias: Alias, listener: SocketAddr) -> Option<Vec<u8>> {
    let label = hex::encode([alias.nonce, alias.check].concat());
    let (instance, host) = (format!("{label}.{SERVICE}"), format!("{label}.local"));
    let (instance, host) = (Name::new(&instance).ok()?, Name::new(&host).ok()?);
    let server = SRV { priority: 0, weight: 0, port: listener.port(), target: host.clone() };
    let address = match listener.ip() {
        IpAddr::V4(address) => RData::A(address.into()),
        IpAddr::V6(address) => RData::AAAA(address.into()),
    };
    let records = [
        (Name::new(SERVICE).ok()?, RData::PTR(PTR(instance.clone()))),
        (instance.clone(), RData::SRV(server)),
        (instance, RData::TXT(TXT::new().with_string("").ok()?)),
        (host, address),
    ];
    let mut packet = Packet::new_reply(0);
    packet.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
    packet
        .answers
        .extend(records.map(|(name, data)| ResourceRecord::new(name, CLASS::IN, TTL, data)));
    packet.build_bytes_vec_compressed().ok()
}

/// A packet that is malformed, or about anything else, says nothing.
pub fn read(bytes: &[u8]) -> Heard {
    let Ok(packet) = Packet::parse(bytes) else { return Heard::default() };
    if !packet.has_flags(PacketFlag::RESPONSE) {
        let is_for_us = |it: &Question<'_>| it.qname.to_string().eq_ignore_ascii_case(SERVICE);
        return Heard { is_query: packet.questions.iter().any(is_for_us), listeners: Vec::new() };
    }
    let records = || packet.answers.iter().chain(&packet.additional_records);
    let address_of = |host: &Name<'_>| {
        records().filter(|record| record.name == *host).find_map(|record| match &record.rdata {
            RData::A(it) => Some(IpAddr::V4(it.address.into())),
            RData::AAAA(it) => Some(IpAddr::V6(it.address.into())),
            _ => None,
        })
    };
    let listener = |record: &ResourceRecord<'_>| match &record.rdata {
        RData::SRV(SRV { port: port @ 1.., target, .. }) if record.ttl > 0 => {
            Some((Alias::read(&record.name)?, SocketAddr::new(address_of(target)?, *port)))
        }
        _ => None,
    };
    let listeners = records().filter_map(listener).take(MAX_ANNOUNCEMENTS).collect();
    Heard { is_query: false, listeners }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pki::SessionKeyPair;

    #[test]
    fn only_the_holder_of_a_card_recognises_its_homes_announcements() {
        let [own, other] = [(); 2].map(|()| SessionKeyPair::generate().public());
        for listener in ["192.168.1.7:21474", "[fe80::7]:1"].map(|text| text.parse().unwrap()) {
            let alias = Alias::new(&own, [1; 8]);
            let heard = read(&announcement(alias, listener).unwrap());
            assert_eq!(heard, Heard { is_query: false, listeners: vec![(alias, listener)] });
            assert!(alias.is_of(&own) && !alias.is_of(&other));
            assert_ne!(alias.check, Alias::new(&own, [2; 8]).check);
        }
    }

    #[test]
    fn a_query_is_recognised_and_no_part_of_a_packet_is() {
        assert!(read(&query().unwrap()).is_query);
        let alias = Alias::new(&SessionKeyPair::generate().public(), [1; 8]);
        let packet = announcement(alias, "10.0.0.1:1".parse().unwrap()).unwrap();
        (0..packet.len()).for_each(|end| assert_eq!(read(&packet[..end]), Heard::default()));
    }
}
