//! Two homes that have exchanged cards: what each takes from the other, and whose word deletes a parcel.

use super::cargo::{Bag, pack};
use super::*;
use crate::store::{ParcelId, Position};

const BINDING: [u8; 32] = [7; 32];

/// Two neighbours with an app each. The app `there` has authorized the one `here`.
struct Street {
    here: Rig,
    there: Rig,
    sender: Certificate,
    recipient: Certificate,
    /// The anchors by which `here` and `there` are known next door.
    anchors: [NodeId; 2],
}

impl Rig {
    async fn add_neighbour(&self, name: &str, other: &Rig) -> Result<NodeId, Denial> {
        let card = other.gateway.neighbours.card().await?;
        Ok(self.gateway.neighbours.add(name, &card, None).await?.id)
    }

    /// Dials the neighbour with this anchor, and reaches `listener`. Gives the anchor by which that knows us.
    async fn dial(&self, anchor: NodeId, listener: &Rig) -> Result<NodeId, Denial> {
        let (ours, theirs) = (&self.gateway.neighbours, &listener.gateway.neighbours);
        let neighbour = ours.by_anchor(anchor).unwrap();
        let greeting = ours.greet(neighbour, Flow::FromDialler, BINDING).await?;
        let greeted = theirs.take_greeting(greeting, BINDING).await?;
        ours.take_reply(anchor, greeted.reply, BINDING).await.map(|()| greeted.anchor)
    }

    async fn listed_for(&self, hop: &NextHop) -> Vec<ParcelId> {
        let listed = self.gateway.outbound.list_for(hop, Position::START).await.unwrap();
        listed.iter().map(|entry| entry.id).collect()
    }

    /// Takes to another home what this one would write on a stick for its only neighbour.
    async fn carry_to(&self, other: &Rig) -> Result<CargoCounts, Denial> {
        let mut shipments = self.gateway.cargo.shipments_for_neighbours().await?;
        let NeighbourShipment { card, shipment } = shipments.remove(0);
        other.gateway.cargo.take_card(card.bytes).await?;
        Ok(other.unload(&Bag { cargoes: pack(shipment).await, ..Bag::default() }).await)
    }
}

impl Street {
    async fn new() -> Self {
        let (here, there) = (Rig::new().await, Rig::new().await);
        let anchors = [
            there.add_neighbour("Here", &here).await.unwrap(),
            here.add_neighbour("There", &there).await.unwrap(),
        ];
        let (sender, recipient) = (here.register(0).await, there.register(1).await);
        Self { here, there, sender: sender.unwrap(), recipient: recipient.unwrap(), anchors }
    }

    fn draft(&self, address: Option<&str>) -> Draft {
        let draft = self.here.draft(0, &self.recipient).lasting(80 * DAY);
        draft.with(|header| header.internet_address = address.map(Into::into))
    }

    async fn send(&self, address: Option<&str>) -> Vec<u8> {
        self.here.store(&self.sender, self.draft(address).parcel()).await
    }

    fn next_door(&self) -> NextHop {
        NextHop::Neighbour(self.anchors[1])
    }

    async fn hand_over(&self, parcel: Vec<u8>) -> Result<Accepted, Cause> {
        let admission = &self.there.gateway.admission;
        admission.receive_from_neighbour(self.anchors[0], parcel.into()).await.map_err(cause)
    }

    async fn wait(&mut self, duration: Duration) {
        self.here.wait(duration).await;
        self.there.wait(duration).await;
    }
}

#[tokio::test]
async fn a_card_is_added_once_under_a_name_that_can_be_shown() {
    let Street { mut here, there, .. } = Street::new().await;
    let third = Rig::new().await;
    for (name, home, reason) in [
        ("Me", &here, "own card"),
        ("Again", &there, "under the name There"),
        (" ", &third, "printable"),
        ("a\u{1b}[2J", &third, "printable"),
        (&"x".repeat(65), &third, "printable"),
    ] {
        let refusal = here.add_neighbour(name, home).await.unwrap_err().reason;
        assert!(refusal.contains(reason), "{refusal}");
    }
    let id = here.add_neighbour("THERE", &third).await.unwrap();
    here.restart().await;
    let listed = here.status().await.neighbours;
    assert_eq!(listed.iter().map(|it| (&*it.name, it.id)).collect::<Vec<_>>(), [("THERE", id)]);
}

