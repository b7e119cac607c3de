//! A home as a courier for others (RS-000). It is called a *carrier* here, to tell it from a phone.
//!
//! It holds sealed messages between homes and their Internet gateways. It can check their signatures
//! and dates, and read nothing else. The rules on room are in `store::carrying`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::context::{Context, compute};
use super::denial::{Cause, Denial};
use super::role::NO_INTERNET_ADDRESS;
use super::warning::Warning;
use crate::address::is_internet_address;
use crate::clock::DAY;
use crate::memory::leased;
use crate::message::{
    CargoLabel, InvalidMessage, MAX_PAIRING_MESSAGE_SIZE, MessageKind, PAIRING_REQUEST, Ramf,
    VerifiedRamf,
};
use crate::pki::{Hash, NodeId};
use crate::store::{
    Carried, CarriedDigest, CarriedKind, CarriedState, CarriedTotals, CarryVerdict, LeaseSubject,
    NewCarried, RequestSeen, StoreError, WorkLease,
};

/// How long the status tells of a refusal for want of room.
const REFUSAL_NOTICE: Duration = DAY;

pub struct Carrier {
    context: Arc<Context>,
    /// When something was last refused for want of room.
    refused_at: Mutex<Option<Instant>>,
}

/// Who has handed us an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CarriedFrom {
    /// Anyone who can reach our listener.
    Caller,
    /// An Internet gateway, or a stick that may have been to one.
    Abroad,
    /// A neighbour that carries too. It may have seen requests that we have not.
    Neighbour,
}

/// An item whose signature and dates are good.
pub struct VerifiedCarried {
    item: Carried,
    bytes: Bytes,
}

impl VerifiedCarried {
    pub fn item(&self) -> &Carried {
        &self.item
    }
}

