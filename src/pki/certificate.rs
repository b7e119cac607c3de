//! Reads a certificate, and makes the checks that need no other certificate.
//!
//! `x509-cert`'s type refuses the padded serial numbers that deployed software emits, and does not
//! keep the signed bytes, so the outer layers are read here.

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use x509_cert::time::{Time, Validity};

use super::extensions::Extensions;
use super::{Hash, Invalid, NodeId, Pss, PublicKey, RateLimit, SerialNumber, SignatureCache};
use crate::asn1::{Fields, Malformed, tag};
use crate::clock::{DAY, Timestamp};

const MAX_SIZE: usize = 8 * 1024;
const VERSION_3: u8 = 2;
/// The longest validity that we accept from others. RS-002 says 180 days, but the deployed Internet
/// gateway issues for a little more.
const MAX_FOREIGN_VALIDITY: Duration = DAY.saturating_mul(185);
/// How long before its certificate's start a signed item may be dated. Deployed gateways backdate
/// some things by 3 hours, and others not at all.
const BACKDATING_MISMATCH: Duration = Duration::from_secs(4 * 60 * 60);

/// The certificates that were decoded last, by their bytes. A parcel carries several, and the next
/// from its sender carries the same ones. Being here says nothing about whether one is valid.
static RECENTLY_DECODED: LazyLock<Mutex<LruCache<Bytes, Certificate>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(RECENT_CAPACITY)));
const RECENT_CAPACITY: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// When a certificate is valid, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Period {
    pub not_before: Timestamp,
    pub not_after: Timestamp,
}

impl Period {
    pub fn of(validity: &Validity) -> Self {
        let timestamp = |time: Time| Timestamp::from_unix(0) + time.to_unix_duration();
        Self {
            not_before: timestamp(validity.not_before),
            not_after: timestamp(validity.not_after),
        }
    }

    pub fn length(self) -> Duration {
        self.not_after.since(self.not_before)
    }

    /// Whether `time` is inside, with no allowance for drift.
    pub fn contains(self, time: Timestamp) -> bool {
        (self.not_before..=self.not_after).contains(&time)
    }

    /// Whether the certificate's holder can have signed something that is dated `date`.
    pub fn covers_signing_at(self, date: Timestamp) -> bool {
        (self.not_before - BACKDATING_MISMATCH..=self.not_after).contains(&date)
    }

    /// Returns the middle of the period, which is when RS-002 wants the certificate replaced.
    pub fn half_life(self) -> Timestamp {
        self.not_before + self.length() / 2
    }
}

/// A well-formed certificate, not necessarily a valid one. Cheap to clone.
#[derive(Clone)]
pub struct Certificate(pub(super) Arc<Decoded>);

pub(super) struct Decoded {
    der: Bytes,
    /// The SHA-256 of `der`.
    digest: [u8; 32],
    signed: Bytes,
    signature: Bytes,
    scheme: Result<Pss, Invalid>,
    version: u8,
    serial: Bytes,
    issuer_name: Bytes,
    pub subject_name: Bytes,
    period: Period,
    key: PublicKey,
    pub extensions: Extensions,
}