#[tokio::test]
async fn each_end_must_be_the_one_whose_card_the_other_has() {
    let Street { here, there, anchors, .. } = Street::new().await;
    assert_eq!(here.dial(anchors[1], &there).await.unwrap(), anchors[0]);
    let stranger = Rig::new().await;
    stranger.add_neighbour("There", &there).await.unwrap();
    stranger.add_neighbour("Here", &here).await.unwrap();
    assert!(stranger.dial(anchors[1], &there).await.unwrap_err().reason.contains("not been added"));
    assert!(here.dial(anchors[1], &stranger).await.unwrap_err().reason.contains("present card"));

    // Whoever passes a greeting on has another TLS session with its recipient.
    let neighbours = &here.gateway.neighbours;
    let greeting = neighbours.greet(neighbours.all().remove(0), Flow::FromDialler, BINDING).await;
    assert!(there.gateway.neighbours.take_greeting(greeting.unwrap(), [8; 32]).await.is_err());
}

#[tokio::test]
async fn neighbours_outlast_rotations_at_both_ends_but_not_a_revocation() {
    let mut street = Street::new().await;
    let (earlier, anchors) = (street.send(None).await, street.anchors);
    for home in [&street.here, &street.there, &street.there] {
        home.gateway.keyring.rotate_key().await.unwrap();
    }
    street.there.restart().await;
    assert_eq!(street.here.dial(anchors[1], &street.there).await.unwrap(), anchors[0]);
    assert_eq!(street.here.status().await.neighbours[0].id, street.there.status().await.id);
    street.recipient = street.there.register(1).await.unwrap();
    street.send(None).await;
    assert_eq!(street.here.listed_for(&street.next_door()).await.len(), 2);
    assert_eq!(street.hand_over(earlier).await, Ok(Accepted::Stored));

    let Street { here, there, .. } = street;
    there.gateway.keyring.revoke_keys().await.unwrap();
    assert!(here.dial(anchors[1], &there).await.is_err());
    assert!(there.dial(anchors[0], &here).await.is_err());
    let anchor = here.add_neighbour("There", &there).await.unwrap();
    assert_eq!(there.dial(anchors[0], &here).await.unwrap(), anchor);
}

#[tokio::test]
async fn a_parcel_goes_upstream_only_with_an_address_and_while_its_neighbour_is_away() {
    let street = Street::new().await;
    for address in [Some("a.example"), None, Some("standalone.invalid")] {
        street.send(address).await;
    }
    let Street { here, sender, anchors, .. } = &street;
    here.store(sender, here.internet_draft(0).parcel()).await;
    let (for_them, upstream) =
        (here.listed_for(&street.next_door()).await, here.listed_for(&NextHop::Upstream).await);
    assert_eq!((for_them.len(), upstream.len(), for_them[0]), (3, 2, upstream[0]));
    let link = here.gateway.neighbours.note_connected(anchors[1]);
    assert_eq!(here.listed_for(&NextHop::Upstream).await, upstream[1..]);
    drop(link);
    assert_eq!(here.listed_for(&NextHop::Upstream).await, upstream);
}

#[tokio::test]
async fn the_internet_gateways_refusal_leaves_a_parcel_for_its_neighbour_whose_own_is_final() {
    let mut street = Street::new().await;
    street.send(Some("a.example")).await;
    let (id, refusal) =
        (street.here.listed_for(&NextHop::Upstream).await[0], Outcome::Refused("no".into()));
    // A repair leaves a parcel's home unknown for a while.
    street.here.restart_after("UPDATE named_parcels SET home = x''".into()).await;
    street.here.gateway.outbound.settle(&NextHop::Upstream, id, 0, &refusal).await.unwrap();
    street.here.restart().await;
    assert_eq!(street.here.listed_for(&NextHop::Upstream).await, []);
    assert_eq!(street.here.listed_for(&street.next_door()).await, [id]);
    assert_eq!(street.here.status().await.warnings, []);
    street.here.gateway.outbound.settle(&street.next_door(), id, 0, &refusal).await.unwrap();
    assert_eq!(street.here.queued().await, (0, 0));
    assert!(street.here.status().await.warnings[0].says("dropped"));
}

