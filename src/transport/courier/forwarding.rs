//! A carrier's calls on Internet gateways over CogRPC. It delivers the cargo for each, and then
//! collects with each request that it holds.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::client::{CollectError, CourierClient};
use super::cogrpc::Request;
use super::grpc::code;
use super::intake::{Intake, counts_of};
use super::sync::{Progress, SyncError};
use crate::clock::{HOUR, MINUTE};
use crate::config::Authority;
use crate::gateway::{CarriedFrom, Gateway};
use crate::net::{Backoff, Dialer, HttpClient, Location, Resolver, Route};
use crate::store::{Carried, CarriedKind};

/// How many Internet gateways are called at once.
const AT_ONCE: usize = 4;
/// A home delivers its cargo a few seconds after its request. Waiting for it lets the answer
/// acknowledge that cargo.
const VISIT_TIME: Duration = Duration::from_secs(7);
/// The waits while an Internet gateway cannot be reached.
const UNREACHABLE: Backoff = Backoff::new(Duration::from_secs(5), MINUTE);
/// The waits after exchanges that broke off. They are longer, since each try may move a lot of cargo.
const BROKEN: Backoff = Backoff::new(Duration::from_secs(30), HOUR);
/// A stranger may have named the Internet gateway, so one exchange must not last for ever.
const LONGEST_EXCHANGE: Duration = MINUTE.saturating_mul(20);

/// How a carrier reaches Internet gateways.
#[derive(Clone)]
pub struct Forwarder {
    pub gateway: Arc<Gateway>,
    pub resolver: Arc<Resolver>,
    /// It speaks CogRPC, and verifies certificates.
    pub dialer: Dialer,
    /// Our own Internet gateway's address. Only that one has been named by the operator.
    pub upstream: Option<String>,
    pub allow_private: bool,
}

enum Failure {
    Unreachable(SyncError),
    Broken(SyncError),
}

/// When an address that has failed is tried again.
struct Retry {
    at: Instant,
    unreachable: Backoff,
    broken: Backoff,
}

impl Forwarder {
    /// Calls each Internet gateway for which anything is held, or only the one at the address `only`.
    /// With a `server`, it calls there and looks nothing up. One failure does not stop the others.
    pub async fn forward(
        &self,
        server: Option<Authority>,
        only: Option<String>,
        progress: &Progress,
    ) -> Result<(), SyncError> {
        let mut addresses = self.addresses().await?;
        let list = Vec::from_iter(addresses.iter().take(8).map(String::as_str)).join(", ");
        if let Some(only) = only {
            if !addresses.is_empty() && !addresses.contains(&only) {
                return Err(SyncError(format!(
                    "nothing is carried for {only}, but only for {list}"
                )));
            }
            addresses.retain(|address| *address == only);
        }
        if server.is_some() && addresses.len() > 1 {
            return Err(SyncError(format!(
                "cargo is carried for several Internet gateways ({list}); say with --for which one is at that address"
            )));
        }
        let call = |address: String| {
            let server = server.clone();
            async move {
                let (Failure::Unreachable(error) | Failure::Broken(error)) =
                    self.call(&address, server, progress).await.err()?;
                Some(format!("{address}: {error}"))
            }
        };
        let outcomes: Vec<_> = stream::iter(addresses).map(call).buffered(AT_ONCE).collect().await;
        let mut errors = outcomes.into_iter().flatten();
        match (errors.next(), errors.count()) {
            (None, _) => Ok(()),
            (Some(first), 0) => Err(SyncError(first)),
            (Some(first), more) => Err(SyncError(format!("{first}, and {more} more failed"))),
        }
    }

    /// Forwards whatever is held, as soon as its Internet gateway can be reached. It never returns.
    pub async fn keep_forwarding(&self) {
        let (mut changes, mut retries) = (self.gateway.carrier.changes(), HashMap::new());
        loop {
            changes.mark_unchanged();
            let next_try = self.forward_what_is_due(&mut retries).await;
            tokio::select! {
                _ = changes.changed() => sleep(VISIT_TIME).await,
                () = sleep_until(next_try) => {}
            }
        }
    }

    /// Returns when the next round is due, if nothing new comes.
    async fn forward_what_is_due(&self, retries: &mut HashMap<String, Retry>) -> Instant {
        // A wrong clock and a failing disk have warnings of their own.
        let Ok(mut addresses) = self.addresses().await else { return Instant::now() + MINUTE };
        retries.retain(|address, _| addresses.contains(address));
        addresses.retain(|address| retries.get(address).is_none_or(|it| it.at <= Instant::now()));
        let call = |address: String| async move {
            let progress = Progress::default();
            let late = |_| Err(Failure::Broken(SyncError("it has taken too long".into())));
            let call = timeout(LONGEST_EXCHANGE, self.call(&address, None, &progress));
            let outcome = call.await.unwrap_or_else(late);
            (address, outcome)
        };
        let mut outcomes = stream::iter(addresses).map(call).buffer_unordered(AT_ONCE);
        while let Some((address, outcome)) = outcomes.next().await {
            let first = Retry { at: Instant::now(), unreachable: UNREACHABLE, broken: BROKEN };
            let retry = retries.entry(address.clone()).or_insert(first);
            let wait = match outcome {
                Ok(()) => {
                    tracing::info!("forwarded what was carried for {address}");
                    retries.remove(&address);
                    continue;
                }
                Err(Failure::Unreachable(error)) => {
                    tracing::debug!("cannot forward to {address}: {error}");
                    retry.unreachable.next_wait()
                }
                Err(Failure::Broken(error)) => {
                    tracing::warn!("forwarding to {address} has failed: {error}");
                    retry.broken.next_wait()
                }
            };
            retry.at = Instant::now() + wait;
        }
        retries.values().map(|retry| retry.at).min().unwrap_or(Instant::now() + HOUR)
    }