impl Certificate {
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        Malformed::limit("a certificate's size", bytes.len(), MAX_SIZE)?;
        if let Some(certificate) = RECENTLY_DECODED.lock().get(bytes) {
            return Ok(certificate.clone());
        }
        let der = Bytes::copy_from_slice(bytes);
        let certificate = Self::read(der.clone())?;
        RECENTLY_DECODED.lock().put(der, certificate.clone());
        Ok(certificate)
    }

    fn read(der: Bytes) -> Result<Self, Malformed> {
        let mut outer = Fields::of_sequence(&der, "a certificate")?;
        let signed = outer.required(tag::SEQUENCE, "a certificate's body")?;
        let algorithm = outer.required(tag::SEQUENCE, "a certificate's algorithm")?;
        let signature = outer.required(tag::BIT_STRING, "a certificate's signature")?;
        let signature = signature.content.strip_prefix(&[0]).ok_or(signature.wrong())?;
        outer.end()?;

        let mut fields = signed.fields();
        let version = fields.optional(tag::constructed(0), "a certificate's version")?;
        let version = version.map_or(Ok(0), |version| version.only(tag::INTEGER)?.unsigned())?;
        let serial = fields.required(tag::INTEGER, "a certificate's serial number")?;
        let signed_algorithm = fields.required(tag::SEQUENCE, "a certificate's algorithm")?;
        let issuer_name = fields.required(tag::SEQUENCE, "a certificate's issuer")?;
        let validity: Validity = fields.required(tag::SEQUENCE, "a validity period")?.decode()?;
        let subject_name = fields.required(tag::SEQUENCE, "a certificate's subject")?;
        let spki = fields.required(tag::SEQUENCE, "a certificate's key")?;
        let extensions = match fields.optional(tag::constructed(3), "the list of extensions")? {
            Some(list) => Extensions::decode(list.only(tag::SEQUENCE)?)?,
            None => Extensions::default(),
        };
        fields.end()?;

        let scheme = Pss::identified_by(signed_algorithm);
        Malformed::unless(scheme == Pss::identified_by(algorithm), "a certificate's algorithm")?;
        Ok(Self(Arc::new(Decoded {
            signed: der.slice_ref(signed.raw),
            signature: der.slice_ref(signature),
            scheme,
            version,
            serial: der.slice_ref(serial.content),
            issuer_name: der.slice_ref(issuer_name.raw),
            subject_name: der.slice_ref(subject_name.raw),
            period: Period::of(&validity),
            key: PublicKey::from_spki(der.slice_ref(spki.raw))?,
            extensions,
            digest: Hash::sha256([&*der]),
            der,
        })))
    }

    /// Returns the bytes that the certificate was read from.
    pub fn der(&self) -> &[u8] {
        &self.0.der
    }

    /// The subject's id, computed from its key. The common name is never trusted.
    pub fn subject(&self) -> NodeId {
        self.0.key.id()
    }

    pub fn key(&self) -> &PublicKey {
        &self.0.key
    }

    pub fn period(&self) -> Period {
        self.0.period
    }

    pub fn is_ca(&self) -> bool {
        self.0.extensions.constraints.as_ref().is_some_and(|constraints| constraints.ca)
    }

    /// How many authorities may stand between this one and a leaf, if that is limited.
    pub fn path_len(&self) -> Option<u8> {
        self.0.extensions.constraints.as_ref()?.path_len_constraint
    }

    pub fn rate_limit(&self) -> Option<RateLimit> {
        self.0.extensions.rate_limit
    }

    /// It is absent if it is empty or too long, which no check on a certificate rules out.
    pub fn serial_number(&self) -> Option<SerialNumber> {
        SerialNumber::new(&self.0.serial)
    }

    /// The issuer's name and the serial number's content, by which CMS names a signer.
    pub(crate) fn issuer_and_serial(&self) -> (&[u8], &[u8]) {
        (&self.0.issuer_name, &self.0.serial)
    }

    pub(crate) fn subject_key_id(&self) -> Option<&[u8]> {
        Some(self.0.extensions.subject_key_id.as_ref()?.as_bytes())
    }

    /// Returns the issuer that the certificate names. This is only a hint, and proves nothing.
    pub fn claimed_issuer(&self) -> Option<NodeId> {
        self.0.extensions.authority_key_id.as_ref()?.as_bytes().try_into().ok().map(NodeId)
    }

    /// Makes every check that does not need the issuer's certificate.
    pub fn check_alone(&self, now: Timestamp, signatures: &SignatureCache) -> Result<(), Invalid> {
        self.check_as_trusted(now)?;
        if self.period().length() > MAX_FOREIGN_VALIDITY {
            return Err(Invalid::ValidForTooLong);
        }
        self.0.scheme.clone()?;
        if self.is_self_issued() { self.verify_signature(self.key(), signatures) } else { Ok(()) }
    }

    /// The checks that even a certificate that we already trust must pass.
    pub(super) fn check_as_trusted(&self, now: Timestamp) -> Result<(), Invalid> {
        let Period { not_before, not_after } = self.period();
        if not_after.has_passed(now) {
            return Err(Invalid::Expired(not_after));
        }
        if not_before.is_to_come(now) {
            return Err(Invalid::NotYetValid(not_before));
        }
        self.key().supported()?;
        self.profile_fault().map_or(Ok(()), |fault| Err(Invalid::Profile(fault)))
    }

    /// Returns the first rule of RS-002's certificate profile that this one breaks.
    fn profile_fault(&self) -> Option<&'static str> {
        let Decoded { version, period, extensions, .. } = &*self.0;
        let lacks_authority = extensions.authority_key_id.is_none() && !self.is_self_issued();
        let faults = [
            (*version != VERSION_3, "is not X.509 version 3"),
            (period.not_after < period.not_before, "ends before it starts"),
            (extensions.has_unknown_critical, "has an unknown critical extension"),
            (extensions.constraints.is_none(), "has no critical Basic Constraints"),
            (extensions.subject_key_id.is_none(), "has no Subject Key Identifier"),
            (lacks_authority, "has no Authority Key Identifier"),
        ];
        faults.into_iter().find_map(|(is_present, fault)| is_present.then_some(fault))
    }

    fn is_self_issued(&self) -> bool {
        self.0.issuer_name == self.0.subject_name && self.names_as_issuer(self)
    }

    /// Whether this certificate names `candidate` as its issuer, so that a signature check is worth
    /// making. This is only a hint, and proves nothing.
    pub(super) fn names_as_issuer(&self, candidate: &Self) -> bool {
        match &self.0.extensions.authority_key_id {
            Some(id) => {
                id.as_bytes() == candidate.subject().0
                    || Some(id.as_bytes()) == candidate.subject_key_id()
            }
            None => self.0.issuer_name == candidate.0.subject_name,
        }
    }

    /// Whether `issuer` has signed this certificate. It says nothing of either one's dates.
    pub fn is_signed_by(&self, issuer: &Self, signatures: &SignatureCache) -> bool {
        self.verify_signature(issuer.key(), signatures).is_ok()
    }

    /// Checks that `issuer` signed this certificate, unless `signatures` already knows that it did.
    pub(super) fn verify_signature(
        &self,
        issuer: &PublicKey,
        signatures: &SignatureCache,
    ) -> Result<(), Invalid> {
        let check = || issuer.verify(self.0.scheme.clone()?, &self.0.signed, &self.0.signature);
        signatures.verify(&self.0.digest, issuer.id(), check)
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.der() == other.der()
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Certificate({}, {:?})", self.subject(), self.period())
    }
}
