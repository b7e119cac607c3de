//! The certificates that were read last. A parcel carries several, and the next from its sender
//! carries the same.

use std::num::NonZeroUsize;
use std::sync::LazyLock;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::Certificate;
use crate::asn1::Malformed;

const CAPACITY: NonZeroUsize = NonZeroUsize::new(32).unwrap();

static RECENT: LazyLock<Mutex<LruCache<Bytes, Certificate>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(CAPACITY)));

/// What `decode` makes of these very bytes. It says nothing of whether that is valid.
pub(super) fn recall_or(
    bytes: &[u8],
    decode: fn(Bytes) -> Result<Certificate, Malformed>,
) -> Result<Certificate, Malformed> {
    if let Some(certificate) = RECENT.lock().get(bytes) {
        return Ok(certificate.clone());
    }
    let der = Bytes::copy_from_slice(bytes);
    decode(der.clone()).inspect(|certificate| _ = RECENT.lock().put(der, certificate.clone()))
}
