//! Remembers which key signed which certificate, so that a regular sender's chain is verified once,
//! and not with every parcel.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Hash, Invalid, NodeId};

/// Room for the private gateways of a busy Internet gateway. Only what is used takes memory.
const CAPACITY: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// A cache of certificate signatures that have been verified. It holds nothing that can go out of
/// date: dates, constraints and trust are checked every time.
pub struct SignatureCache {
    known: Arc<Mutex<LruCache<[u8; 32], ()>>>,
    may_learn: bool,
}

impl Default for SignatureCache {
    fn default() -> Self {
        Self { known: Arc::new(Mutex::new(LruCache::sparse(CAPACITY))), may_learn: true }
    }
}

impl SignatureCache {
    /// Returns a view of the cache with which a search does no RSA. It fails with
    /// [`Invalid::TooMuchWork`] at a signature that is not in the cache.
    pub fn known_only(&self) -> Self {
        Self { known: self.known.clone(), may_learn: false }
    }

    /// Succeeds if `issuer` is known to have signed the certificate with this SHA-256. Otherwise it
    /// runs `check`, and remembers a success.
    pub(super) fn verify(
        &self,
        digest: &[u8; 32],
        issuer: NodeId,
        check: impl FnOnce() -> Result<(), Invalid>,
    ) -> Result<(), Invalid> {
        let entry = Hash::sha256([&issuer.0[..], digest]);
        if self.known.lock().get(&entry).is_none() {
            if !self.may_learn {
                return Err(Invalid::TooMuchWork);
            }
            check()?;
            self.known.lock().put(entry, ());
        }
        Ok(())
    }
}
