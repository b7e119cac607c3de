//! A private gateway's exchange with a courier: collect, pause, deliver.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, stream};
use hyper::Uri;
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper::http::uri::PathAndQuery;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tonic::client::{Grpc, GrpcService};
use tonic::{Code, Request, Status, Streaming};

use super::cogrpc::{Ack, Codec, DIALECTS, Delivery, Dialect, MAX_DELIVERY_SIZE};
use super::{Progress, SyncError, let_apps_answer};
use crate::config::{Authority, COURIER_PORT};
use crate::gateway::{Gateway, Shipment};
use crate::net::{Dialer, NetError, Pulse, Trust, Use, default_route, harmless, is_private};

const PATIENCE: Duration = Duration::from_secs(30);
/// A courier may wait for ever for an acknowledgement that we have withheld.
const PATIENCE_WHEN_OWING: Duration = Duration::from_secs(5);

/// A phone that is a courier is also the router of its own Wi-Fi network.
pub fn find_courier(configured: Option<Authority>) -> Result<Authority, SyncError> {
    let router =
        || default_route().map(|ip| Authority { host: ip.to_string(), port: COURIER_PORT });
    configured.or_else(router).ok_or_else(|| {
        SyncError(
            "there is no default route; join the courier's network, or give its address".into(),
        )
    })
}

/// A courier that is not on a private network is held to `public`.
pub async fn sync_with_courier(
    gateway: &Arc<Gateway>,
    address: &Authority,
    public: Trust<'_>,
    progress: &Progress,
) -> Result<(), SyncError> {
    gateway.shipments().await?;
    let mut courier = Courier::connect(address, public).await?;
    // Whatever becomes of the collection, what is waiting should still leave.
    let mut collected = Ok(());
    for (_, cca) in gateway.request_cargo().await? {
        collected = collected.and(courier.collect(gateway, &cca, progress).await);
    }
    let_apps_answer(progress).await;
    // Only now, since what came in may have brought a new certificate.
    for shipment in gateway.shipments().await? {
        courier.deliver(shipment, progress).await?;
    }
    collected
}

struct Courier {
    grpc: Grpc<Connection>,
    pulse: Pulse,
    _driver: AbortOnDropHandle<hyper::Result<()>>,
}

impl Courier {
    async fn connect(address: &Authority, public: Trust<'_>) -> Result<Self, SyncError> {
        let found = tokio::net::lookup_host((address.host.as_str(), address.port)).await;
        let found = found.map_err(|error| NetError::new(error).about(address))?;
        let addresses: Vec<_> = found.map(|found| found.ip()).collect();
        // No authority vouches for a phone (RS-000), and cargo does not rely on TLS.
        let trust = if addresses.iter().copied().all(is_private) { Trust::Any } else { public };
        let dialer = Dialer::new(Some(trust), Use::Http2, None)?;
        let (pulse, stream) = Pulse::of(dialer.open_at(address, &addresses).await?);
        let handshake = Builder::new(TokioExecutor::new()).handshake(TokioIo::new(stream));
        let (sender, driver) = handshake.await.map_err(|error| NetError::caused_by(&error))?;
        let origin: Uri = format!("https://{address}").parse().map_err(NetError::new)?;
        let grpc = Grpc::with_origin(Connection(sender), origin)
            .max_decoding_message_size(MAX_DELIVERY_SIZE);
        Ok(Self { grpc, pulse, _driver: AbortOnDropHandle::new(tokio::spawn(driver)) })
    }

    async fn collect(
        &mut self,
        gateway: &Arc<Gateway>,
        cca: &[u8],
        progress: &Progress,
    ) -> Result<(), SyncError> {
        let token = |dialect: Dialect| format!("{} {}", dialect.scheme, BASE64.encode(cca));
        let (acks, mut deliveries) =
            self.open(|dialect| (dialect.collect, Some(token(dialect))), None).await?;
        progress.send_modify(|summary| summary.sent.requests += 1);
        let mut verdict = Ok(());
        loop {
            let patience = if verdict.is_ok() { PATIENCE } else { PATIENCE_WHEN_OWING };
            let Delivery { id, cargo } = match self.pulse.wait(patience, deliveries.message()).await
            {
                Some(Ok(Some(delivery))) => delivery,
                Some(Ok(None)) => return verdict,
                Some(Err(status)) => return verdict.and(Err(status.into())),
                None => return verdict.and(Err(silent().into())),
            };
            let (tally, denial) = gateway.take_cargo(cargo).await;
            progress.send_modify(|summary| summary.received += tally);
            match denial {
                Some(denial) => verdict = Err(SyncError::postponed(&denial)),
                // It fails if the courier has not waited for it.
                None => _ = self.pulse.wait(PATIENCE, acks.send(Ack { id })).await,
            }
        }
    }

