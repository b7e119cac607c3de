//! A private gateway's side of an exchange: its requests for cargo, and the cargo that it sends.
//!
//! A courier can collect a home's cargo only with that home's request, a cargo collection
//! authorization (CCA). Inside it is a certificate (a CDA) under which the Internet gateway may sign
//! the cargo that it sends back.

use std::time::Duration;

use super::channel::GatewayChannel;
use super::shipment::Shipment;
use super::{CargoExchange, ONE_WAY, ROUND_TRIP, SignedMessage};
use crate::clock::DAY;
use crate::gateway::denial::{Cause, Denial};
use crate::message::{CollectionRequest, MessageKind};
use crate::pki::{CertificateKind, Issuer};

/// RS-000 wants a CCA to last at least this long.
const SHORTEST_TRIP: Duration = DAY.saturating_mul(14);

impl CargoExchange {
    /// Makes a request for each of our keys that is paired.
    pub async fn request_cargo(&self) -> Result<Vec<SignedMessage>, Denial> {
        let now = self.context.time.now()?;
        self.keyring.renew_if_due(now).await?;
        let identity = self.keyring.identity();
        let mut requests = Vec::new();
        for credentials in self.keyring.credentials() {
            let (key, upstream) = (&credentials.own.key, &credentials.pairing.authority);
            // An earlier key's certificate is not renewed, so it may end too soon for a trip.
            let certificate = identity.signing_certificate(key.id(), now + SHORTEST_TRIP);
            let Some(certificate) = certificate else { continue };
            let kind = CertificateKind::DeliveryAuthorization(None);
            let cda = Issuer { key, certificate: Some(certificate) }
                .issue_until(kind, upstream.key(), now, now + ROUND_TRIP)
                .map_err(|fault| Cause::Failed.because(fault))?;
            let channel = GatewayChannel::to_upstream(credentials, now);
            let plaintext = CollectionRequest(cda).encode();
            let cca = channel.seal(&self.context, MessageKind::CCA, None, plaintext, now + ONE_WAY);
            requests.push(SignedMessage { ends: channel.ends(), bytes: cca.await? });
        }
        Ok(requests)
    }

    /// All that a private gateway has to send to its Internet gateway. There is none unless it has paired.
    pub async fn shipments(&self) -> Result<Vec<Shipment>, Denial> {
        let now = self.context.time.now()?;
        let mut shipments = self.revocations_for_upstream(now).await?;
        for (place, credentials) in self.keyring.credentials().into_iter().enumerate() {
            // Like an acknowledgement, a notice goes in every cargo for a while, since any may be lost.
            let notices = self.deauthorizations.notices_for_cargo(&credentials, ONE_WAY).await?;
            let mut shipment = self.shipment(GatewayChannel::to_upstream(credentials, now));
            notices.into_iter().for_each(|notice| shipment.add_notice(notice));
            // The newest key sends the parcels. An earlier key still has acknowledgements to send,
            // since a parcel that was sent to one key can be acknowledged only by that key.
            shipments.push(if place == 0 { shipment } else { shipment.without_parcels() });
        }
        Ok(shipments)
    }
}
