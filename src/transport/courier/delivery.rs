//! Answering one `DeliverCargo` call, in which a courier hands us cargo.

use std::sync::Arc;

use futures_util::stream;

use super::cogrpc::{CargoDelivery, CargoDeliveryAck, MAX_DELIVERY_SIZE};
use super::grpc::{self, GrpcStatus, IncomingMessages};
use super::server_call::{IDLE_TIMEOUT, SHORT_IDLE_TIMEOUT, ServerCall};
use crate::gateway::Denial;
use crate::net::http;

/// Returns a response that takes the courier's cargoes as it is read, and acknowledges them.
pub(super) fn answer(call: Arc<ServerCall>, request: http::Request) -> hyper::Response<grpc::Body> {
    let deliveries = IncomingMessages::new(request.into_body(), MAX_DELIVERY_SIZE);
    let receiver = CargoReceiver { call, deliveries, postponed: None };
    grpc::respond(stream::try_unfold(receiver, |mut receiver| async move {
        Ok(receiver.next_ack().await?.map(|ack| (ack, receiver)))
    }))
}

struct CargoReceiver {
    call: Arc<ServerCall>,
    deliveries: IncomingMessages,
    /// Why the last cargo that went unacknowledged could not be stored. The call ends with this.
    postponed: Option<Denial>,
}

impl CargoReceiver {
    /// Takes cargoes until one can be acknowledged. One that cannot be stored now does not hold up
    /// those behind it, which may be from other homes.
    async fn next_ack(&mut self) -> Result<Option<CargoDeliveryAck>, GrpcStatus> {
        let Self { call, deliveries, postponed } = self;
        loop {
            let idle_timeout = if postponed.is_some() { SHORT_IDLE_TIMEOUT } else { IDLE_TIMEOUT };
            let delivery =
                call.idle_timer.wait(idle_timeout, deliveries.next()).await.transpose()?;
            let Some(CargoDelivery { id, cargo }) = delivery.flatten() else {
                return postponed.take().map_or(Ok(None), |denial| Err(call.refuse(denial)));
            };
            match call.gateway.cargo.take_cargo(cargo).await {
                (_, None) => return Ok(Some(CargoDeliveryAck { id })),
                (_, denial) => *postponed = denial,
            }
        }
    }
}