    async fn addresses(&self) -> Result<BTreeSet<String>, SyncError> {
        if !self.gateway.carrier.is_on() {
            return Err(SyncError(
                "this gateway is no carrier; set courier.carry, and restart it".into(),
            ));
        }
        Ok(self.gateway.carrier.list().await?.into_iter().filter_map(|item| item.address).collect())
    }

    async fn call(
        &self,
        address: &str,
        server: Option<Authority>,
        progress: &Progress,
    ) -> Result<(), Failure> {
        let (resolver, service) = (self.resolver.clone(), format!("_awala-crc._tcp.{address}"));
        let route = match server {
            Some(server) => Route::Given(self.dialer.clone(), server),
            None if self.upstream.as_deref() == Some(address) => Route::Service(resolver, service),
            None => {
                let (location, allow_private) = (Location::Service(service), self.allow_private);
                Route::Foreign { resolver, location, allow_private }
            }
        };
        let located = HttpClient::new(route).dialling_with(self.dialer.clone());
        let client = CourierClient::to_internet_gateway(located).await;
        let mut client = client.map_err(Failure::Unreachable)?;
        Box::pin(self.exchange(&mut client, address, progress)).await.map_err(Failure::Broken)
    }

    /// One item that fails does not keep the other homes' from their turn.
    async fn exchange(
        &self,
        client: &mut CourierClient,
        address: &str,
        progress: &Progress,
    ) -> Result<(), SyncError> {
        let carrier = &self.gateway.carrier;
        let _lease = carrier.begin_passing_on(address).await?;
        let mut items = carrier.list().await?;
        items.retain(|item| item.address.as_deref() == Some(address));
        let (requests, mut cargoes): (Vec<_>, Vec<_>) =
            items.into_iter().partition(|item| item.kind.is_request());
        // Cargo goes first, so that the answers acknowledge it. A slow link may only take the smaller.
        cargoes.sort_by_key(|cargo| cargo.size >> 20);
        let (mut outcome, mut failed_senders) = (Ok(()), BTreeSet::new());
        for cargo in &cargoes {
            if !failed_senders.contains(&cargo.sender)
                && let Err(error) = self.deliver(client, cargo, progress).await
            {
                failed_senders.insert(cargo.sender);
                outcome = outcome.and(Err(error));
            }
        }
        client.end_deliveries().await;
        for request in &requests {
            outcome = outcome.and(self.collect(client, request, progress).await);
        }
        outcome
    }

    async fn deliver(
        &self,
        client: &mut CourierClient,
        cargo: &Carried,
        progress: &Progress,
    ) -> Result<(), SyncError> {
        let Some(bytes) = self.gateway.carrier.read(cargo).await? else { return Ok(()) };
        client.deliver(bytes).await?;
        progress.send_modify(|summary| summary.sent += counts_of(cargo));
        Ok(self.gateway.carrier.note_passed_on(&[cargo.digest]).await?)
    }

    /// The request is kept only if it may yet bring more.
    async fn collect(
        &self,
        client: &mut CourierClient,
        request: &Carried,
        progress: &Progress,
    ) -> Result<(), SyncError> {
        let gateway = &self.gateway;
        // It is copied, since the answer may need all of the memory that it counts against.
        let bytes = gateway.carrier.read(request).await?.map(|bytes| bytes.to_vec());
        let Some(bytes) = bytes else { return Ok(()) };
        let kind = if request.kind == CarriedKind::Cca { Request::Cca } else { Request::Pairing };
        let intake = Intake::new_visit(CarriedFrom::Abroad);
        match client.collect(gateway, kind, &bytes, intake, progress).await {
            Err(CollectError::Call(status)) if is_refused_for_good(status.code, kind) => {
                tracing::info!(home = %request.sender, "a request was refused: {}", status.name());
                progress.send_modify(|summary| summary.sent.invalid += 1);
            }
            other => other?,
        }
        Ok(gateway.carrier.note_passed_on(&[request.digest]).await?)
    }
}

/// A server that does not implement pairing never will, since only an awalad does.
fn is_refused_for_good(status: u16, kind: Request) -> bool {
    matches!(status, code::PERMISSION_DENIED | code::UNAUTHENTICATED | code::INVALID_ARGUMENT)
        || status == code::UNIMPLEMENTED && kind == Request::Pairing
}
