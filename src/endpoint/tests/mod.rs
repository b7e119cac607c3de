//! Tests of the endpoint, on real gateways and databases, with a clock and a network that the test moves.
//!
//! This file has what they share. A [`World`] has Internet gateways and homes, and a [`Person`] is one
//! account. Nothing runs by itself: [`World::settle`] gives every loop rounds until all is quiet.

mod contacts;
mod damage;
mod delivery;
mod neighbours;
mod room;
mod secrecy;
mod sign_in;
mod years;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::*;
use crate::clock::{Clock, DAY, HOUR, MINUTE};
use crate::config::{Internet, Role, Upstream};
use crate::gateway::{
    NextHop, OutboundParcel, OutboundSender, Outcome, ParcelTransport, Policy, Shipment,
};
use crate::message::{Ramf, RegistrationRequest};
use crate::net::{Backoff, Content as _};
use crate::store::{Backend, Store};
use crate::testing::{NOW, SECOND};

const MIB: usize = 1 << 20;

struct TestClock(Mutex<(Timestamp, Instant)>);

impl Clock for TestClock {
    fn now(&self) -> Timestamp {
        self.0.lock().0
    }

    fn monotonic(&self) -> Instant {
        self.0.lock().1
    }
}

/// A gateway with its endpoint.
struct Site {
    gateway: Arc<Gateway>,
    endpoint: Arc<Endpoint>,
    store: Arc<dyn Store>,
    folder: Arc<DataFolder>,
    is_online: bool,
    _directory: Arc<TempDir>,
}

impl Site {
    async fn open(
        directory: Arc<TempDir>,
        folder: Arc<DataFolder>,
        policy: Policy,
        clock: Arc<TestClock>,
    ) -> Self {
        let store = Backend::sqlite(folder.clone()).open().await.unwrap();
        let gateway = Gateway::open(store.clone(), policy, clock).await.unwrap();
        let endpoint = Endpoint::new(gateway.clone(), folder.clone(), 4 << 30);
        Self { gateway, endpoint, store, folder, is_online: true, _directory: directory }
    }

    fn adjust(&self, change: impl FnOnce(&mut Policy)) {
        let mut policy = Policy::clone(&self.gateway.policy());
        change(&mut policy);
        self.gateway.set_policy(policy);
    }

    fn upstream(&self) -> Option<String> {
        let Role::Private { upstream } = &self.gateway.policy().role else { return None };
        upstream.as_ref().map(|upstream| upstream.address.clone())
    }

    /// The kinds of the endpoint's warnings.
    fn warnings(&self) -> Vec<String> {
        self.endpoint.warnings().iter().map(|warning| warning.text().kind).collect()
    }

    async fn count(&self, table: &str) -> i64 {
        self.endpoint.records.read().await.unwrap().count_rows(table).await
    }

    /// How many parcels it has accepted or let go, by which a test sees whether anything has moved.
    fn activity(&self) -> u64 {
        let counts = self.store.counts();
        counts.accepted + counts.collected + counts.sent + counts.dropped
    }
}

/// Carries homes' outbound parcels to their Internet gateways, or keeps them for the test to deal with.
#[derive(Default)]
struct Network {
    relays: Mutex<Vec<Arc<Gateway>>>,
    /// While this is present, parcels that leave a home are put here.
    intercepted: Mutex<Option<Vec<Bytes>>>,
    /// Keeps the parcels in order, although some take longer to read than others.
    turn: tokio::sync::Mutex<()>,
}

impl Network {
    fn relay(&self, address: &str) -> Arc<Gateway> {
        let is_at =
            |relay: &&Arc<Gateway>| relay.policy().role.internet().unwrap().address == address;
        self.relays.lock().iter().find(is_at).unwrap().clone()
    }

    async fn post(&self, parcel: Bytes) -> Outcome {
        let address = Ramf::decode(&parcel).unwrap().header.internet_address.unwrap();
        match self.relay(&address).admission.receive(parcel.into()).await {
            Ok(_) => Outcome::Delivered,
            Err(denial) if denial.cause.is_final() => Outcome::Refused(denial.reason),
            Err(denial) => panic!("{denial}"),
        }
    }
}

