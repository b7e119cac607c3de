//! A private gateway's sync with a courier over CogRPC: it collects cargo, pauses so that apps can
//! answer, and then delivers its own.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use futures_util::stream;
use hyper::client::conn::http2::SendRequest;
use hyper::header;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::cogrpc::{
    COURIER_APP_MAX_SIZE, CargoDelivery, CargoDeliveryAck, DIALECTS, Dialect, MAX_DELIVERY_SIZE,
};
use super::grpc::{self, GrpcStatus, IncomingMessages, OutgoingMessage, code};
use super::sync::{Progress, SyncError, let_apps_answer};
use crate::config::{Authority, COURIER_PORT};
use crate::gateway::{Cargo, CargoRequest, Gateway, Shipment};
use crate::memory::leased;
use crate::net::{
    Dialer, IdleTimer, NetError, Trust, Use, default_route, handshake_http2, harmless, is_private,
    look_up,
};

/// How long we wait for a courier on whose connection nothing moves.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// The same, when the courier may never send more. It may wait for ever for an acknowledgement that
/// we have withheld, and need not answer the end of our deliveries.
const SHORT_IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// How much a courier may send ahead of what we have read. It is enough to fill a Wi-Fi link.
const WINDOW: u32 = 256 << 10;

/// Returns the configured address, or else the default router's, since a phone that is a courier is
/// also the router of its own Wi-Fi network.
pub fn find_courier(configured: Option<Authority>) -> Result<Authority, SyncError> {
    let router =
        || default_route().map(|ip| Authority { host: ip.to_string(), port: COURIER_PORT });
    configured.or_else(router).ok_or_else(|| {
        SyncError(
            "there is no default route; join the courier's network, or give its address".into(),
        )
    })
}

/// Exchanges cargo with the courier at `address`. Its TLS certificate is checked against `public`,
/// unless it is on a private network.
pub async fn sync_with_courier(
    gateway: &Arc<Gateway>,
    address: &Authority,
    public: Trust<'_>,
    progress: &Progress,
) -> Result<(), SyncError> {
    // This fails before any dialling if the gateway cannot make cargo at all.
    gateway.cargo.shipments().await?;
    let mut courier = CourierClient::connect(address, public).await?;
    // Whatever becomes of the collection, what is waiting should still leave.
    let mut collected = Ok(());
    for CargoRequest { cca, .. } in gateway.cargo.request_cargo().await? {
        collected = collected.and(courier.collect(gateway, &cca, progress).await);
    }
    let_apps_answer(progress).await;
    // The shipments are made only now, since what came in may have brought a new certificate.
    for shipment in gateway.cargo.shipments().await? {
        courier.deliver(gateway, shipment.in_pieces(gateway.policy().cargo_size), progress).await?;
    }
    collected
}

/// The client for one sync. The courier app closes a connection that has been idle for 10 seconds,
/// or is 15 minutes old, so a sync may take several connections.
struct CourierClient {
    dialer: Dialer,
    address: Authority,
    ips: Vec<IpAddr>,
    connection: CourierConnection,
}

struct CourierConnection {
    sender: SendRequest<grpc::Body>,
    idle_timer: IdleTimer,
    _driver: AbortOnDropHandle<hyper::Result<()>>,
}

/// What a call asks for, in one dialect.
struct CallHead {
    path: &'static str,
    /// The value of the `Authorization` header.
    token: Option<String>,
}

/// Both directions of a call that is in progress.
struct ClientCall<Out> {
    outgoing: mpsc::Sender<Out>,
    incoming: IncomingMessages,
    idle_timer: IdleTimer,
}

impl CourierConnection {
    async fn open(dialer: &Dialer, to: &Authority, ips: &[IpAddr]) -> Result<Self, NetError> {
        let (idle_timer, stream) = IdleTimer::watch(dialer.open_at(to, ips).await?);
        let (sender, _driver) = handshake_http2(stream, WINDOW).await?;
        Ok(Self { sender, idle_timer, _driver })
    }
}

impl<Out> ClientCall<Out> {
    /// Sends a message. It reports no failure: if the courier takes nothing more, the next read
    /// says why.
    async fn send(&self, message: Out) {
        self.idle_timer.wait(IDLE_TIMEOUT, self.outgoing.send(message)).await;
    }

