//! SRV records (RFC 2782), and the order in which their servers are tried. No I/O.

use serde::{Deserialize, Serialize};

use crate::config::Authority;

/// One SRV record. Records are saved with the last good answer, so the fields' names must not
/// change.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SrvRecord {
    pub priority: u16,
    pub weight: u16,
    pub host: String,
    pub port: u16,
}

/// Orders the servers: the lowest priority first, and within one priority at random, with chances
/// in proportion to the weights.
pub(super) fn order(
    mut records: Vec<SrvRecord>,
    mut random: impl FnMut() -> u32,
) -> Vec<Authority> {
    records.sort();
    let mut ordered = Vec::new();
    while let Some(priority) = records.first().map(|first| first.priority) {
        let peers = records.iter().take_while(|record| record.priority == priority);
        // A weight of zero keeps a very small chance.
        let chances: Vec<_> = peers.map(|record| u32::from(record.weight) * 256 + 1).collect();
        let mut lot = random() % chances.iter().sum::<u32>();
        let is_drawn = |chance: &u32| lot.checked_sub(*chance).map(|rest| lot = rest).is_none();
        let SrvRecord { host, port, .. } =
            records.remove(chances.iter().position(is_drawn).unwrap_or(0));
        ordered.push(Authority { host, port });
    }
    ordered
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn priority_decides_and_weight_shares_out_the_rest() {
        let record =
            |(priority, weight, port)| SrvRecord { priority, weight, host: "a".into(), port };
        let records = [(9, 60_000, 4), (1, 3, 3), (1, 1, 1), (1, 0, 0)].map(record).to_vec();
        let mut firsts = [0; 5];
        for lot in 0..4 * 256 + 3 {
            let ports: Vec<_> = order(records.clone(), || lot).iter().map(|to| to.port).collect();
            assert_eq!((ports.len(), ports[3]), (4, 4));
            firsts[usize::from(ports[0])] += 1;
        }
        assert_eq!(firsts, [1, 257, 0, 769, 0]);
    }
}
