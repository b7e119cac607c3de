//! The gateway as its built-in endpoint uses it.
//!
//! That endpoint's accounts are ordinary nodes: they register, and their parcels pass the same
//! admission and count against the same shares as any app's. They only need no connection, and no
//! signature to prove who they are.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::watch;

use super::admission::{Admission, ParcelSource};
use super::collection::{Collections, Collector};
use super::context::Context;
use super::denial::Denial;
use super::endpoint_notices::{HeldSender, RefusedParcel};
use super::keyring::Keyring;
use super::neighbours::{NeighbourState, Neighbourhood};
use super::nodes::{NodeRegistry, Registrar};
use super::upstream_link::UpstreamLink;
use crate::clock::Timestamp;
use crate::pki::{Certificate, NodeId, PublicKey};
use crate::store::{Departure, NamedParcel, ParcelId};

pub struct BuiltIn {
    pub(super) context: Arc<Context>,
    pub(super) keyring: Arc<Keyring>,
    pub(super) nodes: Arc<NodeRegistry>,
    pub(super) registrar: Arc<Registrar>,
    pub(super) neighbours: Arc<Neighbourhood>,
    pub(super) link: Arc<UpstreamLink>,
    pub(super) admission: Arc<Admission>,
    pub(super) collections: Arc<Collections>,
}

/// The gateway's certificates under which an account can register now.
#[derive(Clone, Default, PartialEq)]
pub struct Issuers {
    /// Its self-issued certificate.
    pub home: Option<Certificate>,
    /// Its pairing, with the address of that Internet gateway.
    pub abroad: Option<(Certificate, String)>,
    pub has_upstream: bool,
}

impl BuiltIn {
    pub fn issuers(&self) -> Issuers {
        let (identity, policy) = (self.keyring.identity(), self.context.policy());
        let (now, has_upstream) = (self.context.time.read().now, policy.role.upstream().is_some());
        let paired = identity.issuing(&policy.role, now).filter(|_| has_upstream);
        Issuers {
            home: identity.signing_certificate(identity.key().id(), now).cloned(),
            abroad: paired.map(|own| (own.certificate.clone(), own.internet_address.into())),
            has_upstream,
        }
    }

    /// Whether this is one of the gateway's keys, and has not been revoked.
    pub fn holds(&self, key: NodeId) -> bool {
        self.keyring.identity().holds(key)
    }

    /// Whether this is a neighbour's key and, if so, whether that neighbour is connected.
    pub fn neighbour(&self, key: NodeId) -> Option<NeighbourState> {
        let is_connected = self.neighbours.is_connected(self.neighbours.by_key(key)?.anchor);
        Some(if is_connected { NeighbourState::Connected } else { NeighbourState::Away })
    }

    /// Registers a key under one of the [`Issuers`].
    pub async fn register(
        &self,
        key: PublicKey,
        under: Certificate,
    ) -> Result<Certificate, Denial> {
        self.registrar.issue_under(key, under).await
    }

    /// Takes a parcel from the account with the certificate `sender`, and says which parcel it is in
    /// the queue. It gives nothing if the parcel has left again already, or if an earlier one with
    /// its id has.
    pub async fn deliver(
        &self,
        sender: &Certificate,
        bytes: Bytes,
    ) -> Result<Option<ParcelId>, Denial> {
        self.nodes.check_certificate(sender, self.context.time.now()?)?;
        let source = ParcelSource::BuiltIn(sender.subject());
        let (_, message) = self.admission.admit(source, bytes.into()).await?;
        let (header, store) = (message.header(), &self.context.store);
        let recipient = header.recipient_id.parse().unwrap_or(sender.subject());
        Ok(store.find_parcel(sender.subject(), recipient, &header.message_id).await?)
    }

    /// Those of these parcels that are still queued.
    pub async fn still_queued(&self, ids: &[ParcelId]) -> Result<Vec<NamedParcel>, Denial> {
        Ok(self.context.store.names_of(ids).await?)
    }

    /// Takes parcels back out of the queue.
    pub async fn recall(&self, ids: &[ParcelId]) -> Result<(), Denial> {
        Ok(self.context.store.remove_parcels(ids, Departure::Deleted).await.map(drop)?)
    }

    /// Is marked as changed whenever a parcel leaves the queues before it expires.
    pub fn departures(&self) -> watch::Receiver<()> {
        self.context.store.changes().departures()
    }

    /// The parcels that the next hop has refused for good since the last call. Each is listed before
    /// it leaves the queue. The first call starts the listing.
    pub fn take_refusals(&self) -> Vec<RefusedParcel> {
        self.context.notices.take_refusals()
    }

    /// Starts a collection for the accounts with these certificates. One that the operator has
    /// revoked is left out, and without any there is no collection.
    pub async fn collect(
        &self,
        mut accounts: Vec<Certificate>,
    ) -> Result<Option<Collector>, Denial> {
        let now = self.context.time.now()?;
        accounts.retain(|account| self.nodes.check_certificate(account, now).is_ok());
        if accounts.is_empty() {
            return Ok(None);
        }
        self.collections.start_for(accounts).await.map(Some)
    }

    /// Replaces the list of senders whose parcels are refused for now.
    pub fn hold(&self, senders: Vec<HeldSender>) {
        self.context.notices.hold(senders);
    }

    /// Adds to that list, for a caller that does not know all of it yet.
    pub fn hold_too(&self, senders: Vec<HeldSender>) {
        self.context.notices.hold_too(senders);
    }

    /// How many bytes one node may have in one queue.
    pub fn share(&self) -> u64 {
        self.context.policy().share_of_app()
    }

    /// Whether outbound parcels have to wait for a courier, as far as can be told.
    pub fn is_cut_off(&self) -> bool {
        self.link.is_cut_off()
    }

    /// The latest time that deletions may rely on, unless the clock is behind.
    pub fn settled_time(&self) -> Option<Timestamp> {
        self.context.time.read().settled
    }
}
