//! DNS over HTTPS (RFC 8484), with a cache whose expired answers are still used when no resolver
//! can be reached. The resolver is trusted to validate DNSSEC, as RS-000 allows.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use hyper::header;
use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};
use tokio::time::{Instant, timeout};

use super::{Dialer, Post, SrvRecord};
use crate::clock::HOUR;
use crate::config::{Authority, HttpsUrl};
use crate::net::NetError;

const MEDIA_TYPE: &str = "application/dns-message";
const TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_TTL: Duration = HOUR;
const CACHE_CAPACITY: NonZeroUsize = NonZeroUsize::new(512).unwrap();
const MAX_RECORDS: usize = 16;

#[derive(Clone, Debug, PartialEq)]
enum Record {
    Server(SrvRecord),
    Address(IpAddr),
}

impl Record {
    fn address(&self) -> Option<IpAddr> {
        if let Self::Address(address) = self { Some(*address) } else { None }
    }
}

/// The last good answers for one service: its SRV records, and the addresses of their hosts. This
/// is saved between runs, so the fields' names must not change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LastGood {
    pub servers: Vec<SrvRecord>,
    addresses: BTreeMap<String, BTreeSet<IpAddr>>,
}

/// A valid answer from a resolver. An empty list means that the name has no such records.
#[derive(Clone, Debug, PartialEq)]
struct GoodAnswer {
    records: Vec<Record>,
    ttl: Duration,
}

/// An entry in the cache. After `fresh_until`, it is used only if a new look-up fails.
#[derive(Clone)]
struct CachedAnswer {
    records: Vec<Record>,
    fresh_until: Instant,
}

/// Looks up SRV and address records, trying each of the configured resolvers in turn.
pub struct Resolver {
    dialer: Dialer,
    urls: Vec<HttpsUrl>,
    /// The index in `urls` of the resolver that answered last. It is asked first, so that a blocked
    /// resolver costs one time-out, and not one for each look-up.
    preferred: AtomicUsize,
    /// The cache, keyed by name and record type.
    answers: Mutex<LruCache<(String, u16), CachedAnswer>>,
}

impl Resolver {
    pub fn new(dialer: Dialer, urls: Vec<HttpsUrl>) -> Self {
        Self {
            dialer,
            urls,
            preferred: 0.into(),
            answers: Mutex::new(LruCache::sparse(CACHE_CAPACITY)),
        }
    }

    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Puts answers that an earlier run saved into the cache, as fallbacks.
    pub fn remember(&self, name: &str, last_good: LastGood) {
        let (mut answers, now) = (self.answers.lock(), Instant::now());
        let servers = last_good.servers.into_iter().map(Record::Server).collect();
        answers.put(
            (name.into(), TYPE::SRV.into()),
            CachedAnswer { records: servers, fresh_until: now },
        );
        for (host, addresses) in last_good.addresses {
            let (v4, v6): (Vec<_>, _) = addresses.into_iter().partition(IpAddr::is_ipv4);
            for (kind, addresses) in [(TYPE::A, v4), (TYPE::AAAA, v6)] {
                let records = addresses.into_iter().map(Record::Address).collect();
                answers
                    .put((host.clone(), kind.into()), CachedAnswer { records, fresh_until: now });
            }
        }
    }

    /// Returns what the cache holds for the service `name`, without making a look-up.
    pub fn last_good(&self, name: &str) -> LastGood {
        let cached =
            |name, kind| self.cached(name, kind).map_or(Vec::new(), |cached| cached.records);
        let servers = servers_in(cached(name, TYPE::SRV));
        let addresses = servers.iter().map(|SrvRecord { host, .. }| {
            let records = [cached(host, TYPE::A), cached(host, TYPE::AAAA)].concat();
            (host.clone(), records.iter().filter_map(Record::address).collect())
        });
        LastGood { addresses: addresses.collect(), servers }
    }

    pub(super) async fn servers(&self, name: &str) -> Result<Vec<SrvRecord>, NetError> {
        let servers = Some(servers_in(self.look_up(name, TYPE::SRV).await?));
        let servers = servers.filter(|servers| !servers.is_empty());
        servers.ok_or_else(|| NetError::new(format!("there is no SRV record for {name}")))
    }

