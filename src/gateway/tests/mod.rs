//! Tests of the gateway's rules, on a real store and a clock that the test moves.
//!
//! This file has what they share: a [`Rig`] is one gateway, and a [`Draft`] describes a parcel to
//! make. Where a helper takes a node or a sender as a number, that is the number of a test key.

mod admission;
mod cargo;
mod carrier;
mod clock;
mod collection;
mod damage;
mod deauthorizations;
mod fairness;
mod flipped_bits;
mod health;
mod identity;
mod limits;
mod model;
mod neighbours;
mod outbound;
mod pairing;
mod pairing_by_courier;
mod parcel_files;
mod processes;
mod registration;
mod relay;
mod released;
mod upgrade;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection};
use tempfile::TempDir;

use super::admission::Accepted;
use super::timekeeper::SETTLING_TIME;
use super::*;
use crate::clock::{DAY, HOUR, MINUTE, Timestamp};
use crate::config::{Config, Internet, Role, Storage, Upstream};
use crate::message::*;
use crate::pki::*;
use crate::store::{Backend, DataFolder, QueueSize, QueuedParcel};
use crate::testing::{NOW, SECOND, issue, key, key_of};

const YEAR: Duration = DAY.saturating_mul(365);

struct TestClock(Mutex<(Timestamp, Instant)>);

impl Clock for TestClock {
    fn now(&self) -> Timestamp {
        self.0.lock().0
    }

    fn monotonic(&self) -> Instant {
        self.0.lock().1
    }
}

/// A gateway in a temporary folder, with helpers that act as its nodes would.
struct Rig {
    gateway: Arc<Gateway>,
    folder: Arc<DataFolder>,
    clock: Arc<TestClock>,
    store: Arc<dyn Store>,
    backend: Backend,
    _directory: TempDir,
}

impl Rig {
    async fn new() -> Self {
        Self::with(NOW, |_| {}).await
    }

    async fn with(now: Timestamp, adjust: impl FnOnce(&mut Policy)) -> Self {
        let mut policy = Policy::default();
        adjust(&mut policy);
        let directory = TempDir::new().unwrap();
        let folder = Arc::new(DataFolder::claim(directory.path(), None).unwrap());
        let clock = Arc::new(TestClock(Mutex::new((now, Instant::now()))));
        let backend = Backend::sqlite(folder.clone());
        let store = backend.open().await.unwrap();
        let gateway = Gateway::open(store.clone(), policy, clock.clone()).await.unwrap();
        Self { gateway, folder, clock, store, backend, _directory: directory }
    }

    /// Starts an Internet gateway at `address`.
    async fn at(address: &str) -> Self {
        Self::with(NOW, |policy| policy.role = internet_at(address)).await
    }

    fn adjust(&self, change: impl FnOnce(&mut Policy)) {
        let mut policy = Policy::clone(&self.gateway.policy());
        change(&mut policy);
        self.gateway.set_policy(policy);
    }

    /// Makes `relay` the Internet gateway, and registers there.
    async fn pair_with(&self, relay: &Rig) -> Result<(), Cause> {
        self.pair_at(relay.status().await.internet_address.unwrap(), relay).await
    }

    async fn pair_at(&self, address: String, relay: &Rig) -> Result<(), Cause> {
        self.adjust(|policy| policy.role = private_with(address.clone()));
        let key = &self.gateway.keyring.current_key().key;
        let authorization =
            relay.gateway.registrar.pre_register(key.id(), None).await.map_err(cause)?;
        let request = RegistrationRequest::sign(&authorization, key);
        let registration = relay.gateway.registrar.register(&request).await.map_err(cause)?;
        self.gateway.keyring.pair(&address, key.id(), registration).await.map_err(cause)
    }

    async fn receive(&self, parcel: &[u8]) -> Result<Accepted, Cause> {
        self.gateway.admission.receive(parcel.to_vec().into()).await.map_err(cause)
    }

