//! Plays an Awala app: it registers a key, makes and delivers parcels, and collects them.

use std::io;
use std::net::SocketAddr;
use std::sync::LazyLock;

use awalad::clock::{Clock, SystemClock};
use awalad::message::*;
use awalad::pki::*;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::{
    CLOSE_UPON_COMPLETION, Collection, Daemon, Event, PARCEL_TYPE, REQUEST_TYPE, Response, request,
};

/// The path of a file under `tests/vectors`.
pub fn vector(name: &str) -> String {
    format!("{}/tests/vectors/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// Returns one of five fixed RSA keys, which spares each test the time to make its own.
pub fn key(number: usize) -> &'static PrivateKey {
    static KEYS: LazyLock<[PrivateKey; 5]> = LazyLock::new(|| {
        let read = |name| std::fs::read(vector(&format!("kotlin/{name}.key.der"))).unwrap();
        ["endpoint", "peer", "private-gateway", "internet-gateway", "peer-3072"]
            .map(|name| PrivateKey::from_pkcs8(&read(name)).unwrap())
    });
    &KEYS[number]
}

pub struct App {
    pub key: &'static PrivateKey,
    pub certificate: Certificate,
}

impl App {
    pub fn register(daemon: &Daemon, number: usize) -> Self {
        let key = key(number);
        let authorization = daemon.pre_register(&hex::encode(key.id().0)).body;
        let request = RegistrationRequest::sign(&authorization, key);
        let response = daemon.request("POST /v1/nodes", &[REQUEST_TYPE], &request);
        assert_eq!(response.status, 200, "{}", response.message());
        Self { key, certificate: Registration::decode(&response.body).unwrap().node_certificate }
    }

    pub fn id(&self) -> String {
        self.key.id().to_string()
    }

    pub fn sign(&self, purpose: Purpose, bytes: &[u8]) -> Vec<u8> {
        DetachedSignature::sign(
            purpose,
            bytes,
            Signer { key: self.key, certificate: &self.certificate },
        )
        .unwrap()
    }

    /// Returns the whole `Authorization` header line with which this app delivers `parcel`.
    pub fn countersign(&self, parcel: &[u8]) -> String {
        let signature = BASE64.encode(self.sign(Purpose::ParcelDelivery, parcel));
        format!("Authorization: Awala-Countersignature {signature}")
    }

    pub fn try_deliver(&self, address: SocketAddr, parcel: &[u8]) -> io::Result<Response> {
        request(address, "POST /v1/parcels", &[PARCEL_TYPE, &self.countersign(parcel)], parcel)
    }

    pub fn deliver(&self, daemon: &Daemon, parcel: &[u8]) -> Response {
        self.try_deliver(daemon.address(), parcel).unwrap()
    }

    /// Delivers a parcel that must be accepted, and returns it.
    #[track_caller]
    pub fn send(&self, daemon: &Daemon, parcel: Vec<u8>) -> Vec<u8> {
        let response = self.deliver(daemon, &parcel);
        assert_eq!(response.status, 202, "{}", response.message());
        parcel
    }

    /// Takes and acknowledges parcels, and hangs up if it gets to `most`. Returns them with the
    /// gateway's close code, if there was one.
    pub fn try_collect(&self, address: SocketAddr, most: usize) -> (Vec<Vec<u8>>, Option<u16>) {
        let mut parcels = Vec::new();
        let code = Collection::try_connect(address, CLOSE_UPON_COMPLETION).and_then(|mut open| {
            let nonce = open.nonce()?;
            open.respond(&[self], &nonce);
            while parcels.len() < most {
                match open.event() {
                    Event::Delivery { id, parcel } => {
                        open.acknowledge(&id);
                        parcels.push(parcel);
                    }
                    Event::Closed(code) => return Some(code),
                    Event::Broken => break,
                }
            }
            None
        });
        (parcels, code)
    }

    /// Takes and acknowledges all that is waiting.
    #[track_caller]
    pub fn collect(&self, daemon: &Daemon) -> Vec<Vec<u8>> {
        let (parcels, code) = self.try_collect(daemon.address(), usize::MAX);
        assert_eq!(code, Some(1000));
        parcels
    }

    /// Issues a parcel delivery authorization (PDA) to `sender`, and returns its route to this app.
    pub fn authorize(&self, sender: &App) -> ParcelRoute {
        let issuer = Issuer { key: self.key, certificate: Some(&self.certificate) };
        let kind = CertificateKind::DeliveryAuthorization(None);
        ParcelRoute {
            sender: App {
                key: sender.key,
                certificate: issuer.issue(kind, sender.key.public(), SystemClock.now()).unwrap(),
            },
            chain: vec![self.certificate.clone()],
            recipient_id: self.id(),
            internet_address: None,
        }
    }

    /// Returns a route from this app to a made-up endpoint on the Internet.
    pub fn route_to_internet(&self) -> ParcelRoute {
        let recipient_id = NodeId([0xab; 32]).to_string();
        ParcelRoute {
            recipient_id,
            internet_address: Some("service.example".into()),
            ..self.authorize(self)
        }
    }
}

/// A sender and a recipient, with the certificates that are needed to make parcels between them.
pub struct ParcelRoute {
    sender: App,
    chain: Vec<Certificate>,
    pub recipient_id: String,
    pub internet_address: Option<String>,
}

impl ParcelRoute {
    pub fn pda(&self) -> &Certificate {
        &self.sender.certificate
    }

    pub fn parcel(&self, payload: &[u8]) -> Vec<u8> {
        let header = Header {
            recipient_id: self.recipient_id.clone(),
            internet_address: self.internet_address.clone(),
            message_id: hex::encode(random_bytes::<16>()),
            created_at: SystemClock.now(),
            ttl: 86_400,
        };
        let signer = Signer { key: self.sender.key, certificate: &self.sender.certificate };
        Ramf::encode(MessageKind::PARCEL, &header, payload, signer, &self.chain).unwrap()
    }

    pub fn hello(&self) -> Vec<u8> {
        self.parcel(b"hello")
    }

    /// Makes a parcel with a payload of this size, in which no two database pages are alike.
    pub fn sized(&self, size: usize) -> Vec<u8> {
        self.parcel(&random_bytes::<4099>().repeat(size / 4099 + 1)[..size])
    }

    pub fn largest(&self) -> Vec<u8> {
        let overhead = self.sized(100_000).len() - 100_000;
        self.sized(MAX_PARCEL_SIZE - overhead)
    }
}
