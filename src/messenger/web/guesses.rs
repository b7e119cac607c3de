//! Slows down the guessing of passphrases, for each account and for each host.
//!
//! A try is counted before its passphrase is checked, so many at once gain nothing. The waits stop
//! growing at a quarter of an hour, so that an account's owner can get in soon after a guesser has
//! stopped. Phones that are signed in never wait.

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::clock::{DAY, MINUTE};

const FREE_FOR_ACCOUNT: u32 = 5;
/// It is higher, since a household may share one computer.
const FREE_FOR_HOST: u32 = 10;
const LONGEST_WAIT: Duration = MINUTE.saturating_mul(15);
const HOSTS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub(super) struct Guesses(Mutex<Tries>);

struct Tries {
    /// Only accounts that exist are here, so no flood of names can push one out.
    by_account: HashMap<i64, Count>,
    by_host: LruCache<IpAddr, Count>,
}

#[derive(Clone, Copy)]
struct Count {
    tries: u32,
    last: Instant,
}

impl Count {
    /// How long it is until the next try, of which the first `free` need no wait.
    fn wait(count: Option<Self>, free: u32, now: Instant) -> Duration {
        let Some(Self { tries, last }) = count.filter(|count| count.tries >= free) else {
            return Duration::ZERO;
        };
        (last + LONGEST_WAIT.min(MINUTE * (1 << (tries - free).min(4))))
            .saturating_duration_since(now)
    }

    /// A quiet day forgives the earlier tries.
    fn after(count: Option<Self>, now: Instant) -> Self {
        let earlier = count.filter(|count| now < count.last + DAY).map_or(0, |count| count.tries);
        Self { tries: earlier.saturating_add(1), last: now }
    }
}

impl Default for Guesses {
    fn default() -> Self {
        Self(Mutex::new(Tries {
            by_account: HashMap::new(),
            by_host: LruCache::sparse(HOSTS_REMEMBERED),
        }))
    }
}

impl Guesses {
    /// Counts a try, or says how long to wait for the next.
    pub fn take_try(&self, account: Option<i64>, host: IpAddr) -> Result<(), Duration> {
        let (now, mut tries) = (Instant::now(), self.0.lock());
        let of_account = account.and_then(|account| tries.by_account.get(&account).copied());
        let of_host = tries.by_host.get(&host).copied();
        let wait = Count::wait(of_account, FREE_FOR_ACCOUNT, now).max(Count::wait(
            of_host,
            FREE_FOR_HOST,
            now,
        ));
        if !wait.is_zero() {
            return Err(wait);
        }
        tries.by_account.extend(account.map(|account| (account, Count::after(of_account, now))));
        tries.by_host.put(host, Count::after(of_host, now));
        Ok(())
    }

    /// Forgets the account's wrong tries. The host gets back only this one, or whoever has an account
    /// could guess at the others without end.
    pub fn note_success(&self, account: i64, host: IpAddr) {
        let mut tries = self.0.lock();
        tries.by_account.remove(&account);
        if let Some(count) = tries.by_host.get_mut(&host) {
            count.tries = count.tries.saturating_sub(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: u8) -> IpAddr {
        [192, 168, 1, number].into()
    }

    #[tokio::test(start_paused = true)]
    async fn an_account_waits_ever_longer_whichever_hosts_guess_until_a_success() {
        let (guesses, mut waits) = (Guesses::default(), Vec::new());
        for number in 0..11 {
            if let Err(wait) = guesses.take_try(Some(1), host(number)) {
                waits.push(wait.as_secs() / 60);
                tokio::time::advance(wait).await;
                guesses.take_try(Some(1), host(number)).unwrap();
            }
        }
        assert_eq!(waits, [1, 2, 4, 8, 15, 15]);
        assert_eq!(guesses.take_try(Some(2), host(0)), Ok(()));
        guesses.note_success(1, host(10));
        assert_eq!(guesses.take_try(Some(1), host(0)), Ok(()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_host_gains_nothing_by_signing_in_to_its_own_account_in_between() {
        let guesses = Guesses::default();
        let tries = (0..20).take_while(|_| {
            let is_let_in = guesses.take_try(Some(1), host(1)).is_ok();
            guesses.note_success(1, host(1));
            is_let_in && guesses.take_try(None, host(1)).is_ok()
        });
        assert_eq!(tries.count(), 10);
    }
}
