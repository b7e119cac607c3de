//! Pairing by courier: a home's signed request, and its Internet gateway's answer.
//!
//! No TLS and no DNSSEC vouch for the answer. So a home asks only if it knows whose key to expect,
//! from `upstream.id` or from an earlier pairing.

use std::net::IpAddr;

use bytes::Bytes;

use super::channel::GatewayChannel;
use super::opening::invalid;
use super::{CargoExchange, ONE_WAY, SignedMessage};
use crate::clock::Timestamp;
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::peer::{GatewayKind, Peer};
use crate::gateway::upstream_link::COURIER_NOTICE;
use crate::message::{MessageKind, PAIRING_REQUEST, PairingAnswer};
use crate::text_file::harmless;

impl CargoExchange {
    /// Gives nothing if the home needs no new pairing, or cannot get one by courier.
    pub async fn request_pairing(&self) -> Result<Option<SignedMessage>, Denial> {
        let (now, policy) = (self.context.time.now()?, self.context.policy());
        let trusted = self.keyring.identity().trusted_key(&policy.role);
        let Some(id) = trusted.filter(|_| self.wants_pairing(now)) else { return Ok(None) };
        let channel = GatewayChannel {
            address: policy.role.upstream().map(Into::into),
            ..self.self_issued_channel(Peer { kind: GatewayKind::Upstream, id }, now).await?
        };
        let kind = MessageKind::PAIRING_REQUEST;
        channel.sign_alone(kind, PAIRING_REQUEST.into(), now, now + ONE_WAY).await.map(Some)
    }

    /// A pairing that is near its end may have expired by the time that a CCA arrives to renew it.
    fn wants_pairing(&self, now: Timestamp) -> bool {
        let lasts = |end: Timestamp| end.since(now) > COURIER_NOTICE;
        !self.keyring.credentials().iter().any(|own| own.is_current && lasts(own.pairing.end()))
    }

    /// Registers the request's sender, as if it had come online, and gives the answer for it. That
    /// may be a refusal, whose reason is then given too. `host` is where the request is from.
    pub async fn answer_pairing(
        &self,
        bytes: Bytes,
        host: Option<IpAddr>,
    ) -> Result<(SignedMessage, Option<Denial>), Denial> {
        let request = self.verify_small(MessageKind::PAIRING_REQUEST, bytes).await?;
        // A message's type is not signed, so its payload has to say what it is.
        if request.payload != PAIRING_REQUEST {
            return Err(invalid("it is not a request to pair"));
        }
        if !self.own_ids().await?.contains(&request.recipient) {
            return Err(invalid("it is for another gateway"));
        }
        let (key, now) = (request.message.sender().key().clone(), self.context.time.now()?);
        let home = Peer { kind: GatewayKind::Home, id: key.id() };
        let address = request.message.header().internet_address.as_deref().unwrap_or_default();
        let (answer, refusal) = match self.registrar.register_by_courier(key, address, host).await {
            Ok(registration) => (PairingAnswer::Paired(registration), None),
            Err(denial) if denial.cause.is_final() => {
                (PairingAnswer::Refused(denial.reason.clone()), Some(denial))
            }
            Err(denial) => return Err(denial),
        };
        let (channel, kind) =
            (self.self_issued_channel(home, now).await?, MessageKind::PAIRING_ANSWER);
        Ok((channel.sign_alone(kind, answer.encode(), now, now + ONE_WAY).await?, refusal))
    }

    /// Returns whether the answer has brought a new certificate. If it is a refusal, the error has the
    /// cause `Forbidden`. After an error that is not final, the answer must be kept for another try.
    pub async fn take_pairing_answer(&self, bytes: Bytes) -> Result<bool, Denial> {
        let sealed = self.verify_small(MessageKind::PAIRING_ANSWER, bytes).await?;
        let (identity, policy) = (self.keyring.identity(), self.context.policy());
        let (Some(address), Some(trusted)) =
            (policy.role.upstream(), identity.trusted_key(&policy.role))
        else {
            return Err(invalid("this gateway has not asked to pair"));
        };
        let (own, signer) = (sealed.recipient, sealed.sender());
        if own != identity.key().id() || !self.wants_pairing(self.context.time.now()?) {
            return Ok(false);
        }
        let registration = match PairingAnswer::decode(&sealed.payload).map_err(invalid)? {
            // Only this signature vouches for the session key in it.
            PairingAnswer::Paired(it) if it.gateway_certificate.subject() == signer => it,
            PairingAnswer::Refused(reason) if signer == trusted => {
                let reason = harmless(&reason, 200);
                self.link.note_refusal_by_courier(reason.clone());
                return Err(
                    Cause::Forbidden.because(format!("{address} refuses to pair: {reason}"))
                );
            }
            _ => return Err(invalid("it is not from our Internet gateway")),
        };
        // An old answer that is brought again must not take the place of a newer one.
        let end = registration.node_certificate.period().not_after;
        let held = self.keyring.credentials().into_iter().find(|own| own.is_current);
        if signer == trusted && held.is_some_and(|own| own.pairing.end() >= end) {
            return Ok(false);
        }
        match self.keyring.pair(address, own, registration).await {
            Ok(()) => Ok(true),
            Err(denial) if denial.cause != Cause::Forbidden => Err(denial),
            // It can be taken once the operator has consented to that key.
            Err(denial) if self.keyring.offered_key() == Some(signer) => Err(Cause::Unavailable
                .because(format!("cannot pair with {address}: {denial}; see `awalad status`"))),
            Err(denial) => Err(invalid(denial)),
        }
    }
}
