//! The calling side of CogRPC: a home's calls on a courier, and a carrier's on an Internet gateway.

use std::net::IpAddr;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use futures_util::stream;
use hyper::client::conn::http2::SendRequest;
use hyper::header;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::cogrpc::{
    CARRIER_HEADER, CargoDelivery, CargoDeliveryAck, DIALECTS, MAX_DELIVERY_SIZE, Method, Request,
};
use super::grpc::{self, GrpcStatus, IncomingMessages, OutgoingMessage, code};
use super::intake::{Intake, check_date};
use super::sync::{Progress, SyncError};
use crate::config::Authority;
use crate::gateway::Gateway;
use crate::net::{
    Dialer, HttpClient, IdleTimer, NetError, Trust, Use, handshake_http2, is_private, look_up,
};
use crate::text_file::harmless;

/// How long we wait for a courier on whose connection nothing moves.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// The same, when the courier may never send more. It may wait for ever for an acknowledgement that
/// we have withheld, and need not answer the end of our deliveries.
const SHORT_IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// How much a courier may send ahead of what we have read. It is enough to fill a Wi-Fi link.
const WINDOW: u32 = 256 << 10;

/// The client for one sync. The courier app closes a connection that has been idle for 10 seconds,
/// or is 15 minutes old, so a sync may take several connections.
pub(super) struct CourierClient {
    server: Server,
    connection: CourierConnection,
    /// The `DeliverCargo` call that is open, if one is.
    delivering: Option<ClientCall<CargoDelivery>>,
    is_carrier: bool,
}

enum Server {
    /// Its addresses decide whether its certificate is checked, so they are not looked up again.
    Courier {
        dialer: Dialer,
        address: Authority,
        ips: Vec<IpAddr>,
    },
    InternetGateway(HttpClient),
}

struct CourierConnection {
    address: Authority,
    sender: SendRequest<grpc::Body>,
    idle_timer: IdleTimer,
    _driver: AbortOnDropHandle<hyper::Result<()>>,
}

/// What a call asks for, in one dialect.
#[derive(Clone)]
struct CallHead {
    path: &'static str,
    /// The value of the `Authorization` header.
    token: Option<String>,
}

pub(super) enum CollectError {
    /// The other end has refused the request, or the call has broken.
    Call(GrpcStatus),
    /// Something that came could not be taken.
    Intake(SyncError),
}

/// Both directions of a call that is in progress.
struct ClientCall<Out> {
    outgoing: mpsc::Sender<Out>,
    incoming: IncomingMessages,
    idle_timer: IdleTimer,
}

impl CourierConnection {
    async fn open(server: &Server) -> Result<Self, NetError> {
        let (address, stream) = match server {
            Server::Courier { dialer, address, ips } => {
                (address.clone(), dialer.open_at(address, ips).await?)
            }
            Server::InternetGateway(located) => Box::pin(located.open()).await?,
        };
        let (idle_timer, stream) = IdleTimer::watch(stream);
        let (sender, _driver) = handshake_http2(stream, WINDOW).await?;
        Ok(Self { address, sender, idle_timer, _driver })
    }
}

impl<Out> ClientCall<Out> {
    /// Sends a message. It reports no failure: if the courier takes nothing more, the next read
    /// says why.
    async fn send(&self, message: Out) {
        self.idle_timer.wait(IDLE_TIMEOUT, self.outgoing.send(message)).await;
    }

    async fn next_size(&mut self, idle_timeout: Duration) -> Result<Option<usize>, GrpcStatus> {
        self.idle_timer.wait(idle_timeout, self.incoming.next_size()).await.ok_or_else(silent)?
    }

    async fn next<In: prost::Message + Default>(
        &mut self,
        idle_timeout: Duration,
    ) -> Result<Option<In>, GrpcStatus> {
        self.idle_timer.wait(idle_timeout, self.incoming.next()).await.ok_or_else(silent)?
    }
}

impl CourierClient {
    /// The courier's TLS certificate is checked against `public`, unless it is on a private network.
    pub async fn to_courier(address: &Authority, public: Trust<'_>) -> Result<Self, SyncError> {
        let found = look_up(address).await.map_err(|error| error.about(address))?;
        let ips: Vec<_> = found.iter().map(|found| found.ip()).collect();
        // No authority vouches for a phone (RS-000), and cargo does not rely on TLS.
        let trust = if ips.iter().copied().all(is_private) { Trust::Any } else { public };
        let dialer = Dialer::new(Some(trust), Use::Cogrpc, None)?;
        Self::connect(Server::Courier { dialer, address: address.clone(), ips }).await
    }

    pub async fn to_internet_gateway(located: HttpClient) -> Result<Self, SyncError> {
        Self::connect(Server::InternetGateway(located)).await
    }

    async fn connect(server: Server) -> Result<Self, SyncError> {
        let connection = CourierConnection::open(&server).await?;
        Ok(Self { server, connection, delivering: None, is_carrier: false })
    }

    /// Whether the other end has said, in any answer so far, that it is an awalad that carries.
    pub fn is_carrier(&self) -> bool {
        self.is_carrier
    }

