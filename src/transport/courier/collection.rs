//! Answering one `CollectCargo` call, in which one home's cargo is fetched, or one `Pair` call.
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

use super::answer::{Answer, Receipt};
use super::cogrpc::{COURIER_APP_MAX_SIZE, CargoDelivery, CargoDeliveryAck, MAX_ACK_SIZE, Request};
use super::grpc::{self, GrpcStatus, IncomingMessages, code};
use super::server_call::{IDLE_TIMEOUT, SHORT_IDLE_TIMEOUT, ServerCall};
use crate::gateway::{Cause, Denial};
use crate::net::{host_of, http};

/// The way into the call's response. An error ends the call.
type Deliveries = mpsc::Sender<Result<CargoDelivery, GrpcStatus>>;

/// Checks the call's request, and returns a response that streams the cargo for its home.
pub(super) async fn answer(
    call: Arc<ServerCall>,
    kind: Request,
    request: http::Request,
) -> Result<hyper::Response<grpc::Body>, GrpcStatus> {
    let (head, body) = request.into_parts();
    let token = head.headers.get(header::AUTHORIZATION).and_then(|token| token.to_str().ok());
    let answer = authenticate(&call, kind, token).await.map_err(|denial| call.refuse(denial))?;
    let acks = Some(IncomingMessages::new(body, MAX_ACK_SIZE));
    let sender = CargoSender { call: call.clone(), answer, acks, unacknowledged: HashMap::new() };
    let (deliveries, mut response) = mpsc::channel(1);
    tokio::spawn(sender.run(deliveries));
    Ok(grpc::respond(stream::poll_fn(move |context| {
        // The call keeps its slot for as long as the response may hold a cargo.
        let _call = &call;
        response.poll_recv(context)
    })))
}

/// Takes the request from an `Authorization` header, and returns what is left to send for it.
async fn authenticate(
    call: &ServerCall,
    kind: Request,
    token: Option<&str>,
) -> Result<Answer, Denial> {
    let is_ours =
        |scheme: &str| kind.methods().iter().any(|known| known.scheme.eq_ignore_ascii_case(scheme));
    let request = (token.and_then(|token| token.split_once(' ')))
        .filter(|(scheme, _)| is_ours(scheme))
        .and_then(|(_, request)| BASE64.decode(request.trim()).ok())
        .ok_or_else(|| Cause::Malformed.because("the authorization holds no CCA"))?;
    Answer::to(&call.gateway, kind, request.into(), host_of(call.source)).await
}

/// Sends the cargo that answers one request, and records the courier's acknowledgements.
struct CargoSender {
    call: Arc<ServerCall>,
    answer: Answer,
    /// The courier's acknowledgements. Absent once it has ended its side of the call.
    acks: Option<IncomingMessages>,
    /// What is in each cargo that has been sent and not acknowledged, by the id of its delivery.
    unacknowledged: HashMap<String, Receipt>,
}

impl CargoSender {
    /// Sends all the cargo, and marks the CCA as used if all is acknowledged. This needs a task of
    /// its own, because the response is dropped the moment that a call is cancelled, and the
    /// acknowledgements that came just before that must still be recorded.
    async fn run(mut self, deliveries: Deliveries) {
        let outcome = match self.send_all(&deliveries).await {
            Ok(true) => {
                let finished = self.answer.finish(&self.call.gateway).await;
                finished.map_err(|denial| self.call.refuse(denial))
            }
            unfinished => {
                self.unacknowledged.values().for_each(|it| self.answer.note_unacknowledged(it));
                drop(self.answer);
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
            let next = self.answer.next(&self.call.gateway).await;
            let Some((bytes, receipt)) = next.map_err(|denial| self.call.refuse(denial))? else {
                return self.wait_for_acks().await;
            };
            // Such a cargo makes the app fail the call, and drop what it has not yet stored.
            if bytes.len() > COURIER_APP_MAX_SIZE {
                self.wait_for_acks().await?;
            }
            let delivery = CargoDelivery::new(bytes);
            self.unacknowledged.insert(delivery.id.clone(), receipt);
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
        let Some(receipt) = self.unacknowledged.remove(&id) else { return Ok(()) };
        let noted = self.answer.note_acknowledged(&self.call.gateway, receipt).await;
        noted.map_err(|denial| self.call.refuse(denial))
    }
}