    async fn next<In: prost::Message + Default>(
        &mut self,
        idle_timeout: Duration,
    ) -> Result<Option<In>, GrpcStatus> {
        self.idle_timer.wait(idle_timeout, self.incoming.next()).await.ok_or_else(silent)?
    }
}

impl CourierClient {
    async fn connect(address: &Authority, public: Trust<'_>) -> Result<Self, SyncError> {
        let found = look_up(address).await.map_err(|error| error.about(address))?;
        let ips: Vec<_> = found.iter().map(|found| found.ip()).collect();
        // No authority vouches for a phone (RS-000), and cargo does not rely on TLS.
        let trust = if ips.iter().copied().all(is_private) { Trust::Any } else { public };
        let dialer = Dialer::new(Some(trust), Use::Cogrpc, None)?;
        let connection = CourierConnection::open(&dialer, address, &ips).await?;
        Ok(Self { dialer, address: address.clone(), ips, connection })
    }

    /// Takes the cargo that the courier has for a CCA. If the connection breaks after some
    /// progress, it calls again.
    async fn collect(
        &mut self,
        gateway: &Arc<Gateway>,
        cca: &[u8],
        progress: &Progress,
    ) -> Result<(), SyncError> {
        let token = |dialect: Dialect| format!("{} {}", dialect.scheme, BASE64.encode(cca));
        let method =
            |dialect: Dialect| CallHead { path: dialect.collect, token: Some(token(dialect)) };
        let mut call = self.open(method, None).await?;
        progress.send_modify(|summary| summary.sent.requests += 1);
        let (mut verdict, mut has_advanced) = (Ok(()), false);
        loop {
            let idle_timeout = if verdict.is_ok() { IDLE_TIMEOUT } else { SHORT_IDLE_TIMEOUT };
            let _memory = gateway.memory.for_message(MAX_DELIVERY_SIZE).await;
            let CargoDelivery { id, cargo } = match call.next(idle_timeout).await {
                Ok(Some(delivery)) => delivery,
                Ok(None) => return verdict,
                Err(status) if status.code == code::UNAVAILABLE && has_advanced => {
                    verdict.clone()?;
                    (call, has_advanced) = (self.open(method, None).await?, false);
                    continue;
                }
                Err(status) => return verdict.and(Err(status.into())),
            };
            let (counts, denial) = gateway.cargo.take_cargo(cargo).await;
            progress.send_modify(|summary| summary.received += counts);
            has_advanced |= counts.parcels + counts.acknowledgements > 0;
            match denial {
                Some(denial) => verdict = Err(SyncError::postponed(&denial)),
                None => call.send(CargoDeliveryAck { id }).await,
            }
        }
    }

    /// Hands a shipment over. Each cargo is packed only when the one before it has been
    /// acknowledged.
    async fn deliver(
        &mut self,
        gateway: &Gateway,
        mut shipment: Shipment,
        progress: &Progress,
    ) -> Result<(), SyncError> {
        let mut call = None;
        loop {
            let mut memory = gateway.memory.for_message(MAX_DELIVERY_SIZE).await;
            let Some(Cargo { bytes, manifest }) = shipment.next_cargo(usize::MAX).await? else {
                break;
            };
            memory.shrink_to(bytes.len());
            let delivery = CargoDelivery::new(leased(bytes.into(), memory));
            let sent_ack = Some(CargoDeliveryAck { id: delivery.id.clone() });
            let answer = self.hand_over(&mut call, delivery).await;
            if answer.is_err() && manifest.counts.bytes > COURIER_APP_MAX_SIZE as u64 {
                shipment.note_too_large(&manifest);
            }
            match answer {
                Ok(ack) if ack == sent_ack => shipment.note_handed_over(&manifest).await?,
                Err(status) if status != silent() => return Err(status.into()),
                _ => {
                    let problem = "the courier did not acknowledge a cargo; it may be full";
                    return Err(SyncError(problem.into()));
                }
            }
            progress.send_modify(|summary| summary.sent += manifest.counts);
        }
        if let Some(ClientCall { outgoing, mut incoming, idle_timer }) = call {
            drop(outgoing);
            idle_timer.wait(SHORT_IDLE_TIMEOUT, incoming.next::<CargoDeliveryAck>()).await;
        }
        Ok(())
    }

