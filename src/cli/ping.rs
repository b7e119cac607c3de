//! `ping`: two throwaway apps use the gateway just as real ones do.

use std::error::Error;
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::time::timeout;

use super::{Failure, Output};
use crate::clock::{Clock, SystemClock};
use crate::daemon::control::{Channel, LocalRoute, Request};
use crate::message::{Header, MessageKind, Ramf, Signer};
use crate::net::tls;
use crate::pki::{CertificateKind, Issuer, PrivateKey, random_bytes};
use crate::poweb::Client;

const TIMEOUT: Duration = Duration::from_secs(30);
const TTL: u32 = 60;

pub(super) async fn run(mut daemon: Channel, output: Output) -> Result<(), Failure> {
    let (sender, recipient) = (PrivateKey::generate(), PrivateKey::generate());
    let LocalRoute { url, tls_certificate } =
        daemon.ask(&Request::Ping([sender.id(), recipient.id()])).await?;
    let tls = tls_certificate.map(tls::pinned_client).transpose().map_err(Failure::new)?;
    let client = Client { url: url.clone(), tls };
    let round_trip = timeout(TIMEOUT, round_trip(&client, &sender, &recipient)).await;
    let round_trip = round_trip.unwrap_or_else(|_| Err("there was no answer in 30 seconds".into()));
    let round_trip = round_trip
        .map_err(|error| Failure::new(format!("no parcel got through {url}: {error}")))?;
    let milliseconds = (round_trip.as_secs_f64() * 10_000.0).round() / 10.0;
    output.report(
        &json!({ "url": url, "round_trip_ms": milliseconds }),
        &format!("A parcel was delivered and collected through {url} in {milliseconds} ms."),
    )
}

/// The time from the start of the delivery to the end of the collection.
async fn round_trip(
    client: &Client,
    sender: &PrivateKey,
    recipient: &PrivateKey,
) -> Result<Duration, Box<dyn Error>> {
    let sender_certificate = client.register(sender).await?.node_certificate;
    let recipient_certificate = client.register(recipient).await?.node_certificate;
    let now = SystemClock.now();
    let issuer = Issuer { key: recipient, certificate: Some(&recipient_certificate) };
    let authorization =
        issuer.issue(CertificateKind::DeliveryAuthorization(None), sender.public(), now)?;
    let header = Header {
        recipient_id: recipient.id().to_string(),
        internet_address: None,
        message_id: hex::encode(random_bytes::<16>()),
        created_at: now,
        ttl: TTL,
    };
    let signer = Signer { key: sender, certificate: &authorization };
    let chain = std::slice::from_ref(&recipient_certificate);
    let parcel = Ramf::encode(MessageKind::PARCEL, &header, b"ping", signer, chain)?;

    let start = Instant::now();
    client
        .deliver(parcel.clone(), Signer { key: sender, certificate: &sender_certificate })
        .await?;
    let collected =
        client.collect(Signer { key: recipient, certificate: &recipient_certificate }).await?;
    if collected != [parcel] {
        return Err("what was collected is not what was delivered".into());
    }
    Ok(start.elapsed())
}
