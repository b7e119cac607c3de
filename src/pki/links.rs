//! A memory of which key signed which certificate, so that a regular sender's chain is paid for
//! once and not with every parcel.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Certificate, Hash, Invalid, PublicKey};

/// Room for the private gateways of a busy Internet gateway. Only what is used takes memory.
const CAPACITY: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// It holds only facts of arithmetic. Dates, constraints and trust are checked every time.
pub struct Links(Mutex<LruCache<[u8; 32], ()>>);

impl Default for Links {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(CAPACITY)))
    }
}

impl Links {
    pub(super) fn verify(&self, child: &Certificate, issuer: &PublicKey) -> Result<(), Invalid> {
        let link = Hash::sha256([&issuer.id().0, child.der()]);
        if self.0.lock().get(&link).is_none() {
            child.verify_signature(issuer)?;
            self.0.lock().put(link, ());
        }
        Ok(())
    }
}