    /// Returns at least one address of `host`. Addresses need no DNSSEC, since TLS checks the
    /// host's name.
    pub(super) async fn addresses(&self, host: &str) -> Result<Vec<IpAddr>, NetError> {
        if let Ok(address) = host.parse() {
            return Ok(vec![address]);
        }
        if host == "localhost" {
            return Ok(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]);
        }
        let (v4, v6) = tokio::join!(self.look_up(host, TYPE::A), self.look_up(host, TYPE::AAAA));
        // Take a few of each IP version, since either may be the only one that works here.
        let found = v4.iter().chain(&v6).flat_map(|records| records.iter().take(4));
        let addresses: Vec<_> = found.filter_map(Record::address).collect();
        if addresses.is_empty() {
            return v4.and(Err(NetError::new(format!("{host} has no address"))));
        }
        Ok(addresses)
    }

    fn cached(&self, name: &str, kind: TYPE) -> Option<CachedAnswer> {
        self.answers.lock().get(&(name.into(), kind.into())).cloned()
    }

    fn cache(&self, name: &str, kind: TYPE, records: Vec<Record>, ttl: Duration) {
        let answer = CachedAnswer { records, fresh_until: Instant::now() + ttl };
        self.answers.lock().put((name.into(), kind.into()), answer);
    }

    async fn look_up(&self, name: &str, kind: TYPE) -> Result<Vec<Record>, NetError> {
        let cached = self.cached(name, kind);
        if let Some(fresh) = cached.as_ref().filter(|cached| cached.fresh_until > Instant::now()) {
            return Ok(fresh.records.clone());
        }
        let asked_at = Instant::now();
        match (self.ask_in_turn(name, kind).await, cached.map(|cached| cached.records)) {
            // DNSSEC does not vouch for an empty list of addresses, and an address that is out of
            // date does no harm, so the cached ones stay in use.
            (Ok(answer), Some(records)) if kind != TYPE::SRV && answer.records.is_empty() => {
                Ok(records)
            }
            (Ok(GoodAnswer { records, ttl }), _) => {
                self.cache(name, kind, records.clone(), ttl);
                Ok(records)
            }
            (Err(error), Some(records)) if kind != TYPE::SRV || !records.is_empty() => {
                tracing::debug!("using the last good answer for {name}: {error}");
                // The slower the failure was, the longer the old answer stays fresh, so that
                // resolvers that hang do not hold up every connection.
                self.cache(name, kind, records.clone(), asked_at.elapsed() * 30);
                Ok(records)
            }
            (Err(error), _) => Err(error.about(format!("cannot look up {name}"))),
        }
    }

    async fn ask_in_turn(&self, name: &str, kind: TYPE) -> Result<GoodAnswer, NetError> {
        let (query, mut faults) = (query(name, kind)?, Vec::new());
        let turns = self.urls.iter().enumerate().cycle();
        for (index, url) in turns.skip(self.preferred.load(Ordering::Relaxed)).take(self.urls.len())
        {
            let reply = timeout(TIMEOUT, Box::pin(self.ask(url, &query))).await;
            let reply = reply.unwrap_or_else(|_| Err(NetError::new("there was no answer in 10 s")));
            match reply.and_then(|reply| read_reply(&reply, name, kind)) {
                Ok(answer) => {
                    self.preferred.store(index, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(fault) => faults.push(format!("{url}: {fault}")),
            }
        }
        Err(NetError::new(faults.join(", and ")))
    }

    async fn ask(&self, url: &HttpsUrl, query: &Bytes) -> Result<Bytes, NetError> {
        let headers = &[(header::CONTENT_TYPE, MEDIA_TYPE), (header::ACCEPT, MEDIA_TYPE)];
        let mut connection = self.dialer.open_for_dns(&url.authority).await?;
        let answer =
            connection.post(&url.authority, &url.path, Post { headers, content: query }).await?;
        if !answer.status.is_success() {
            return Err(NetError::new(format!("it answered {}", answer.status)));
        }
        Ok(answer.body)
    }
}

fn servers_in(records: Vec<Record>) -> Vec<SrvRecord> {
    let server = |record| match record {
        Record::Server(server) => Some(server),
        Record::Address(_) => None,
    };
    let mut servers: Vec<_> = records.into_iter().filter_map(server).collect();
    servers.sort();
    servers
}

fn query(name: &str, kind: TYPE) -> Result<Bytes, NetError> {
    let mut query = Packet::new_query(0);
    // Only a client that sets AUTHENTIC_DATA is told whether the answer is authentic (RFC 6840).
    query.set_flags(PacketFlag::RECURSION_DESIRED | PacketFlag::AUTHENTIC_DATA);
    let name = Name::new(name).map_err(NetError::new)?;
    query.questions.push(Question::new(name, kind.into(), CLASS::IN.into(), false));
    Ok(query.build_bytes_vec().map_err(NetError::new)?.into())
}

/// Extracts the records of type `kind` for `name` and its aliases. An answer about SRV records must
/// have been authenticated by DNSSEC.
fn read_reply(reply: &[u8], name: &str, kind: TYPE) -> Result<GoodAnswer, NetError> {
    let reply = Packet::parse(reply).map_err(|_| NetError::new("its answer is not DNS"))?;
    match reply.rcode() {
        RCODE::NoError | RCODE::NameError => {}
        RCODE::Refused => return Err(NetError::new("it refuses to answer us")),
        _ => return Err(NetError::new("it reports a failure, as it would for broken DNSSEC")),
    }
    if kind == TYPE::SRV && !reply.has_flags(PacketFlag::AUTHENTIC_DATA) {
        return Err(NetError::new("its answer is not authenticated by DNSSEC"));
    }
    let (mut names, mut records, mut ttl) = (vec![name.to_owned()], Vec::new(), LONGEST_TTL);
    for answer in reply.answers.iter().take(4 * MAX_RECORDS) {
        if !names.contains(&answer.name.to_string().to_lowercase()) {
            continue;
        }
        ttl = ttl.min(Duration::from_secs(answer.ttl.into()));
        match &answer.rdata {
            RData::CNAME(alias) => names.push(alias.0.to_string().to_lowercase()),
            data if data.type_code() == kind => records.extend(record(data)),
            _ => {}
        }
    }
    records.truncate(MAX_RECORDS);
    // An empty answer is not cached, so an operator who has just added a record need not wait.
    Ok(GoodAnswer { ttl: if records.is_empty() { Duration::ZERO } else { ttl }, records })
}

fn record(data: &RData<'_>) -> Option<Record> {
    match data {
        RData::A(v4) => Some(Record::Address(Ipv4Addr::from(v4.address).into())),
        RData::AAAA(v6) => Some(Record::Address(Ipv6Addr::from(v6.address).into())),
        // The target "." means that there is no such service. It fails to parse as a host, and so
        // is dropped.
        RData::SRV(srv) => {
            let target = format!("{}:{}", srv.target, srv.port);
            let Authority { host, port } = Authority::parse(&target, None).ok()?;
            Some(Record::Server(SrvRecord {
                priority: srv.priority,
                weight: srv.weight,
                host,
                port,
            }))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use simple_dns::ResourceRecord;
    use simple_dns::rdata::{CNAME, SRV};

    use super::*;
    use crate::testing::{mutated, seeded};

    const NAME: &str = "_awala-gsc._tcp.a.example";

    fn reply(flags: PacketFlag) -> Vec<u8> {
        let srv = |target| {
            RData::SRV(SRV {
                priority: 1,
                weight: 2,
                port: 443,
                target: Name::new_unchecked(target),
            })
        };
        let mut reply = Packet::new_reply(0);
        reply.set_flags(flags);
        for (name, ttl, data) in [
            (NAME, 60, RData::CNAME(CNAME(Name::new_unchecked("Alias.example")))),
            ("alias.example", 300, srv("Poweb.example")),
            ("alias.example", 300, srv("")),
            ("alias.example", 300, srv("two\r\nlines.example")),
            ("unasked.example", 1, srv("other.example")),
        ] {
            reply.answers.push(ResourceRecord::new(
                Name::new_unchecked(name),
                CLASS::IN,
                ttl,
                data,
            ));
        }
        reply.build_bytes_vec_compressed().unwrap()
    }

    #[test]
    fn only_authentic_records_for_the_name_and_its_aliases_count() {
        let server = SrvRecord { priority: 1, weight: 2, host: "poweb.example".into(), port: 443 };
        assert_eq!(
            read_reply(&reply(PacketFlag::AUTHENTIC_DATA), NAME, TYPE::SRV),
            Ok(GoodAnswer { records: vec![Record::Server(server)], ttl: Duration::from_secs(60) })
        );
        let refusal = read_reply(&reply(PacketFlag::empty()), NAME, TYPE::SRV).unwrap_err();
        assert!(refusal.to_string().contains("DNSSEC"));
    }

    proptest! {
        #![proptest_config(seeded(4096))]

        #[test]
        fn a_damaged_reply_gives_host_names_or_nothing(reply in mutated(reply(PacketFlag::AUTHENTIC_DATA))) {
            let records = read_reply(&reply, NAME, TYPE::SRV).map_or(Vec::new(), |good| good.records);
            for server in servers_in(records) {
                prop_assert!(server.host.bytes().all(|c| c.is_ascii_graphic()));
            }
        }
    }
}
