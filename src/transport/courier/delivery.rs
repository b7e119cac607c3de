//! Answering one `DeliverCargo` call, in which a courier hands us cargo, or a home hands a carrier its own.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream;
use tokio::time::timeout;

use super::cogrpc::{CargoDelivery, CargoDeliveryAck, MAX_DELIVERY_SIZE};
use super::grpc::{self, GrpcStatus, IncomingMessages, code};
use super::intake::Intake;
use super::server_call::{IDLE_TIMEOUT, SHORT_IDLE_TIMEOUT, ServerCall};
use crate::gateway::{CarriedFrom, Denial};
use crate::net::http;

/// The bytes a second that a carrier expects of a caller, whose cargo holds memory that others wait for.
const MIN_RATE: u32 = 32 << 10;

/// Returns a response that takes the courier's cargoes as it is read, and acknowledges them.
pub(super) fn answer(call: Arc<ServerCall>, request: http::Request) -> hyper::Response<grpc::Body> {
    let deliveries = IncomingMessages::new(request.into_body(), MAX_DELIVERY_SIZE);
    let is_carrier = call.gateway.carrier.is_on();
    let intake = if is_carrier { Intake::new_visit(CarriedFrom::Caller) } else { Intake::Cargo };
    let receiver = CargoReceiver { call, intake, deliveries, postponed: None };
    grpc::respond(stream::try_unfold(receiver, |mut receiver| async move {
        Ok(receiver.next_ack().await?.map(|ack| (ack, receiver)))
    }))
}

struct CargoReceiver {
    call: Arc<ServerCall>,
    intake: Intake,
    deliveries: IncomingMessages,
    /// Why the last cargo that went unacknowledged could not be stored. The call ends with this.
    postponed: Option<Denial>,
}

impl CargoReceiver {
    /// Takes cargoes until one can be acknowledged. One that cannot be stored now does not hold up
    /// those behind it, which may be from other homes.
    async fn next_ack(&mut self) -> Result<Option<CargoDeliveryAck>, GrpcStatus> {
        let Self { call, intake, deliveries, postponed } = self;
        loop {
            let idle_timeout = if postponed.is_some() { SHORT_IDLE_TIMEOUT } else { IDLE_TIMEOUT };
            let size =
                call.idle_timer.wait(idle_timeout, deliveries.next_size()).await.transpose()?;
            let _memory;
            let delivery = match (size.flatten(), *intake) {
                (None, _) => None,
                (Some(size), Intake::Carried { .. }) => {
                    _memory = intake.reserve(&call.gateway, size).await;
                    let time_limit = IDLE_TIMEOUT + Duration::from_secs(size as u64) / MIN_RATE;
                    let next = call.idle_timer.wait(idle_timeout, deliveries.next());
                    let slow =
                        |_| GrpcStatus::new(code::DEADLINE_EXCEEDED, "the cargo came too slowly");
                    timeout(time_limit, next).await.map_err(slow)?.transpose()?
                }
                // An Internet gateway's memory for this is bounded by the limit on calls.
                _ => call.idle_timer.wait(idle_timeout, deliveries.next()).await.transpose()?,
            };
            let Some(CargoDelivery { id, cargo }) = delivery.flatten() else {
                return postponed.take().map_or(Ok(None), |denial| Err(call.refuse(denial)));
            };
            match intake.take(&call.gateway, cargo).await.denial {
                None => return Ok(Some(CargoDeliveryAck { id })),
                // All of one visit takes the same share, and its home is waiting to hear.
                Some(denial) if call.gateway.carrier.is_on() => return Err(call.refuse(denial)),
                denial => *postponed = denial,
            }
        }
    }
}
