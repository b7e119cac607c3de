//! A private gateway's exchange with a courier: collect, pause, deliver.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use futures_util::stream;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper::header;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::cogrpc::{Ack, DIALECTS, Delivery, Dialect, MAX_DELIVERY_SIZE};
use super::grpc::{self, Messages, Outgoing, Status, code};
use super::{Progress, SyncError, let_apps_answer};
use crate::config::{Authority, COURIER_PORT};
use crate::gateway::{Gateway, Shipment};
use crate::memory::leased;
use crate::net::{Dialer, NetError, Pulse, Trust, Use, default_route, harmless, is_private};

const PATIENCE: Duration = Duration::from_secs(30);
/// A courier may wait for ever for an acknowledgement that we have withheld.
const PATIENCE_WHEN_OWING: Duration = Duration::from_secs(5);

/// How much a courier may send ahead of what we have read. It is enough to fill a Wi-Fi link.
const WINDOW: u32 = 256 << 10;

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
        courier.deliver(gateway, shipment, progress).await?;
    }
    collected
}

struct Courier {
    sender: SendRequest<grpc::Body>,
    address: Authority,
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
        let mut http = Builder::new(TokioExecutor::new());
        http.initial_stream_window_size(WINDOW).initial_connection_window_size(WINDOW);
        let handshake = http.handshake(TokioIo::new(stream));
        let (sender, driver) = handshake.await.map_err(|error| NetError::caused_by(&error))?;
        Ok(Self {
            sender,
            address: address.clone(),
            pulse,
            _driver: AbortOnDropHandle::new(tokio::spawn(driver)),
        })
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
            let _memory = gateway.memory().for_message(MAX_DELIVERY_SIZE).await;
            let Delivery { id, cargo } = match self.pulse.wait(patience, deliveries.next()).await {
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
        gateway: &Gateway,
        mut shipment: Shipment,
        progress: &Progress,
    ) -> Result<(), SyncError> {
        let mut call: Option<(mpsc::Sender<Delivery>, Messages)> = None;
        loop {
            let mut memory = gateway.memory().for_message(MAX_DELIVERY_SIZE).await;
            let Some((cargo, tally)) = shipment.next_cargo(usize::MAX).await? else { break };
            memory.shrink_to(cargo.len());
            let delivery = Delivery::new(leased(cargo.into(), memory));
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
            let ack = self.pulse.wait(PATIENCE, acks.next()).await.transpose()?.flatten();
            if ack != Some(Ack { id }) {
                return Err(SyncError(
                    "the courier did not acknowledge a cargo; it may be full".into(),
                ));
            }
            progress.send_modify(|summary| summary.sent += tally);
        }
        if let Some((deliveries, mut acks)) = call {
            drop(deliveries);
            self.pulse.wait(PATIENCE_WHEN_OWING, acks.next::<Ack>()).await;
        }
        Ok(())
    }

    /// Starts a call, in whichever dialect the courier has. `method` gives its path and its token.
    async fn open<Out: Outgoing + Clone>(
        &mut self,
        method: impl Fn(Dialect) -> (&'static str, Option<String>),
        first: Option<Out>,
    ) -> Result<(mpsc::Sender<Out>, Messages), Status> {
        let mut opened = Err(silent());
        for dialect in DIALECTS {
            let ((path, token), (sender, outgoing)) = (method(dialect), mpsc::channel(1));
            if let Some(first) = first.clone() {
                sender.try_send(first).ok();
            }
            opened = self.call(path, token, outgoing).await.map(|incoming| (sender, incoming));
            if !opened.as_ref().is_err_and(|status| status.code == code::UNIMPLEMENTED) {
                break;
            }
        }
        opened
    }

    async fn call(
        &mut self,
        path: &str,
        token: Option<String>,
        mut outgoing: mpsc::Receiver<impl Outgoing>,
    ) -> Result<Messages, Status> {
        let request = hyper::Request::post(format!("https://{}{path}", self.address))
            .header(header::CONTENT_TYPE, grpc::MEDIA_TYPE)
            .header(header::TE, "trailers");
        let request = token
            .into_iter()
            .fold(request, |request, token| request.header(header::AUTHORIZATION, token));
        let body = grpc::request_body(stream::poll_fn(move |context| outgoing.poll_recv(context)));
        let request = request.body(body).map_err(|fault| Status::new(code::INTERNAL, fault))?;
        let response = self
            .pulse
            .wait(PATIENCE, self.sender.send_request(request))
            .await
            .ok_or_else(silent)?;
        let response = response
            .map_err(|error| Status::new(code::UNAVAILABLE, NetError::caused_by(&error)))?;
        Messages::of_response(response, MAX_DELIVERY_SIZE)
    }
}

fn silent() -> Status {
    Status::new(code::DEADLINE_EXCEEDED, "it stopped answering")
}

impl From<Status> for SyncError {
    fn from(status: Status) -> Self {
        let (code, reason) = (status.name(), harmless(&status.message, 200));
        Self(format!("the exchange with the courier failed: {reason} ({code})"))
    }
}
