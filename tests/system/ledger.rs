//! Two apps that keep account of what a gateway has promised them, and of what it has delivered.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard};

use awalad::pki::Hash;

use crate::support::*;

type Digest = [u8; 32];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Faults {
    /// Parcels that got 202, and never came.
    pub lost: usize,
    /// Parcels that came, and were never sent.
    pub altered: usize,
    /// Parcels that came twice in one collection, or again after one that closed normally.
    pub delivered_twice: usize,
}

#[derive(Default)]
struct Accounts {
    sent: HashSet<Digest>,
    /// The parcels that got no 202, and that their sender will try again.
    to_retry: Vec<Vec<u8>>,
    accepted: usize,
    /// The parcels accepted since the last audit.
    promised: Vec<Digest>,
    /// The parcels that the recipient has acknowledged, which the gateway may have deleted.
    acknowledged: HashSet<Digest>,
    /// The gateway has said, by closing normally, that it has deleted these.
    settled: HashSet<Digest>,
    faults: Faults,
}

pub struct Ledger {
    sender: App,
    pub recipient: App,
    route: ParcelRoute,
    accounts: Mutex<Accounts>,
}

impl Ledger {
    pub fn open(daemon: &Daemon) -> Self {
        let (sender, recipient) = (App::register(daemon, 0), App::register(daemon, 1));
        Self { route: recipient.authorize(&sender), sender, recipient, accounts: Mutex::default() }
    }

    pub fn parcel(&self, payload_size: usize) -> Vec<u8> {
        self.route.sized(payload_size)
    }

    /// Delivers a parcel and records the result. Returns the status of the response, if one came.
    pub fn deliver(&self, address: SocketAddr, parcel: &[u8]) -> Option<u16> {
        let digest = Hash::sha256([parcel]);
        self.accounts().sent.insert(digest);
        let status = self.sender.try_deliver(address, parcel).ok().map(|answer| answer.status);
        let mut accounts = self.accounts();
        if status == Some(202) {
            accounts.accepted += 1;
            accounts.promised.push(digest);
        } else {
            accounts.to_retry.push(parcel.into());
        }
        status
    }

    /// Delivers new parcels that must be accepted, and gives them back.
    pub fn queue(&self, address: SocketAddr, payload_sizes: &[usize]) -> Vec<Vec<u8>> {
        let parcels: Vec<_> = payload_sizes.iter().map(|size| self.parcel(*size)).collect();
        for parcel in &parcels {
            assert_eq!(self.deliver(address, parcel), Some(202));
        }
        parcels
    }

    /// Takes and acknowledges up to `most` parcels. Returns the code of the close, if there was one.
    pub fn collect(&self, address: SocketAddr, most: usize) -> Option<u16> {
        let (parcels, code) = self.recipient.try_collect(address, most);
        let (mut accounts, mut received) = (self.accounts(), HashSet::new());
        for digest in parcels.iter().map(|parcel| Hash::sha256([&parcel[..]])) {
            if !accounts.sent.contains(&digest) {
                accounts.faults.altered += 1;
            } else if !received.insert(digest) || accounts.settled.contains(&digest) {
                accounts.faults.delivered_twice += 1;
            }
        }
        accounts.acknowledged.extend(&received);
        if code == Some(1000) {
            accounts.settled.extend(received);
        }
        code
    }

    /// Empties the queue of a gateway in good health, and counts what is missing.
    pub fn audit(&self, address: SocketAddr) {
        // Retrying exposes a parcel that is remembered as a duplicate, although it was never stored.
        let to_retry = std::mem::take(&mut self.accounts().to_retry);
        for parcel in to_retry {
            assert_eq!(self.deliver(address, &parcel), Some(202), "a retry was refused");
        }
        assert_eq!(self.collect(address, usize::MAX), Some(1000), "the queue cannot be collected");
        let Accounts { promised, acknowledged, faults, .. } = &mut *self.accounts();
        faults.lost += promised.drain(..).filter(|digest| !acknowledged.contains(digest)).count();
    }

    pub fn accepted(&self) -> usize {
        self.accounts().accepted
    }

    pub fn faults(&self) -> Faults {
        self.accounts().faults
    }

    fn accounts(&self) -> MutexGuard<'_, Accounts> {
        self.accounts.lock().unwrap()
    }
}