impl ParcelTransport for Network {
    async fn send(&self, parcel: OutboundParcel) -> Outcome {
        let _turn = self.turn.lock().await;
        let parcel = bytes_of(parcel).await;
        if let Some(kept) = &mut *self.intercepted.lock() {
            kept.push(parcel);
            return Outcome::Delivered;
        }
        self.post(parcel).await
    }
}

struct World {
    clock: Arc<TestClock>,
    net: Arc<Network>,
    relays: Vec<Site>,
    homes: Vec<Site>,
}

/// An account, and the number of its home.
#[derive(Clone)]
struct Person {
    name: &'static str,
    home: usize,
    access: Access,
}

impl World {
    async fn new(homes: usize) -> Self {
        let clock = Arc::new(TestClock(Mutex::new((NOW, Instant::now()))));
        let mut world = Self { clock, net: Arc::default(), relays: Vec::new(), homes: Vec::new() };
        for _ in 0..homes {
            world.homes.push(world.site(Policy::default()).await);
        }
        world
    }

    /// Alice and Bob, who are contacts, in two homes of the Internet gateway at a.example.
    async fn of_two() -> (Self, Person, Person) {
        let mut world = Self::new(2).await;
        world.add_relay("a.example").await;
        world.join(0, "a.example").await;
        world.join(1, "a.example").await;
        let (alice, bob) = (world.person("Alice", 0).await, world.person("Bob", 1).await);
        world.introduce(&alice, &bob).await;
        (world, alice, bob)
    }

    async fn site(&self, policy: Policy) -> Site {
        let directory = Arc::new(TempDir::new().unwrap());
        let folder = Arc::new(DataFolder::claim(directory.path(), None).unwrap());
        Site::open(directory, folder, policy, self.clock.clone()).await
    }

    async fn add_relay(&mut self, address: &str) {
        let internet = Internet {
            address: address.into(),
            host: None,
            allowed_gateways: None,
            quota: None,
            allow_private_targets: false,
        };
        let relay =
            self.site(Policy { role: Role::Internet { internet }, ..Policy::default() }).await;
        self.net.relays.lock().push(relay.gateway.clone());
        self.relays.push(relay);
    }

    /// Makes the gateway at `address` a home's Internet gateway.
    async fn join(&self, home: usize, address: &str) {
        let upstream = Some(Upstream { address: address.into(), url: None, id: None });
        self.homes[home].adjust(|policy| policy.role = Role::Private { upstream });
        self.pair_if_due(&self.homes[home]).await;
    }

    async fn pair_if_due(&self, home: &Site) {
        let Some(address) = home.upstream().filter(|_| home.gateway.keyring.is_pairing_due())
        else {
            return;
        };
        let (relay, key) = (self.net.relay(&address), &home.gateway.keyring.current_key().key);
        let authorization = relay.registrar.pre_register(key.id(), None).await.unwrap();
        let request = RegistrationRequest::sign(&authorization, key);
        let registration = relay.registrar.register(&request).await.unwrap();
        home.gateway.keyring.pair(&address, key.id(), registration).await.unwrap();
    }

    /// Stops a home and starts it again, after doing something to its folder.
    async fn restart(&mut self, home: usize, meanwhile: impl FnOnce(&std::path::Path)) {
        let Site { gateway, endpoint, store, folder, _directory, .. } = &self.homes[home];
        endpoint.close().await;
        store.close().await.unwrap();
        meanwhile(folder.path());
        let policy = Policy::clone(&gateway.policy());
        self.homes[home] =
            Site::open(_directory.clone(), folder.clone(), policy, self.clock.clone()).await;
    }

    fn at(&self, person: &Person) -> &Arc<Endpoint> {
        &self.homes[person.home].endpoint
    }

    async fn person(&self, name: &'static str, home: usize) -> Person {
        self.homes[home].endpoint.add_account(name).await.unwrap();
        Person { name, home, access: self.homes[home].endpoint.open_account(name).await.unwrap() }
    }

