//! A memory of which key signed which certificate, so that a regular sender's chain is paid for
//! once and not with every parcel.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Certificate, Hash, Invalid, PublicKey};

/// Room for the private gateways of a busy Internet gateway. Only what is used takes memory.
const CAPACITY: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// It holds only facts of arithmetic. Dates, constraints and trust are checked every time.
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
    /// With these, a search does no RSA: it gives [`Invalid::TooMuchWork`] at a link that is new.
    pub fn known_only(&self) -> Self {
        Self { known: self.known.clone(), may_learn: false }
    }

    pub(super) fn verify(&self, child: &Certificate, issuer: &PublicKey) -> Result<(), Invalid> {
        let link = Hash::sha256([&issuer.id().0, child.der()]);
        if self.known.lock().get(&link).is_none() {
            if !self.may_learn {
                return Err(Invalid::TooMuchWork);
            }
            child.verify_signature(issuer)?;
            self.known.lock().put(link, ());
        }
        Ok(())
    }
}