    /// Each cargo is packed only when the one before it has been acknowledged.
    async fn deliver(
        &mut self,
        mut shipment: Shipment,
        progress: &Progress,
    ) -> Result<(), SyncError> {
        let mut call: Option<(mpsc::Sender<Delivery>, Streaming<Ack>)> = None;
        while let Some((cargo, tally)) = shipment.next_cargo(usize::MAX).await? {
            let delivery = Delivery::new(cargo);
            let id = delivery.id.clone();
            let (_, acks) = match &mut call {
                Some(open) => {
                    self.pulse.wait(PATIENCE, open.0.send(delivery)).await;
                    open
                }
                // A server need not open its side before it has something to acknowledge.
                None => {
                    call.insert(self.open(|dialect| (dialect.deliver, None), Some(delivery)).await?)
                }
            };
            let ack = self.pulse.wait(PATIENCE, acks.message()).await.transpose()?.flatten();
            if ack != Some(Ack { id }) {
                return Err(SyncError(
                    "the courier did not acknowledge a cargo; it may be full".into(),
                ));
            }
            progress.send_modify(|summary| summary.sent += tally);
        }
        if let Some((deliveries, mut acks)) = call {
            drop(deliveries);
            self.pulse.wait(PATIENCE_WHEN_OWING, acks.message()).await;
        }
        Ok(())
    }

    /// Starts a call, in whichever dialect the courier has. `method` gives its path and its token.
    async fn open<Out, In>(
        &mut self,
        method: impl Fn(Dialect) -> (&'static str, Option<String>),
        first: Option<Out>,
    ) -> Result<(mpsc::Sender<Out>, Streaming<In>), Status>
    where
        Out: prost::Message + Clone + 'static,
        In: prost::Message + Default + 'static,
    {
        let mut opened = Err(silent());
        for dialect in DIALECTS {
            let ((path, token), (sender, outgoing)) = (method(dialect), mpsc::channel(1));
            if let Some(first) = first.clone() {
                sender.try_send(first).ok();
            }
            opened = self.call(path, token, outgoing).await.map(|incoming| (sender, incoming));
            if !opened.as_ref().is_err_and(|status| status.code() == Code::Unimplemented) {
                break;
            }
        }
        opened
    }

    async fn call<Out, In>(
        &mut self,
        path: &'static str,
        token: Option<String>,
        mut outgoing: mpsc::Receiver<Out>,
    ) -> Result<Streaming<In>, Status>
    where
        Out: prost::Message + 'static,
        In: prost::Message + Default + 'static,
    {
        let mut request = Request::new(stream::poll_fn(move |cx| outgoing.poll_recv(cx)));
        if let Some(token) = token.and_then(|token| token.parse().ok()) {
            request.metadata_mut().insert("authorization", token);
        }
        let call = self.grpc.streaming(request, PathAndQuery::from_static(path), Codec::new());
        Ok(self.pulse.wait(PATIENCE, call).await.ok_or_else(silent)??.into_inner())
    }
}

fn silent() -> Status {
    Status::deadline_exceeded("it stopped answering")
}

impl From<Status> for SyncError {
    fn from(status: Status) -> Self {
        let (code, reason) = (status.code(), harmless(status.message(), 200));
        Self(format!("the exchange with the courier failed: {reason} ({code:?})"))
    }
}

struct Connection(SendRequest<tonic::body::Body>);

impl GrpcService<tonic::body::Body> for Connection {
    type ResponseBody = Incoming;
    type Error = hyper::Error;
    type Future = BoxFuture<'static, hyper::Result<hyper::Response<Incoming>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: hyper::Request<tonic::body::Body>) -> Self::Future {
        self.0.send_request(request).boxed()
    }
}