    async fn invite(&self, inviter: &Person, name: &str) -> Result<String> {
        let request = InvitationRequest {
            name: name.into(),
            lifetime: DEFAULT_INVITATION_LIFETIME,
            again: false,
        };
        Ok(self.at(inviter).invite(&inviter.access, request).await?.invitation)
    }

    async fn accept(&self, person: &Person, name: &str, invitation: &str) -> Result<ContactView> {
        self.at(person).add_contact(&person.access, name, invitation.as_bytes()).await
    }

    async fn introduce(&self, inviter: &Person, guest: &Person) {
        self.accept(guest, inviter.name, &self.invite(inviter, guest.name).await.unwrap())
            .await
            .unwrap();
        self.settle().await;
        assert_eq!(self.contact(inviter, guest.name).await.state, ContactState::Active);
    }

    async fn contact(&self, person: &Person, name: &str) -> ContactView {
        let contacts = self.at(person).contacts(&person.access).await.unwrap();
        contacts.into_iter().find(|contact| contact.name == name).unwrap()
    }

    async fn send_draft(&self, from: &Person, draft: Draft, content: &[u8]) -> Result<Sent> {
        let mut upload = self.at(from).begin_message(&from.access, draft).await?;
        upload.write(content).await?;
        upload.finish().await
    }

    /// Sends a text, and gives its id.
    async fn send(&self, from: &Person, to: &str, text: &str) -> String {
        self.send_draft(from, Draft { text: Some(text.into()), ..draft(to) }, &[]).await.unwrap().id
    }

    async fn send_file(&self, from: &Person, to: &str, content: &[u8]) -> String {
        self.send_draft(from, Draft { file_name: Some("file".into()), ..draft(to) }, content)
            .await
            .unwrap()
            .id
    }

    /// Sends a text, which must arrive and get its receipt.
    async fn tell(&self, from: &Person, to: &Person, text: &str) {
        let id = self.send(from, to.name, text).await;
        self.settle().await;
        assert_eq!(self.texts(to).await.last().map(String::as_str), Some(text));
        assert_eq!(self.state(from, &id).await, MessageState::Delivered, "{text}");
    }

    async fn message(&self, person: &Person, id: &str) -> MessageView {
        self.at(person).message(&person.access, id).await.unwrap()
    }

    async fn state(&self, person: &Person, id: &str) -> MessageState {
        self.message(person, id).await.state
    }

    async fn inbox(&self, person: &Person) -> Vec<MessageView> {
        let mut all = Vec::<MessageView>::new();
        loop {
            let query = MessageQuery {
                after: all.last().map(|last| last.id.clone()),
                ..Default::default()
            };
            let page = self.at(person).messages(&person.access, &query).await.unwrap();
            if page.is_empty() {
                return all
                    .into_iter()
                    .filter(|message| message.direction == Direction::In)
                    .collect();
            }
            all.extend(page);
        }
    }

    async fn texts(&self, person: &Person) -> Vec<String> {
        self.inbox(person).await.into_iter().filter_map(|message| message.text).collect()
    }

    async fn content(&self, person: &Person, id: &str) -> Result<Vec<u8>> {
        let (content, mut bytes) =
            (self.at(person).open_content(&person.access, id).await?, Vec::new());
        while (bytes.len() as u64) < content.size {
            bytes.extend(content.read(bytes.len() as u64).await?);
        }
        Ok(bytes)
    }

    /// Lets time pass, and runs the upkeep that the daemon would.
    async fn wait(&self, duration: Duration) {
        let (time, instant) = *self.clock.0.lock();
        *self.clock.0.lock() = (time + duration, instant + duration);
        for site in self.relays.iter().chain(&self.homes) {
            site.gateway.upkeep.follow_clock().await.unwrap();
            site.gateway.upkeep.tidy(&|| {}).await.unwrap();
            if site.endpoint.records.exist().unwrap() {
                site.endpoint.tidy().await.unwrap();
            }
        }
    }