    /// Sends one cargo and returns the answer. It uses the call that is open or, if there is none
    /// or it breaks, a new one.
    async fn hand_over(
        &mut self,
        call: &mut Option<ClientCall<CargoDelivery>>,
        delivery: CargoDelivery,
    ) -> Result<Option<CargoDeliveryAck>, GrpcStatus> {
        if let Some(open) = call {
            open.send(delivery.clone()).await;
            match open.next(IDLE_TIMEOUT).await {
                Err(status) if status.code == code::UNAVAILABLE => {}
                answer => return answer,
            }
        }
        // A server need not open its side before it has something to acknowledge.
        let opened = self
            .open(|dialect| CallHead { path: dialect.deliver, token: None }, Some(delivery))
            .await?;
        call.insert(opened).next(IDLE_TIMEOUT).await
    }

    /// Starts a call, and dials again if the connection turns out to be closed.
    async fn open<Out: OutgoingMessage + Clone>(
        &mut self,
        method: impl Fn(Dialect) -> CallHead,
        first: Option<Out>,
    ) -> Result<ClientCall<Out>, GrpcStatus> {
        match self.open_in_any_dialect(&method, first.clone()).await {
            Err(status) if status.code == code::UNAVAILABLE => {
                let connection =
                    CourierConnection::open(&self.dialer, &self.address, &self.ips).await;
                self.connection =
                    connection.map_err(|error| GrpcStatus::new(status.code, error))?;
                self.open_in_any_dialect(&method, first).await
            }
            opened => opened,
        }
    }

    /// Starts a call in the first dialect that the courier implements, with `first` as its first
    /// message.
    async fn open_in_any_dialect<Out: OutgoingMessage + Clone>(
        &mut self,
        method: impl Fn(Dialect) -> CallHead,
        first: Option<Out>,
    ) -> Result<ClientCall<Out>, GrpcStatus> {
        let mut opened = Err(silent());
        for dialect in DIALECTS {
            let (sender, outgoing) = mpsc::channel(1);
            if let Some(first) = first.clone() {
                sender.try_send(first).ok();
            }
            let idle_timer = self.connection.idle_timer.clone();
            let incoming = self.call(method(dialect), outgoing).await;
            opened = incoming.map(|incoming| ClientCall { outgoing: sender, incoming, idle_timer });
            if !opened.as_ref().is_err_and(|status| status.code == code::UNIMPLEMENTED) {
                break;
            }
        }
        opened
    }

    async fn call(
        &mut self,
        CallHead { path, token }: CallHead,
        mut outgoing: mpsc::Receiver<impl OutgoingMessage>,
    ) -> Result<IncomingMessages, GrpcStatus> {
        let request =
            hyper::Request::post(format!("https://{}{path}", self.address.as_host_header()))
                .header(header::CONTENT_TYPE, grpc::MEDIA_TYPE)
                .header(header::TE, "trailers");
        let request = token
            .into_iter()
            .fold(request, |request, token| request.header(header::AUTHORIZATION, token));
        let body = grpc::request_body(stream::poll_fn(move |context| outgoing.poll_recv(context)));
        let request = request.body(body).map_err(|fault| GrpcStatus::new(code::INTERNAL, fault))?;
        let CourierConnection { sender, idle_timer, .. } = &mut self.connection;
        let response =
            idle_timer.wait(IDLE_TIMEOUT, sender.send_request(request)).await.ok_or_else(silent)?;
        let response = response
            .map_err(|error| GrpcStatus::new(code::UNAVAILABLE, NetError::caused_by(&error)))?;
        IncomingMessages::of_response(response, MAX_DELIVERY_SIZE)
    }
}

fn silent() -> GrpcStatus {
    GrpcStatus::new(code::DEADLINE_EXCEEDED, "it stopped answering")
}

impl From<GrpcStatus> for SyncError {
    fn from(status: GrpcStatus) -> Self {
        let (code, reason) = (status.name(), harmless(&status.message, 200));
        Self(format!("the exchange with the courier failed: {reason} ({code})"))
    }
}
