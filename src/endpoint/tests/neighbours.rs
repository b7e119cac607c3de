//! Accounts in homes that are neighbours.

use super::*;
use crate::pki::NodeId;

/// A link to a neighbour, which knows the sending home by `anchor`.
struct NextDoor {
    gateway: Arc<Gateway>,
    anchor: NodeId,
}

impl ParcelTransport for NextDoor {
    async fn send(&self, parcel: OutboundParcel) -> Outcome {
        let admission = &self.gateway.admission;
        admission.receive_from_neighbour(self.anchor, bytes_of(parcel).await.into()).await.unwrap();
        Outcome::Delivered
    }
}

impl World {
    async fn exchange_cards(&self) {
        for (home, other) in [(0, 1), (1, 0)] {
            let card = self.homes[other].gateway.neighbours.card().await.unwrap();
            self.homes[home].gateway.neighbours.add("Next door", &card, None).await.unwrap();
        }
    }

    /// Sends a home's parcels for its neighbour, if it has one.
    pub(super) async fn use_neighbours_links(&self, home: &Site) {
        for neighbour in home.gateway.neighbours.all() {
            let is_it =
                |site: &&Site| site.gateway.keyring.current_key().key.id() == neighbour.id();
            let gateway = self.homes.iter().find(is_it).unwrap().gateway.clone();
            let link = NextDoor { anchor: gateway.neighbours.all()[0].anchor, gateway };
            let (queue, hop) =
                (home.gateway.outbound.clone(), NextHop::Neighbour(neighbour.anchor));
            let sender = OutboundSender::new(queue, hop, Backoff::new(SECOND, SECOND));
            sender.drain(&Arc::new(link)).await;
        }
    }
}

#[tokio::test]
async fn accounts_become_contacts_in_homes_that_have_never_had_an_internet_gateway() {
    let world = World::new(2).await;
    let (alice, bob) = (world.person("Alice", 0).await, world.person("Bob", 1).await);
    let invitation = world.invite(&alice, "Bob").await.unwrap();
    let refusal = world.accept(&bob, "Alice", &invitation).await.unwrap_err();
    assert!(refusal.message.contains("add that home as a neighbour"));
    world.exchange_cards().await;
    world.accept(&bob, "Alice", &invitation).await.unwrap();
    world.settle().await;
    world.tell(&alice, &bob, "Hello").await;
    let file = noise(3 * MIB);
    world.send_file(&bob, "Alice", &file).await;
    world.settle().await;
    assert!(world.content(&alice, &world.inbox(&alice).await[0].id).await.unwrap() == file);
}

#[tokio::test]
async fn neighbours_stay_contacts_when_either_pairing_runs_out_and_when_it_returns() {
    for cut_off in [[true, false], [false, true], [true, true]] {
        let (mut world, alice, bob) = World::of_two().await;
        world.exchange_cards().await;
        for (home, is_cut_off) in world.homes.iter_mut().zip(cut_off) {
            home.is_online = !is_cut_off;
        }
        for _ in 0..10 {
            world.wait(40 * DAY).await;
            world.settle().await;
        }
        for text in ["Cut off", "Online again"] {
            world.tell(&alice, &bob, text).await;
            world.tell(&bob, &alice, text).await;
            world.homes.iter_mut().for_each(|home| home.is_online = true);
            world.settle().await;
        }
        for home in &world.homes {
            home.gateway.neighbours.remove("Next door").await.unwrap();
        }
        world.tell(&alice, &bob, "By the Internet alone").await;
    }
}

#[tokio::test]
async fn a_whole_file_is_queued_for_a_neighbour_that_only_a_stick_can_reach() {
    let mut world = World::new(2).await;
    world.add_relay("a.example").await;
    world.join(0, "a.example").await;
    world.exchange_cards().await;
    let (alice, bob) = (world.person("Alice", 0).await, world.person("Bob", 1).await);
    world.introduce(&alice, &bob).await;
    world.send_file(&alice, "Bob", &noise(6 * MIB)).await;
    let home = &world.homes[0];
    home.endpoint.send_round().await.unwrap();
    let waiting = home.gateway.health.status().await.unwrap().neighbours[0].queued;
    assert!(waiting.bytes > 6 * MIB as u64, "{waiting:?}");
}