    /// Gives every home rounds until no parcel moves any more.
    async fn settle(&self) {
        for _ in 0..100 {
            let before = self.activity();
            for home in self.homes.iter().filter(|home| home.endpoint.records.exist().unwrap()) {
                home.endpoint.send_round().await.unwrap();
                if home.is_online {
                    self.use_link(home).await;
                }
                self.use_neighbours_links(home).await;
                home.endpoint.receive_round().await.unwrap();
                home.endpoint.send_round().await.unwrap();
            }
            if self.activity() == before {
                return;
            }
        }
        panic!("the homes go on sending each other parcels for ever");
    }

    fn activity(&self) -> u64 {
        self.relays.iter().chain(&self.homes).map(Site::activity).sum()
    }

    /// Does what the uplink would: pairs, sends the outbound queue, and collects.
    async fn use_link(&self, home: &Site) {
        let Some(address) = home.upstream() else { return };
        self.pair_if_due(home).await;
        let backoff = Backoff::new(SECOND, SECOND);
        OutboundSender::new(home.gateway.outbound.clone(), NextHop::Upstream, backoff)
            .drain(&self.net)
            .await;
        let certificates =
            home.gateway.keyring.credentials().into_iter().map(|own| own.pairing.certificate);
        let collector = self.net.relay(&address).built_in.collect(certificates.collect()).await;
        let Some(mut collector) = collector.unwrap() else { return };
        while let Some(parcel) = collector.next().await.unwrap() {
            let (id, mut bytes) = (parcel.id, Vec::new());
            let mut body = collector.read(parcel).await.unwrap().unwrap();
            while let Some(piece) = collector.next_piece(&mut body).await.unwrap() {
                bytes.extend(piece);
            }
            let taken = home.gateway.admission.receive(bytes.into()).await;
            if taken.map_or_else(|denial| denial.cause.is_final(), |_| true) {
                collector.acknowledge(id);
            }
        }
        collector.commit().await.unwrap();
    }

    /// Sends a courier from a home to its Internet gateway and back.
    async fn send_courier(&self, home: usize) {
        let home = &self.homes[home];
        let (relay, home) = (self.net.relay(&home.upstream().unwrap()), &home.gateway);
        let requests = home.cargo.request_cargo().await.unwrap();
        for shipment in home.cargo.shipments().await.unwrap() {
            carry(shipment, &relay).await;
        }
        for request in requests {
            let (cca, shipment) = relay.cargo.answer_request(request.bytes).await.unwrap();
            carry(shipment, home).await;
            cca.mark_answered().await.unwrap();
        }
        self.settle().await;
    }

    /// Settles, and gives the parcels that have left the homes meanwhile in place of passing them on.
    async fn intercept(&self) -> Vec<Bytes> {
        *self.net.intercepted.lock() = Some(Vec::new());
        self.settle().await;
        self.net.intercepted.lock().take().unwrap()
    }
}

async fn bytes_of(parcel: OutboundParcel) -> Bytes {
    parcel.pieces().try_collect::<Vec<_>>().await.unwrap().concat().into()
}

async fn carry(mut shipment: Shipment, to: &Gateway) {
    while let Some(cargo) = shipment.next_cargo(usize::MAX).await.unwrap() {
        shipment.note_handed_over(&cargo.manifest).await.unwrap();
        assert_eq!(to.cargo.take_cargo(cargo.bytes).await.1, None);
    }
}

fn draft(contact: &str) -> Draft {
    Draft {
        contact: contact.into(),
        text: None,
        file_name: None,
        media_type: None,
        content_size: None,
        lifetime: DEFAULT_MESSAGE_LIFETIME,
        idempotency_key: None,
    }
}

/// Bytes that differ from chunk to chunk.
fn noise(size: usize) -> Vec<u8> {
    crate::secret::random_bytes::<251>().into_iter().cycle().take(size).collect()
}

fn kind_of<T>(outcome: Result<T>) -> Option<ErrorKind> {
    outcome.err().map(|error| error.kind)
}