impl Carrier {
    pub(super) fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self { context: context.clone(), refused_at: Mutex::default() })
    }

    pub fn is_on(&self) -> bool {
        self.context.policy().carrying.is_some()
    }

    /// `visit` is the number of the occasion on which it came. It counts only for a cargo whose
    /// sender has not labelled it.
    pub async fn verify(&self, bytes: Bytes, visit: u64) -> Result<VerifiedCarried, Denial> {
        let (now, context) = (self.context.time.now()?, self.context.clone());
        compute(move || {
            let ramf = Ramf::decode(&bytes).map_err(|fault| Cause::Malformed.because(fault))?;
            let kind = kind_of(&ramf, bytes.len())?;
            let message = ramf.verify(now, &context.signatures).map_err(|fault| match fault {
                InvalidMessage::FromTheFuture(_) | InvalidMessage::Expired(_) => invalid(format!(
                    "{fault}, and the carrier's clock says {now}; check both clocks"
                )),
                _ => invalid(fault),
            })?;
            Ok(VerifiedCarried { item: describe(&message, kind, visit, bytes.len())?, bytes })
        })
        .await
    }

    /// Returns whether it is new here. Either way, it need not be offered again.
    pub async fn store(
        &self,
        verified: VerifiedCarried,
        from: CarriedFrom,
    ) -> Result<bool, Denial> {
        let VerifiedCarried { item, bytes } = verified;
        let (store, time) = (&self.context.store, &self.context.time);
        let quota = self.context.policy().carrying;
        let quota = quota.ok_or_else(|| Cause::Unavailable.because("this home is no carrier"))?;
        match (from, &item.address) {
            (CarriedFrom::Abroad, Some(_)) => return Err(invalid("it is not for a home")),
            (CarriedFrom::Caller, _) if item.kind == CarriedKind::PairingAnswer => {
                return Err(invalid("an answer to a request to pair must come from abroad"));
            }
            (CarriedFrom::Neighbour, _) | (_, Some(_)) => {}
            (_, None) => self.check_requested(&item).await?,
        }
        let reason = match store.carry(NewCarried { item, bytes, quota, now: time.now()? }).await? {
            CarryVerdict::Stored => return Ok(true),
            CarryVerdict::NotNeeded => return Ok(false),
            CarryVerdict::DiskFull => return Err(Cause::Full.because("the carrier's disk is full")),
            CarryVerdict::Full => "the carrier is full",
            CarryVerdict::ShareFull => "this home's share of the carrier is full",
        };
        *self.refused_at.lock() = Some(time.monotonic());
        Err(Cause::Full.because(reason))
    }

    /// Anyone can address cargo to a home, and could so push out what really waits for it. So it must be
    /// from the gateway that the home has asked. An answer to a request to pair may be from another key,
    /// since that gateway may have changed its own.
    async fn check_requested(&self, item: &Carried) -> Result<(), Denial> {
        let is_answer_to = |request: &RequestSeen| {
            request.home == item.recipient
                && (request.gateway == item.sender || item.kind == CarriedKind::PairingAnswer)
        };
        let seen = self.context.store.requests_seen(self.context.time.now()?).await?;
        let unasked = || invalid("its recipient has not asked for it through this carrier");
        seen.iter().any(is_answer_to).then_some(()).ok_or_else(unasked)
    }

    /// What is held for the home that has signed a request. A request that has left this carrier is
    /// forbidden, since whoever has handled it since could take the home's cargo with a copy.
    pub async fn waiting_for(&self, request: &Carried) -> Result<Vec<Carried>, Denial> {
        let is_new = self.states(&[request.digest]).await? == [CarriedState::Unknown];
        let mut held = self.list().await?;
        if !is_new && held.iter().all(|item| item.digest != request.digest) {
            return Err(Cause::Forbidden.because("the request has been used"));
        }
        let wanted = match request.kind {
            CarriedKind::PairingRequest => CarriedKind::PairingAnswer,
            _ => CarriedKind::Cargo,
        };
        held.retain(|item| {
            item.kind == wanted && item.address.is_none() && item.recipient == request.sender
        });
        Ok(held)
    }

    /// The homes whose requests we have seen, and for which we therefore take cargo.
    pub async fn homes(&self) -> Result<Vec<NodeId>, Denial> {
        let seen = self.context.store.requests_seen(self.context.time.now()?).await?;
        let mut homes: Vec<_> = seen.into_iter().map(|request| request.home).collect();
        homes.sort();
        homes.dedup();
        Ok(homes)
    }

    /// All that is held, in the order of its arrival.
    pub async fn list(&self) -> Result<Vec<Carried>, Denial> {
        Ok(self.context.store.carried(self.context.time.now()?).await?)
    }

    /// An item's bytes, which count against the memory budget until they are dropped. It gives nothing
    /// if the item has gone, or cannot be read now.
    pub async fn read(&self, item: &Carried) -> Result<Option<Bytes>, Denial> {
        let memory = self.context.memory.for_carried(item.size).await;
        match self.context.store.read_carried(item, self.context.time.now()?).await {
            Ok(bytes) => Ok(bytes.map(|bytes| leased(bytes, memory))),
            // The status tells of the disk, and the item holds up no other.
            Err(error) if error.concerns_one_parcel() => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Call it once the items' recipients have them, or a stick that is bound there.
    pub async fn note_passed_on(&self, digests: &[CarriedDigest]) -> Result<(), Denial> {
        if !digests.is_empty() {
            self.context.store.note_passed_on(digests).await?;
        }
        Ok(())
    }

    pub async fn states(&self, digests: &[CarriedDigest]) -> Result<Vec<CarriedState>, Denial> {
        Ok(self.context.store.carried_states(digests).await?)
    }

    /// Hold this from listing what is for an Internet address until that has been passed on, so that
    /// no request leaves twice.
    pub async fn begin_passing_on(&self, address: &str) -> Result<WorkLease, Denial> {
        let subject = LeaseSubject::PassingOn(Hash::sha256([address.as_bytes()]));
        Ok(self.context.store.lease(subject).await?)
    }

    /// Tells of each item that is taken or passed on. Its value changes only with the latter.
    pub fn changes(&self) -> watch::Receiver<u64> {
        self.context.store.changes().carried()
    }

    /// The totals are absent unless this home is a carrier.
    pub(super) async fn status(
        &self,
    ) -> Result<(Option<CarriedTotals>, Option<Warning>), StoreError> {
        let time = &self.context.time;
        let totals = self.context.store.carried_totals(time.read().now).await?;
        let Some(quota) = self.context.policy().carrying else {
            return Ok((None, (totals.bytes > 0).then_some(Warning::CarryingOff(totals.bytes))));
        };
        // Once all that it held has gone, a refusal says nothing about the next visit.
        let has_refused = totals.bytes > 0
            && self.refused_at.lock().is_some_and(|at| time.monotonic() < at + REFUSAL_NOTICE);
        let is_full = has_refused || totals.bytes > quota.bytes / 10 * 9;
        Ok((Some(totals), is_full.then_some(Warning::CarrierFull)))
    }
}

fn kind_of(ramf: &Ramf<'_>, size: usize) -> Result<CarriedKind, Denial> {
    match ramf.kind {
        MessageKind::CARGO => Ok(CarriedKind::Cargo),
        // A request has to fit in a header.
        _ if size > MAX_PAIRING_MESSAGE_SIZE => Err(invalid("it is too large for its type")),
        // A message's type is not signed, but only a cargo has a label.
        MessageKind::CCA if CargoLabel::read(&ramf.header.message_id).is_none() => {
            Ok(CarriedKind::Cca)
        }
        MessageKind::PAIRING_REQUEST
            if ramf.payload_sha256() == Hash::sha256([PAIRING_REQUEST]) =>
        {
            Ok(CarriedKind::PairingRequest)
        }
        MessageKind::PAIRING_ANSWER => Ok(CarriedKind::PairingAnswer),
        _ => Err(invalid("couriers do not carry messages of its type")),
    }
}

fn describe(
    message: &VerifiedRamf,
    kind: CarriedKind,
    visit: u64,
    size: usize,
) -> Result<Carried, Denial> {
    let header = message.header();
    let address = header.internet_address.as_ref().map(|address| address.to_ascii_lowercase());
    let is_well_addressed = match &address {
        Some(_) if kind == CarriedKind::PairingAnswer => false,
        Some(address) => is_internet_address(address) && address != NO_INTERNET_ADDRESS,
        None => !kind.is_request(),
    };
    if !is_well_addressed {
        return Err(invalid("its Internet address is missing or unusable"));
    }
    let sender = message.sender().subject();
    // A used request must be recognised even if its unsigned parts have been changed.
    let digest = match kind.is_request() {
        true => Hash::sha256([&sender.0[..], header.message_id.as_bytes()]),
        false => message.fingerprint(),
    };
    Ok(Carried {
        digest,
        kind,
        sender,
        recipient: header.recipient_id.parse().map_err(invalid)?,
        address,
        message_id: header.message_id.clone(),
        visit: CargoLabel::read(&header.message_id).map_or(visit, |label| label.shipment),
        created_at: header.created_at,
        expires_at: header.expires_at(),
        size,
    })
}

fn invalid(fault: impl std::fmt::Display) -> Denial {
    Cause::Invalid.because(fault)
}
