//! An Internet gateway's side of CogRPC. Anyone may call, so calls are few and must keep moving.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use futures_util::stream;
use hyper::header;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::cogrpc::{Ack, CARGO_SIZE, DIALECTS, Delivery, MAX_ACK_SIZE, MAX_DELIVERY_SIZE};
use super::collection::Collection;
use super::grpc::{self, Messages, Status, code};
use crate::gateway::{Action, Cause, Cca, Denial, Gateway, Shipment};
use crate::memory::{Slot, Slots};
use crate::net::http::{self, ConnectionInfo, Protocol};
use crate::net::{BufferCost, ConnectionLimiter, IdleTimer, Stream, Use, host_of};

const MAX_CONNECTIONS: usize = 64;
/// Each may hold two cargoes.
const MAX_CALLS: usize = 8;
const MAX_CALLS_BY_ONE: usize = 2;
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
/// For the last acknowledgements, or for more cargo from a courier whom we owe one.
pub(super) const SHORT_PATIENCE: Duration = Duration::from_secs(10);
const MAX_SILENCE: Duration = Duration::from_secs(120);

pub struct Server {
    gateway: Arc<Gateway>,
    limiter: ConnectionLimiter,
    calls: Arc<Slots<IpAddr>>,
}

impl Server {
    pub fn new(gateway: Arc<Gateway>) -> Arc<Self> {
        let (limiter, calls) = (
            ConnectionLimiter::new(MAX_CONNECTIONS, true),
            Slots::new(MAX_CALLS, MAX_CALLS_BY_ONE),
        );
        Arc::new(Self { gateway, limiter, calls })
    }

    async fn answer(
        &self,
        request: http::Request,
        source: IpAddr,
        idle_timer: IdleTimer,
    ) -> hyper::Response<grpc::Body> {
        let Some(slot) = self.calls.try_take(host_of(source)) else {
            return Status::new(code::UNAVAILABLE, "too many calls are in progress")
                .into_response();
        };
        let call =
            Arc::new(Call { gateway: self.gateway.clone(), source, idle_timer, _slot: slot });
        let path = request.uri().path();
        if DIALECTS.iter().any(|dialect| dialect.deliver == path) {
            call.take_cargo(Messages::new(request.into_body(), MAX_DELIVERY_SIZE))
        } else if DIALECTS.iter().any(|dialect| dialect.collect == path) {
            call.give_cargo(request).await.unwrap_or_else(Status::into_response)
        } else {
            Status::new(code::UNIMPLEMENTED, "there is no such method").into_response()
        }
    }
}

impl Protocol for Server {
    const USE: Use = Use::Cogrpc;

    fn limiter(&self) -> &ConnectionLimiter {
        &self.limiter
    }

    async fn serve_connection(
        self: Arc<Self>,
        stream: Box<dyn Stream>,
        info: Arc<ConnectionInfo>,
        stopping: CancellationToken,
    ) -> hyper::Result<()> {
        if info.is_over_limit {
            return Ok(());
        }
        // HTTP/2's own windows bound what a connection holds.
        info.meter().switch_to(BufferCost::UNMETERED);
        let ((idle_timer, stream), source) = (IdleTimer::watch(stream), info.peer.ip());
        let service = service_fn(|request| {
            let (server, idle_timer) = (self.clone(), idle_timer.clone());
            async move { Ok::<_, Infallible>(server.answer(request, source, idle_timer).await) }
        });
        let mut http = http2::Builder::new(TokioExecutor::new());
        http.max_concurrent_streams(8).max_header_list_size(32 << 10);
        tokio::select! {
            ended = http.serve_connection(TokioIo::new(stream), service) => ended,
            () = idle_timer.until_idle(MAX_SILENCE) => Ok(()),
            // What has not been acknowledged comes again.
            () = stopping.cancelled() => Ok(()),
        }
    }
}

pub(super) struct Call {
    gateway: Arc<Gateway>,
    source: IpAddr,
    pub idle_timer: IdleTimer,
    _slot: Slot<IpAddr>,
}

impl Call {
    pub fn refuse(&self, denial: Denial) -> Status {
        let code = match denial.cause {
            Cause::Malformed | Cause::Invalid => code::UNAUTHENTICATED,
            Cause::Forbidden => code::PERMISSION_DENIED,
            Cause::Full | Cause::TooFast | Cause::Unavailable | Cause::Failed => code::UNAVAILABLE,
        };
        self.gateway.note_refusal(Action::CourierCall, self.source, code, &denial.reason);
        // The courier app drops a used CCA only if this code comes with no message at all.
        Status::new(code, if code == code::PERMISSION_DENIED { "" } else { &denial.reason })
    }

    /// A cargo that has to wait does not hold up those behind it, which may be other homes'.
    async fn next_ack(
        &self,
        deliveries: &mut Messages,
        postponed: &mut Option<Denial>,
    ) -> Result<Option<Ack>, Status> {
        loop {
            let patience = if postponed.is_some() { SHORT_PATIENCE } else { PATIENCE };
            let delivery = self.idle_timer.wait(patience, deliveries.next()).await.transpose()?;
            let Some(Delivery { id, cargo }) = delivery.flatten() else {
                return postponed.take().map_or(Ok(None), |denial| Err(self.refuse(denial)));
            };
            match self.gateway.take_cargo(cargo).await {
                (_, None) => return Ok(Some(Ack { id })),
                (_, denial) => *postponed = denial,
            }
        }
    }

    async fn authenticate(&self, token: Option<&str>) -> Result<(Cca, Shipment), Denial> {
        let is_ours =
            |scheme: &str| DIALECTS.iter().any(|known| known.scheme.eq_ignore_ascii_case(scheme));
        let cca = (token.and_then(|token| token.split_once(' ')))
            .filter(|(scheme, _)| is_ours(scheme))
            .and_then(|(_, cca)| BASE64.decode(cca.trim()).ok())
            .ok_or_else(|| Cause::Malformed.because("the authorization holds no CCA"))?;
        let (cca, shipment) = self.gateway.answer_request(cca.into()).await?;
        cca.count_try().await?;
        let shipment = cca.resume(shipment, CARGO_SIZE).await?;
        Ok((cca, shipment))
    }

    fn take_cargo(self: Arc<Self>, deliveries: Messages) -> hyper::Response<grpc::Body> {
        let start = (self, deliveries, None);
        grpc::respond(stream::try_unfold(
            start,
            |(call, mut deliveries, mut postponed)| async move {
                let ack = call.next_ack(&mut deliveries, &mut postponed).await?;
                Ok(ack.map(|ack| (ack, (call, deliveries, postponed))))
            },
        ))
    }

    async fn give_cargo(
        self: Arc<Self>,
        request: http::Request,
    ) -> Result<hyper::Response<grpc::Body>, Status> {
        let (head, body) = request.into_parts();
        let token = head.headers.get(header::AUTHORIZATION).and_then(|token| token.to_str().ok());
        let (cca, shipment) =
            self.authenticate(token).await.map_err(|denial| self.refuse(denial))?;
        let acks = Messages::new(body, MAX_ACK_SIZE);
        let collection = Collection::new(self.clone(), cca, shipment, acks);
        let (deliveries, mut response) = mpsc::channel(1);
        tokio::spawn(collection.run(deliveries));
        Ok(grpc::respond(stream::poll_fn(move |context| {
            // The call keeps its slot for as long as the response may hold a cargo.
            let _call = &self;
            response.poll_recv(context)
        })))
    }
}