#[tokio::test]
async fn parcels_that_were_queued_before_the_card_came_find_their_neighbour() {
    let mut street = Street::new().await;
    street.here.gateway.neighbours.remove("there").await.unwrap();
    let without_address = street.draft(None).parcel();
    assert_eq!(street.here.deliver(&street.sender, &without_address).await, Err(Cause::Invalid));
    street.send(Some("a.example")).await;
    street.send(Some("a.example")).await;
    // A release that knew no neighbours recorded no homes.
    let first = street.here.listed_for(&NextHop::Upstream).await[0];
    let forget = format!("UPDATE named_parcels SET home = x'' WHERE parcel = {}", first.0);
    street.here.restart_after(forget).await;
    street.here.add_neighbour("There", &street.there).await.unwrap();
    assert_eq!(street.here.listed_for(&street.next_door()).await.len(), 2);
}

#[tokio::test]
async fn a_neighbour_cannot_send_through_us_and_has_a_bounded_share() {
    let street = Street::new().await;
    assert_eq!(street.hand_over(street.here.internet_draft(0).parcel()).await, Err(Cause::Invalid));
    street.there.adjust(|policy| policy.storage.max_size.0 = 4 << 20);
    let (draft, mut taken) = (street.draft(None).sized(100_000), 0);
    while street.hand_over(draft.parcel()).await == Ok(Accepted::Stored) {
        taken += 100_000;
    }
    let share = street.there.gateway.policy().share_of_app() / 2;
    assert!((share - 200_000..=share).contains(&taken), "{taken} of {share}");
    assert_eq!(street.hand_over(draft.parcel()).await, Err(Cause::Full));
    assert!(street.there.status().await.warnings.iter().any(|warning| warning.says("Here")));
    assert_eq!(street.there.receive(&draft.parcel()).await, Ok(Accepted::Stored));
    street.there.collect(&street.recipient).await;
    assert_eq!(street.hand_over(draft.parcel()).await, Ok(Accepted::Stored));
}

#[tokio::test]
async fn a_stick_brings_only_the_neighbours_parcels_and_its_acknowledgement_deletes_them() {
    let street = Street::new().await;
    let (Street { here, there, sender, recipient, .. }, parcel) =
        (&street, street.send(None).await);
    here.store(sender, here.internet_draft(0).parcel()).await;
    let counts = here.carry_to(there).await.unwrap();
    assert_eq!((counts.parcels, counts.invalid, here.queued().await), (1, 0, (0, 2)));
    assert_eq!(street.hand_over(parcel.clone()).await, Ok(Accepted::AlreadyHave));
    assert_eq!(there.carry_to(here).await.unwrap().acknowledgements, 1);
    assert_eq!(here.listed_for(&street.next_door()).await, []);
    assert_eq!(here.queued().await, (0, 1));
    assert!(there.collect(recipient).await == [parcel]);
}

#[tokio::test]
async fn a_neighbour_cannot_acknowledge_what_is_for_another() {
    let Street { here, there, sender, anchors, .. } = Street::new().await;
    let draft = here.internet_draft(0).with(|header| header.message_id = "guessed".into());
    here.store(&sender, draft.parcel()).await;
    let claim = Acknowledgement::of(sender.subject(), &draft.header);
    there.store.add_acknowledgement(anchors[0], &claim, NOW + DAY).await.unwrap();
    assert_eq!(there.carry_to(&here).await.unwrap().cargoes, 1);
    assert_eq!(here.queued().await, (0, 1));
}

#[tokio::test]
async fn sticks_work_for_years_through_rotations_and_trips_in_one_direction_only() {
    let mut street = Street::new().await;
    for trip in 0..8 {
        street.wait(100 * DAY).await;
        if trip % 3 == 1 {
            street.here.gateway.keyring.rotate_key().await.unwrap();
            street.there.gateway.keyring.rotate_key().await.unwrap();
            street.there.carry_to(&street.here).await.unwrap();
        }
        street.sender = street.here.register(0).await.unwrap();
        street.recipient = street.there.register(1).await.unwrap();
        let parcel = street.send(None).await;
        assert_eq!(street.here.carry_to(&street.there).await.unwrap().parcels, 1, "trip {trip}");
        assert!(street.there.collect(&street.recipient).await == [parcel]);
    }
}
