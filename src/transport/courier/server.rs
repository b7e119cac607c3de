//! The CogRPC server of an Internet gateway or a carrier, which accepts connections and sends each call
//! to its method. Anyone may call, so few calls are allowed at once, and each must keep moving.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::cogrpc::{CARRIER_HEADER, DIALECTS, Request};
use super::grpc::{self, GrpcStatus, code};
use super::server_call::ServerCall;
use super::{collection, delivery};
use crate::gateway::Gateway;
use crate::memory::Slots;
use crate::net::http::{self, ConnectionInfo, Protocol};
use crate::net::{BufferCost, ConnectionLimiter, IdleTimer, Stream, Use, host_of};

const MAX_CONNECTIONS: usize = 64;
/// How many calls may be in progress at once. Each may hold two cargoes in memory.
const MAX_CALLS: usize = 8;
const MAX_CALLS_PER_HOST: usize = 2;
/// A connection on which nothing moves for this long is closed.
const MAX_SILENCE: Duration = Duration::from_secs(120);
/// A carrier closes a connection of this age, as the courier app does. A caller that keeps one barely
/// moving could otherwise hold all of its memory for cargo.
const MAX_AGE_AT_CARRIER: Duration = Duration::from_secs(15 * 60);

pub struct CogrpcServer {
    gateway: Arc<Gateway>,
    limiter: ConnectionLimiter,
    /// Limits the calls in progress, in all and for each host.
    calls: Arc<Slots<IpAddr>>,
}

impl CogrpcServer {
    pub fn new(gateway: Arc<Gateway>) -> Arc<Self> {
        // A carrier serves its street, and not the Internet.
        let (limiter, calls) = (
            ConnectionLimiter::new(MAX_CONNECTIONS, !gateway.carrier.is_on()),
            Slots::new(MAX_CALLS, MAX_CALLS_PER_HOST),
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
            return GrpcStatus::new(code::UNAVAILABLE, "too many calls are in progress")
                .into_response();
        };
        let call = Arc::new(ServerCall::new(self.gateway.clone(), source, idle_timer, slot));
        let path = request.uri().path();
        let takes = |kind: &Request| kind.methods().iter().any(|method| method.path == path);
        let mut response = if DIALECTS.iter().any(|dialect| dialect.deliver == path) {
            delivery::answer(call, request)
        } else if let Some(kind) = Request::ALL.into_iter().find(takes) {
            collection::answer(call, kind, request).await.unwrap_or_else(GrpcStatus::into_response)
        } else {
            GrpcStatus::new(code::UNIMPLEMENTED, "there is no such method").into_response()
        };
        if self.gateway.carrier.is_on() {
            response.headers_mut().insert(CARRIER_HEADER, 1.into());
        }
        response
    }
}

impl Protocol for CogrpcServer {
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
            () = sleep(MAX_AGE_AT_CARRIER), if self.gateway.carrier.is_on() => Ok(()),
            // Stopping loses nothing, since cargo that has not been acknowledged is sent again.
            () = stopping.cancelled() => Ok(()),
        }
    }
}
