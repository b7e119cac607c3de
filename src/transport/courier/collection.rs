//! Answering one `CollectCargo` call, in which a courier fetches one home's cargo.
//!
//! The courier app gives a call 5 seconds, and then starts another with the same CCA. So each
//! acknowledgement is recorded as it comes, and the next call sends only what is left.

use std::collections::HashMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use futures_util::stream;
use hyper::header;
use tokio::sync::mpsc;

use super::cogrpc::{
    COURIER_APP_MAX_SIZE, CargoDelivery, CargoDeliveryAck, DIALECTS, MAX_ACK_SIZE,
};
use super::grpc::{self, GrpcStatus, IncomingMessages, code};
use super::server_call::{IDLE_TIMEOUT, SHORT_IDLE_TIMEOUT, ServerCall};
use crate::gateway::{Cargo, Cause, Cca, Denial, Gateway, Manifest, Shipment};
use crate::net::http;

/// The way into the call's response. An error ends the call.
type Deliveries = mpsc::Sender<Result<CargoDelivery, GrpcStatus>>;

/// Checks the call's CCA, and returns a response that streams the cargo for its home.
pub(super) async fn answer(
    call: Arc<ServerCall>,
    request: http::Request,
) -> Result<hyper::Response<grpc::Body>, GrpcStatus> {
    let (head, body) = request.into_parts();
    let token = head.headers.get(header::AUTHORIZATION).and_then(|token| token.to_str().ok());
    let (cca, shipment) =
        authenticate(&call.gateway, token).await.map_err(|denial| call.refuse(denial))?;
    let acks = Some(IncomingMessages::new(body, MAX_ACK_SIZE));
    let sender =
        CargoSender { call: call.clone(), cca, shipment, acks, unacknowledged: HashMap::new() };
    let (deliveries, mut response) = mpsc::channel(1);
    tokio::spawn(sender.run(deliveries));
    Ok(grpc::respond(stream::poll_fn(move |context| {
        // The call keeps its slot for as long as the response may hold a cargo.
        let _call = &call;
        response.poll_recv(context)
    })))
}

/// Takes the CCA from an `Authorization` header, and returns it with what is left to send for it.
async fn authenticate(
    gateway: &Arc<Gateway>,
    token: Option<&str>,
) -> Result<(Cca, Shipment), Denial> {
    let is_ours =
        |scheme: &str| DIALECTS.iter().any(|known| known.scheme.eq_ignore_ascii_case(scheme));
    let cca = (token.and_then(|token| token.split_once(' ')))
        .filter(|(scheme, _)| is_ours(scheme))
        .and_then(|(_, cca)| BASE64.decode(cca.trim()).ok())
        .ok_or_else(|| Cause::Malformed.because("the authorization holds no CCA"))?;
    let (mut cca, shipment) = gateway.cargo.answer_request(cca.into()).await?;
    cca.count_try().await?;
    let shipment = cca.resume(shipment, gateway.policy().cargo_size).await?;
    Ok((cca, shipment))
}

/// Sends the cargo that answers one CCA, and records the courier's acknowledgements.
struct CargoSender {
    call: Arc<ServerCall>,
    cca: Cca,
    shipment: Shipment,
    /// The courier's acknowledgements. Absent once it has ended its side of the call.
    acks: Option<IncomingMessages>,
    /// What is in each cargo that has been sent and not acknowledged, by the id of its delivery.
    unacknowledged: HashMap<String, Manifest>,
}

impl CargoSender {
    /// Sends all the cargo, and marks the CCA as used if all is acknowledged. This needs a task of
    /// its own, because the response is dropped the moment that a call is cancelled, and the
    /// acknowledgements that came just before that must still be recorded.
    async fn run(mut self, deliveries: Deliveries) {
        let outcome = match self.send_all(&deliveries).await {
            Ok(true) => self.cca.mark_answered().await.map_err(|denial| self.call.refuse(denial)),
            unfinished => {
                self.note_refused_cargo();
                drop(self.cca);
                unfinished.map(drop)
            }
        };
        if let Err(status) = outcome {
            deliveries.send(Err(status)).await.ok();
        }
    }

    /// Returns whether the courier has acknowledged all that there was. A call that is cancelled
    /// looks just like one that has ended, so nothing less counts as a whole answer.
    async fn send_all(&mut self, deliveries: &Deliveries) -> Result<bool, GrpcStatus> {
        // Each cargo is packed only when the connection has room for it.
        while let Some(permit) = self.wait_for_room(deliveries).await? {
            let next = self.shipment.next_cargo(usize::MAX).await;
            let Some(Cargo { bytes, manifest }) =
                next.map_err(|denial| self.call.refuse(denial))?
            else {
                return self.wait_for_acks().await;
            };
            // Such a cargo makes the app fail the call, and drop what it has not yet stored.
            if bytes.len() > COURIER_APP_MAX_SIZE {
                self.wait_for_acks().await?;
            }
            let delivery = CargoDelivery::new(bytes);
            self.unacknowledged.insert(delivery.id.clone(), manifest);
            permit.send(Ok(delivery));
        }
        self.wait_for_acks().await.map(|_| false)
    }

    /// Waits until the response has room for a cargo, and takes acknowledgements meanwhile. Returns
    /// `None` if the courier has gone.
    async fn wait_for_room<'a>(
        &mut self,
        deliveries: &'a Deliveries,
    ) -> Result<Option<mpsc::Permit<'a, Result<CargoDelivery, GrpcStatus>>>, GrpcStatus> {
        loop {
            let room = self.call.idle_timer.wait(IDLE_TIMEOUT, deliveries.reserve());
            let ack = tokio::select! {
                biased;
                Some(ack) = async { Some(self.acks.as_mut()?.next().await) } => ack?,
                room = room => {
                    let stalled = || GrpcStatus::new(code::DEADLINE_EXCEEDED, "nothing was taken");
                    return room.map(Result::ok).ok_or_else(stalled);
                }
            };
            self.take_ack(ack).await?;
        }
    }

    /// Waits a short while for the missing acknowledgements. Returns whether every cargo so far has
    /// been acknowledged.
    async fn wait_for_acks(&mut self) -> Result<bool, GrpcStatus> {
        while let Some(acks) = self.acks.as_mut().filter(|_| !self.unacknowledged.is_empty())
            && let Some(ack) = self.call.idle_timer.wait(SHORT_IDLE_TIMEOUT, acks.next()).await
        {
            self.take_ack(ack?).await?;
        }
        Ok(self.unacknowledged.is_empty())
    }

    /// Records an acknowledgement. `None` is the end of the courier's side of the call.
    async fn take_ack(&mut self, ack: Option<CargoDeliveryAck>) -> Result<(), GrpcStatus> {
        let Some(CargoDeliveryAck { id }) = ack else {
            self.acks = None;
            return Ok(());
        };
        let Some(manifest) = self.unacknowledged.remove(&id) else { return Ok(()) };
        let (shipped, progress) = tokio::join!(
            self.shipment.note_handed_over(&manifest),
            self.cca.note_progress(&manifest)
        );
        shipped.and(progress).map_err(|denial| self.call.refuse(denial))
    }

    /// Tells the gateway of unacknowledged cargoes that are too large for the courier app, so that
    /// the status can warn of them.
    fn note_refused_cargo(&self) {
        let is_too_large =
            |manifest: &&Manifest| manifest.counts.bytes > COURIER_APP_MAX_SIZE as u64;
        for manifest in self.unacknowledged.values().filter(is_too_large) {
            self.shipment.note_too_large(manifest);
        }
    }
}