    /// Starts a gateway with two apps. It returns their certificates, and a draft of a parcel that
    /// the second has authorized the first to send to it.
    async fn with_pair() -> (Self, Certificate, Certificate, Draft) {
        let rig = Self::new().await;
        let (alice, bob) = (rig.register(0).await.unwrap(), rig.register(1).await.unwrap());
        let draft = rig.draft(0, &bob);
        (rig, alice, bob, draft)
    }

    async fn stop(&self) {
        self.store.close().await.unwrap();
    }

    async fn start(&mut self) {
        self.store = self.backend.open().await.unwrap();
        self.gateway = Gateway::open(
            self.store.clone(),
            Policy::clone(&self.gateway.policy()),
            self.clock.clone(),
        )
        .await
        .unwrap();
    }

    async fn restart(&mut self) {
        self.stop().await;
        self.start().await;
    }

    /// Runs a statement on the database while the gateway is stopped.
    async fn restart_after(&mut self, statement: String) {
        self.stop().await;
        let options = SqliteConnectOptions::new().filename(self.file("awalad.db"));
        let mut db = options.connect().await.unwrap();
        sqlx::query(AssertSqlSafe(statement)).execute(&mut db).await.unwrap();
        db.close().await.unwrap();
        self.start().await;
    }

    fn now(&self) -> Timestamp {
        self.clock.now()
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Steps the wall clock, and leaves the monotonic one as it is.
    fn set_clock(&self, time: Timestamp) {
        self.clock.0.lock().0 = time;
    }

    /// Lets time pass on both clocks, and runs the upkeep before and after.
    async fn wait(&mut self, duration: Duration) {
        self.tick().await;
        let (time, instant) = *self.clock.0.lock();
        *self.clock.0.lock() = (time + duration, instant + duration);
        self.tick().await;
    }

    /// Runs the upkeep once, as the scheduler would.
    async fn tick(&mut self) {
        let followed = self.gateway.upkeep.follow_clock().await;
        assert_eq!(followed.is_ok(), self.gateway.time.check_ready().is_ok(), "{followed:?}");
        self.gateway.upkeep.tidy(&|| {}).await.unwrap();
    }

    async fn status(&self) -> Status {
        self.gateway.health.status().await.unwrap()
    }

    async fn request(&self, node: usize) -> Result<Vec<u8>, Denial> {
        let authorization = self.gateway.registrar.pre_register(key(node).id(), None).await?;
        Ok(RegistrationRequest::sign(&authorization, key(node)))
    }

    async fn register(&self, node: usize) -> Result<Certificate, Denial> {
        Ok(self.gateway.registrar.register(&self.request(node).await?).await?.node_certificate)
    }

    /// Drafts a parcel from `sender`, under a new PDA from `recipient`.
    fn draft(&self, sender: usize, recipient: &Certificate) -> Draft {
        self.limited_draft(sender, recipient, None)
    }

    fn limited_draft(
        &self,
        sender: usize,
        recipient: &Certificate,
        limit: Option<RateLimit>,
    ) -> Draft {
        let pda = issue(
            CertificateKind::DeliveryAuthorization(limit),
            sender,
            Some(recipient),
            self.now(),
        );
        Draft {
            chain: vec![recipient.clone()],
            ..self.unauthorized_draft(pda, recipient.subject(), None)
        }
    }

    fn internet_draft(&self, sender: usize) -> Draft {
        let certificate = issue(CertificateKind::Endpoint, sender, None, self.now());
        self.unauthorized_draft(certificate, NodeId([0xab; 32]), Some("service.example"))
    }

    fn unauthorized_draft(
        &self,
        sender: Certificate,
        recipient: NodeId,
        address: Option<&str>,
    ) -> Draft {
        let header = Header {
            recipient_id: recipient.to_string(),
            internet_address: address.map(Into::into),
            message_id: String::new(),
            created_at: self.now(),
            ttl: 24 * 60 * 60,
        };
        Draft { header, sender, chain: Vec::new(), size: 5 }
    }

    async fn deliver(&self, app: &Certificate, parcel: &[u8]) -> Result<Accepted, Cause> {
        let signature =
            DetachedSignature::sign(Purpose::ParcelDelivery, parcel, signer(app)).unwrap();
        let deliverer =
            self.gateway.nodes.authenticate(DetachedSignature::decode(&signature).unwrap()).await;
        let accepted =
            self.gateway.admission.deliver(deliverer.map_err(cause)?, parcel.to_vec().into());
        accepted.await.map_err(cause)
    }

    /// Delivers a parcel that must be accepted as new, and gives it back.
    async fn store(&self, app: &Certificate, parcel: Vec<u8>) -> Vec<u8> {
        assert_eq!(self.deliver(app, &parcel).await, Ok(Accepted::Stored));
        parcel
    }

    async fn collector(&self, apps: &[&Certificate]) -> Result<Collector, Cause> {
        let nonce = random_bytes();
        let sign = |app| {
            DetachedSignature::sign(Purpose::CollectionHandshake, &nonce, signer(app)).unwrap()
        };
        let signatures: Vec<_> = apps.iter().copied().map(sign).collect();
        let response =
            ChallengeResponse { signatures: signatures.iter().map(Vec::as_slice).collect() };
        self.gateway
            .collections
            .start_collection(nonce, response.encode().into())
            .await
            .map_err(cause)
    }

    /// Collects and acknowledges every parcel that waits for `app`.
    async fn collect(&self, app: &Certificate) -> Vec<Vec<u8>> {
        let (mut collector, mut parcels) = (self.collector(&[app]).await.unwrap(), Vec::new());
        while let Some(parcel) = collector.next().await.unwrap() {
            collector.acknowledge(parcel.id);
            parcels.push(read(&mut collector, parcel).await);
        }
        parcels
    }
}

async fn read(collector: &mut Collector, parcel: QueuedParcel) -> Vec<u8> {
    let (mut body, mut bytes) = (collector.read(parcel).await.unwrap().unwrap(), Vec::new());
    while let Some(piece) = collector.next_piece(&mut body).await.unwrap() {
        bytes.extend(piece);
    }
    bytes
}

impl Warning {
    fn says(&self, words: &str) -> bool {
        self.text().to_string().contains(words)
    }
}

impl Default for Policy {
    fn default() -> Self {
        let (role, storage, limits) = Default::default();
        Self { role, storage, limits, cargo_size: 1 << 20, carrying: None }
    }
}

fn private_with(address: String) -> Role {
    Role::Private { upstream: Some(Upstream { address, url: None, id: None }) }
}

fn internet_at(address: &str) -> Role {
    let internet = Internet {
        address: address.into(),
        host: None,
        allowed_gateways: None,
        quota: None,
        allow_private_targets: false,
    };
    Role::Internet { internet }
}

fn internet_of(policy: &mut Policy) -> &mut Internet {
    let Role::Internet { internet } = &mut policy.role else { panic!("it is a private gateway") };
    internet
}

fn cause(denial: Denial) -> Cause {
    denial.cause
}

fn signer(certificate: &Certificate) -> Signer<'_> {
    Signer { key: key_of(certificate), certificate }
}

/// The description of a parcel, from which any number of parcels can be made.
#[derive(Clone)]
struct Draft {
    header: Header,
    sender: Certificate,
    chain: Vec<Certificate>,
    /// The size of the payload, in bytes.
    size: usize,
}

impl Draft {
    /// Makes and signs a parcel. It gets a new id, unless the draft has one.
    fn parcel(&self) -> Vec<u8> {
        let mut header = self.header.clone();
        if header.message_id.is_empty() {
            header.message_id = hex::encode(random_bytes::<8>());
        }
        let payload: Vec<u8> = random_bytes::<251>().into_iter().cycle().take(self.size).collect();
        Ramf::encode(MessageKind::PARCEL, &header, &payload, signer(&self.sender), &self.chain)
            .unwrap()
    }

    fn with(&self, change: impl FnOnce(&mut Header)) -> Self {
        let mut draft = self.clone();
        change(&mut draft.header);
        draft
    }

    fn lasting(&self, ttl: Duration) -> Self {
        self.with(|header| header.ttl = ttl.as_secs().try_into().unwrap())
    }

    fn sized(&self, size: usize) -> Self {
        Self { size, ..self.clone() }
    }
}
