//! The `ping` command. It plays two throwaway apps, which register, deliver a parcel and collect it
//! over PoWeb just as real apps do.

use std::error::Error;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::Serialize;
use tokio::time::timeout;

use super::{CommandError, Output};
use crate::clock::{Clock, SystemClock};
use crate::config::ListenUrl;
use crate::control::ControlClient;
use crate::control::operations::{PingTarget, PreparePing};
use crate::memory::Budget;
use crate::message::{
    DetachedSignature, Header, MAX_MESSAGE_SIZE, MessageKind, Purpose, Ramf, Signer,
};
use crate::net::{Dialer, Route, Trust, Use};
use crate::pki::{CertificateKind, Issuer, PrivateKey};
use crate::secret::random_bytes;
use crate::transport::poweb::{CollectionEvent, PowebClient, StreamingMode};

const TIMEOUT: Duration = Duration::from_secs(30);
/// The lifetime of the parcel, in seconds.
const TTL: u32 = 60;

#[derive(Serialize)]
struct PingReport<'a> {
    round_trip_ms: f64,
    url: &'a ListenUrl,
}

pub(super) async fn run(mut daemon: ControlClient, output: Output) -> Result<(), CommandError> {
    let (sender, recipient) = (PrivateKey::generate(), PrivateKey::generate());
    // The apps may register only while `daemon` stays connected.
    let PingTarget { url, tls_certificate, .. } =
        daemon.perform(PreparePing { sender: sender.id(), recipient: recipient.id() }).await?;
    let dialer = Dialer::new(tls_certificate.map(Trust::Only), Use::Http1, None)
        .map_err(CommandError::new)?;
    let route = Route::Given(dialer, url.authority());
    let client = PowebClient::new(route, format!("{}/v1", url.prefix));
    let round_trip = timeout(TIMEOUT, round_trip(&client, &sender, &recipient)).await;
    let round_trip = round_trip.unwrap_or_else(|_| Err("there was no answer in 30 seconds".into()));
    let round_trip = round_trip
        .map_err(|error| CommandError::new(format!("no parcel got through {url}: {error}")))?;
    let milliseconds = milliseconds(round_trip);
    output.report(
        &PingReport { round_trip_ms: milliseconds, url: &url },
        &format!("A parcel was delivered and collected through {url} in {milliseconds} ms."),
    )
}

/// Gives a time in milliseconds, to one decimal.
pub(super) fn milliseconds(time: Duration) -> f64 {
    (time.as_secs_f64() * 10_000.0).round() / 10.0
}

/// Sends one parcel, and returns the time from the start of the delivery to the end of the collection.
async fn round_trip(
    client: &PowebClient,
    sender: &PrivateKey,
    recipient: &PrivateKey,
) -> Result<Duration, Box<dyn Error>> {
    let sender_certificate = client.register(sender).await?.node_certificate;
    let recipient_certificate = client.register(recipient).await?.node_certificate;
    let now = SystemClock.now();
    let mut issuer = Issuer { key: recipient, certificate: Some(&recipient_certificate) };
    let mut chain = vec![recipient_certificate.clone()];
    // An Internet gateway's nodes are gateways, so the parcel needs an endpoint behind one.
    let endpoint = issuer.issue(CertificateKind::Endpoint, sender.public(), now)?;
    if recipient_certificate.path_len() != Some(0) {
        chain.push(endpoint.clone());
        issuer = Issuer { key: sender, certificate: Some(&endpoint) };
    }
    let authorization =
        issuer.issue(CertificateKind::DeliveryAuthorization(None), sender.public(), now)?;
    let header = Header {
        recipient_id: issuer.key.id().to_string(),
        internet_address: None,
        message_id: hex::encode(random_bytes::<16>()),
        created_at: now,
        ttl: TTL,
    };
    let signer = Signer { key: sender, certificate: &authorization };
    let parcel = Bytes::from(Ramf::encode(MessageKind::PARCEL, &header, b"ping", signer, &chain)?);

    let start = Instant::now();
    let signer = Signer { key: sender, certificate: &sender_certificate };
    let countersignature = DetachedSignature::sign(Purpose::ParcelDelivery, &parcel, signer)?;
    client.deliver(&parcel, &countersignature).await?;
    let signer = Signer { key: recipient, certificate: &recipient_certificate };
    let mut collection = client
        .collect(signer, StreamingMode::CloseUponCompletion, Budget::new(1, MAX_MESSAGE_SIZE))
        .await?;
    let mut collected = Vec::new();
    loop {
        match collection.next().await? {
            CollectionEvent::Ping => {}
            CollectionEvent::Complete => break,
            CollectionEvent::Delivery { id, parcel } => {
                collected.push(parcel);
                collection.acknowledge(id).await?;
            }
        }
    }
    if collected != [parcel] {
        return Err("what was collected is not what was delivered".into());
    }
    Ok(start.elapsed())
}
