//! `ping`: two throwaway apps use the gateway just as real ones do.

use std::error::Error;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde_json::json;
use tokio::time::timeout;

use super::{Failure, Output};
use crate::clock::{Clock, SystemClock};
use crate::daemon::control::{Channel, LocalRoute, Request};
use crate::memory::Budget;
use crate::message::{
    DetachedSignature, Header, MAX_MESSAGE_SIZE, MessageKind, Purpose, Ramf, Signer,
};
use crate::net::{Dialer, Route, Trust, Use};
use crate::pki::{CertificateKind, Issuer, PrivateKey, random_bytes};
use crate::transport::poweb::{CollectionEvent, PowebClient, StreamingMode};

const TIMEOUT: Duration = Duration::from_secs(30);
const TTL: u32 = 60;

pub(super) async fn run(mut daemon: Channel, output: Output) -> Result<(), Failure> {
    let (sender, recipient) = (PrivateKey::generate(), PrivateKey::generate());
    let LocalRoute { url, tls_certificate } =
        daemon.ask(&Request::Ping([sender.id(), recipient.id()])).await?;
    let dialer =
        Dialer::new(tls_certificate.map(Trust::Only), Use::Http1, None).map_err(Failure::new)?;
    let route = Route::Given(dialer, url.authority());
    let client = PowebClient::new(route, format!("{}/v1", url.prefix));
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