    /// Takes what the other end has for a request. If the connection breaks after some parcels have
    /// come, it calls again.
    pub async fn collect(
        &mut self,
        gateway: &Gateway,
        kind: Request,
        request: &[u8],
        intake: Intake,
        progress: &Progress,
    ) -> Result<(), CollectError> {
        let head = |Method { path, scheme }| CallHead {
            path,
            token: Some(format!("{scheme} {}", BASE64.encode(request))),
        };
        let heads: Vec<_> = kind.methods().into_iter().map(head).collect();
        let mut call = self.open(&heads, None).await.map_err(CollectError::Call)?;
        progress.send_modify(|summary| match kind {
            Request::Cca => summary.sent.requests += 1,
            Request::Pairing => summary.sent.pairing_requests += 1,
        });
        let (mut verdict, mut has_advanced) = (Ok(()), false);
        loop {
            let idle_timeout = if verdict.is_ok() { IDLE_TIMEOUT } else { SHORT_IDLE_TIMEOUT };
            let next = async {
                let Some(size) = call.next_size(idle_timeout).await? else { return Ok(None) };
                let memory = intake.reserve(gateway, size).await;
                Ok::<_, GrpcStatus>(
                    call.next(idle_timeout).await?.map(|delivery| (delivery, memory)),
                )
            };
            let (CargoDelivery { id, cargo }, _memory) = match next.await {
                Ok(Some(delivery)) => delivery,
                Ok(None) => return verdict,
                Err(status)
                    if status.code == code::UNAVAILABLE && has_advanced && verdict.is_ok() =>
                {
                    (call, has_advanced) =
                        (self.open(&heads, None).await.map_err(CollectError::Call)?, false);
                    continue;
                }
                Err(status) => return verdict.and(Err(CollectError::Call(status))),
            };
            if let Err(error) = check_date(gateway, &cargo) {
                verdict = Err(CollectError::Intake(error));
                continue;
            }
            let taken = intake.take(gateway, cargo).await;
            progress.send_modify(|summary| summary.received += taken.counts);
            has_advanced |= taken.counts.parcels + taken.counts.acknowledgements > 0;
            if taken.is_settled() {
                call.send(CargoDeliveryAck { id }).await;
            }
            if let Some(denial) = &taken.denial {
                verdict = Err(CollectError::Intake(SyncError::of_intake(intake, denial)));
            }
        }
    }

    /// Hands one cargo over, and returns once it has been acknowledged.
    pub async fn deliver(&mut self, cargo: Bytes) -> Result<(), SyncError> {
        let delivery = CargoDelivery::new(cargo);
        let expected = Some(CargoDeliveryAck { id: delivery.id.clone() });
        let problem = match self.hand_over(delivery).await {
            Ok(ack) if ack == expected => return Ok(()),
            Err(status) if status != silent() => status.into(),
            _ => SyncError("the courier did not acknowledge a cargo; it may be full".into()),
        };
        self.delivering = None;
        Err(problem)
    }

    pub async fn end_deliveries(&mut self) {
        if let Some(ClientCall { outgoing, mut incoming, idle_timer }) = self.delivering.take() {
            drop(outgoing);
            idle_timer.wait(SHORT_IDLE_TIMEOUT, incoming.next::<CargoDeliveryAck>()).await;
        }
    }

    /// Sends one cargo and returns the answer. It uses the call that is open or, if there is none
    /// or it has ended, a new one.
    async fn hand_over(
        &mut self,
        delivery: CargoDelivery,
    ) -> Result<Option<CargoDeliveryAck>, GrpcStatus> {
        if let Some(open) = &mut self.delivering {
            open.send(delivery.clone()).await;
            match open.next(IDLE_TIMEOUT).await {
                Err(status) if status.code == code::UNAVAILABLE => {}
                // A hosted Internet gateway cuts each call after a few seconds.
                Err(_) | Ok(None) if matches!(self.server, Server::InternetGateway(_)) => {}
                answer => return answer,
            }
        }
        // A server need not open its side before it has something to acknowledge.
        let heads = DIALECTS.map(|dialect| CallHead { path: dialect.deliver, token: None });
        let opened = self.open(&heads, Some(delivery)).await?;
        self.delivering.insert(opened).next(IDLE_TIMEOUT).await
    }

    /// Starts a call, and dials again if the connection turns out to be closed.
    async fn open<Out: OutgoingMessage + Clone>(
        &mut self,
        heads: &[CallHead],
        first: Option<Out>,
    ) -> Result<ClientCall<Out>, GrpcStatus> {
        match self.open_in_any_dialect(heads, first.clone()).await {
            Err(status) if status.code == code::UNAVAILABLE => {
                let connection = CourierConnection::open(&self.server).await;
                self.connection =
                    connection.map_err(|error| GrpcStatus::new(status.code, error))?;
                self.open_in_any_dialect(heads, first).await
            }
            opened => opened,
        }
    }

    /// Starts a call in the first dialect that the courier implements, with `first` as its first
    /// message.
    async fn open_in_any_dialect<Out: OutgoingMessage + Clone>(
        &mut self,
        heads: &[CallHead],
        first: Option<Out>,
    ) -> Result<ClientCall<Out>, GrpcStatus> {
        let mut opened = Err(silent());
        for head in heads {
            let (sender, outgoing) = mpsc::channel(1);
            if let Some(first) = first.clone() {
                sender.try_send(first).ok();
            }
            let idle_timer = self.connection.idle_timer.clone();
            let incoming = self.call(head.clone(), outgoing).await;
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
        let request = hyper::Request::post(format!(
            "https://{}{path}",
            self.connection.address.as_host_header()
        ))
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
        self.is_carrier |= response.headers().contains_key(CARRIER_HEADER);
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

impl From<CollectError> for SyncError {
    fn from(error: CollectError) -> Self {
        match error {
            CollectError::Call(status) => status.into(),
            CollectError::Intake(error) => error,
        }
    }
}
