//! A home and its Internet gateway that have no link, and exchange only cargo.

use bytes::Bytes;

use super::*;
use crate::store::ChannelEnds;

pub(super) struct Blackout {
    pub(super) home: Rig,
    pub(super) relay: Rig,
    pub(super) app: Certificate,
}

/// What a courier holds.
#[derive(Clone, Default)]
pub(super) struct Bag {
    pub(super) ccas: Vec<Bytes>,
    pub(super) cargoes: Vec<Bytes>,
}

/// Packs the next cargo, and records it as handed to a courier.
async fn hand_over(shipment: &mut Shipment, room: usize) -> Option<(Bytes, CargoCounts)> {
    let Cargo { bytes, manifest } = shipment.next_cargo(room).await.unwrap()?;
    shipment.note_handed_over(&manifest).await.unwrap();
    Some((bytes, manifest.counts))
}

pub(super) async fn pack(mut shipment: Shipment) -> Vec<Bytes> {
    let mut cargoes = Vec::new();
    while let Some((cargo, _)) = hand_over(&mut shipment, usize::MAX).await {
        cargoes.push(cargo);
    }
    cargoes
}

impl Rig {
    pub(super) async fn unload(&self, bag: &Bag) -> CargoCounts {
        let mut total = CargoCounts::default();
        for cargo in &bag.cargoes {
            total += self.gateway.cargo.take_cargo(cargo.clone()).await.0;
        }
        total
    }

    pub(super) async fn load(&self) -> Bag {
        let ccas = self
            .gateway
            .cargo
            .request_cargo()
            .await
            .unwrap()
            .into_iter()
            .map(|request| request.bytes);
        let mut bag = Bag { ccas: ccas.collect(), cargoes: Vec::new() };
        for shipment in self.gateway.cargo.shipments().await.unwrap() {
            bag.cargoes.extend(pack(shipment).await);
        }
        bag
    }

    pub(super) async fn answer(&self, bag: &Bag) -> Result<Bag, Cause> {
        let (cca, shipment) =
            self.gateway.cargo.answer_request(bag.ccas[0].clone()).await.map_err(cause)?;
        let cargoes = pack(shipment).await;
        cca.mark_answered().await.unwrap();
        Ok(Bag { cargoes, ..Bag::default() })
    }

    pub(super) async fn queued(&self) -> (u64, u64) {
        let queues = self.status().await.queues;
        (queues.local.parcels, queues.outbound.parcels)
    }
}

impl Blackout {
    pub(super) async fn new() -> Self {
        let (home, relay) = (Rig::new().await, Rig::at("a.example").await);
        home.pair_with(&relay).await.unwrap();
        Self { app: home.register(0).await.unwrap(), home, relay }
    }

    pub(super) async fn send_out(&self, size: usize) -> Vec<u8> {
        let draft = self.home.internet_draft(0).sized(size).lasting(80 * DAY);
        self.home.store(&self.app, draft.parcel()).await
    }

    pub(super) async fn send_in(&self, size: usize) -> Vec<u8> {
        let parcel = self.relay.draft(1, &self.app).sized(size).lasting(80 * DAY).parcel();
        assert_eq!(self.relay.receive(&parcel).await, Ok(Accepted::Stored));
        parcel
    }

    pub(super) async fn wait(&mut self, duration: Duration) {
        self.home.wait(duration).await;
        self.relay.wait(duration).await;
    }

    /// Sends a courier to the relay and back. Returns the counts of what reached the relay, and of
    /// what came home.
    pub(super) async fn round_trip(&self) -> (CargoCounts, CargoCounts) {
        let bag = self.home.load().await;
        let there = self.relay.unload(&bag).await;
        (there, self.home.unload(&self.relay.answer(&bag).await.unwrap()).await)
    }
}

#[tokio::test]
async fn a_parcel_stays_queued_until_its_acknowledgement_returns() {
    let net = Blackout::new().await;
    net.send_out(5).await;
    let incoming = net.send_in(5).await;
    let _lost = net.home.load().await;
    assert_eq!(net.home.queued().await, (0, 1));
    let (there, back) = net.round_trip().await;
    assert_eq!((there.parcels, back.parcels, back.acknowledgements), (1, 1, 1));
    assert_eq!((net.home.queued().await, net.relay.queued().await), ((1, 0), (1, 1)));
    assert_eq!(net.home.receive(&incoming).await, Ok(Accepted::AlreadyHave));
    net.round_trip().await;
    assert_eq!(net.relay.queued().await, (0, 1));
    assert!(net.home.collect(&net.app).await == [incoming]);
}

#[tokio::test]
async fn a_parcel_that_comes_twice_gets_one_acknowledgement() {
    let net = Blackout::new().await;
    net.send_in(5).await;
    let bag = net.relay.answer(&net.home.load().await).await.unwrap();
    assert_eq!([net.home.unload(&bag).await.parcels, net.home.unload(&bag).await.parcels], [1, 0]);
    let mut shipment = net.home.gateway.cargo.shipments().await.unwrap().remove(0);
    assert_eq!(hand_over(&mut shipment, usize::MAX).await.unwrap().1.acknowledgements, 1);
}

#[tokio::test]
async fn cargo_is_cut_to_the_room_that_there_is_and_leaves_out_what_has_expired() {
    let mut net = Blackout::new().await;
    net.home.store(&net.app, net.home.internet_draft(0).lasting(MINUTE).parcel()).await;
    for size in [100_000, 500_000, 100_000, 100_000] {
        net.send_out(size).await;
    }
    net.wait(2 * MINUTE).await;
    let (mut shipment, mut sizes) =
        (net.home.gateway.cargo.shipments().await.unwrap().remove(0), vec![]);
    while let Some((cargo, counts)) = hand_over(&mut shipment, 250_000).await {
        assert!(cargo.len() <= 250_000);
        sizes.push(counts.parcels);
    }
    assert_eq!((sizes, shipment.left_behind), (vec![1, 2], 1));
}

#[tokio::test]
async fn cargo_that_cannot_be_stored_is_postponed_and_invalid_cargo_is_not() {
    let net = Blackout::new().await;
    net.send_in(50_000).await;
    net.send_in(5).await;
    let mut bag = net.relay.answer(&net.home.load().await).await.unwrap();
    let mut altered = bag.cargoes[0].to_vec();
    altered[5000] ^= 1;
    bag.cargoes.extend([altered.into(), Bytes::new()]);
    net.home.adjust(|policy| policy.storage.max_size.0 = 40_000);
    let counts = net.home.unload(&bag).await;
    assert_eq!((counts.parcels, counts.postponed, counts.invalid), (1, 1, 2));
    net.home.adjust(|policy| policy.storage = Storage::default());
    let counts = net.home.unload(&bag).await;
    assert_eq!((counts.parcels, counts.postponed), (1, 0));
}

#[tokio::test]
async fn only_our_own_peer_may_send_cargo() {
    let (net, other) = (Blackout::new().await, Blackout::new().await);
    net.send_out(5).await;
    let bag = net.home.load().await;
    assert_eq!(other.relay.unload(&bag).await.invalid, 1);
    assert_eq!(other.relay.answer(&bag).await.err(), Some(Cause::Invalid));
    net.relay.gateway.nodes.revoke_node(net.home.status().await.id).await.unwrap();
    assert_eq!(net.relay.unload(&bag).await.invalid, 1);
}

#[tokio::test]
async fn a_cca_is_answered_once_and_may_be_begun_three_times() {
    let mut net = Blackout::new().await;
    let (answered, broken) = (net.home.load().await, net.home.load().await);
    net.relay.answer(&answered).await.unwrap();
    for _ in 0..3 {
        let (cca, _) =
            net.relay.gateway.cargo.answer_request(broken.ccas[0].clone()).await.unwrap();
        assert_eq!(net.relay.answer(&broken).await.err(), Some(Cause::Unavailable));
        cca.count_try().await.unwrap();
    }
    net.relay.restart().await;
    for bag in [answered, broken] {
        assert_eq!(net.relay.answer(&bag).await.err(), Some(Cause::Forbidden));
    }
}

#[tokio::test]
async fn a_courier_may_take_a_month_each_way_and_the_keys_are_then_deleted() {
    let mut net = Blackout::new().await;
    net.send_in(5).await;
    let (bag, peer) = (net.home.load().await, net.relay.status().await.id);
    let cca = Ramf::decode(&bag.ccas[0]).unwrap();
    let payload = cca.payload(&cca.verify(NOW, &SignatureCache::default()).unwrap());
    let key_id = Envelope::decode(&payload).unwrap().originator.id;
    net.wait(29 * DAY).await;
    let back = net.relay.answer(&bag).await.unwrap();
    net.wait(29 * DAY).await;
    net.home.restart().await;
    assert_eq!(net.home.unload(&back).await.parcels, 1);
    assert!(net.home.store.session_key(peer, &key_id).await.unwrap().is_some());
    net.wait(3 * DAY).await;
    assert!(net.home.store.session_key(peer, &key_id).await.unwrap().is_none());
}

#[tokio::test]
async fn two_years_pass_with_a_courier_every_ten_weeks() {
    let (mut net, mut rotations) = (Blackout::new().await, 0);
    for _ in 0..11 {
        net.wait(70 * DAY).await;
        rotations += net.round_trip().await.1.certificates;
        net.app = net.home.register(0).await.unwrap();
        let parcel = net.send_in(5).await;
        net.round_trip().await;
        assert!(net.home.collect(&net.app).await == [parcel]);
    }
    assert!((4..=8).contains(&rotations), "{rotations}");
}

#[tokio::test]
async fn a_rotation_must_be_for_our_key_from_our_internet_gateway_and_newer() {
    let mut net = Blackout::new().await;
    let ends = ChannelEnds { own: net.home.status().await.id, peer: net.relay.status().await.id };
    let first = net.home.gateway.keyring.credentials().remove(0).pairing.certificate;
    net.wait(100 * DAY).await;
    let stranger = Rig::with(net.home.now(), |_| {}).await;
    stranger.adjust(|policy| policy.role = internet_at("a.example"));
    let issue = async |issuer: &Rig, key: &PublicKey| {
        let issued = issuer.gateway.registrar.issue_to(key.clone(), issuer.now()).await.unwrap();
        CertificationPath {
            leaf: issued.node_certificate,
            authorities: vec![issued.gateway_certificate],
        }
    };
    let good = issue(&net.relay, first.key()).await;
    for (path, verdict) in [
        (issue(&net.relay, key(3).public()).await, Err(Cause::Invalid)),
        (issue(&stranger, first.key()).await, Err(Cause::Invalid)),
        (good.clone(), Ok(true)),
        (good, Ok(false)),
        (CertificationPath { leaf: first, authorities: vec![] }, Ok(false)),
    ] {
        assert_eq!(
            net.home.gateway.keyring.rotate_pairing(ends, path).await.map_err(cause),
            verdict
        );
    }
}

#[tokio::test]
async fn a_homes_revocation_goes_in_its_next_cargo() {
    let mut net = Blackout::new().await;
    let (stolen, id) = (net.home.load().await, net.home.status().await.id);
    net.home.gateway.keyring.revoke_keys().await.unwrap();
    net.home.restart().await;
    assert_eq!(net.relay.unload(&net.home.load().await).await.revocations, 1);
    assert_eq!(net.relay.answer(&stolen).await.err(), Some(Cause::Invalid));
    assert!(net.relay.status().await.warnings[0].says(&id.to_string()));
    net.wait(181 * DAY).await;
    assert!(net.relay.status().await.warnings.is_empty());
    assert!(net.home.store.revoked_keys(NOW).await.unwrap().is_empty());
}

#[tokio::test]
async fn an_internet_gateways_revocation_is_the_answer_to_any_cca() {
    let net = Blackout::new().await;
    net.send_in(5).await;
    net.relay.gateway.keyring.revoke_keys().await.unwrap();
    let (_, back) = net.round_trip().await;
    assert_eq!((back.revocations, back.parcels), (1, 0));
    let status = net.home.status().await;
    assert_eq!(status.upstream.state, UpstreamState::Unpaired);
    assert!(status.warnings[0].says("revoked"));
    assert!(net.home.gateway.cargo.shipments().await.unwrap().is_empty());
}

#[tokio::test]
async fn parcels_that_are_never_acknowledged_do_not_crowd_others_off_a_small_stick() {
    let mut net = Blackout::new().await;
    let invalid = net
        .home
        .internet_draft(0)
        .with(|header| header.internet_address = Some("a.example".into()));
    for _ in 0..4 {
        net.home.store(&net.app, invalid.sized(100_000).parcel()).await;
    }
    let mut arrivals = Vec::new();
    for trip in 0..4 {
        if trip % 2 == 0 {
            net.send_out(100_000).await;
        }
        let mut shipment = net.home.gateway.cargo.shipments().await.unwrap().remove(0);
        let (cargo, counts) = hand_over(&mut shipment, 350_000).await.unwrap();
        assert_eq!(counts.parcels, 3);
        arrivals.push(net.relay.gateway.cargo.take_cargo(cargo).await.0.parcels);
        net.home.restart().await;
    }
    assert_eq!(arrivals, [0, 1, 1, 0], "a new parcel goes before all that have travelled");
}

impl Rig {
    /// Makes one call for cargo in pieces of 100 kB, in which the courier acknowledges up to
    /// `count` cargoes.
    async fn call(&self, bag: &Bag, count: usize) -> Result<Vec<CargoCounts>, Cause> {
        let (mut cca, shipment) =
            self.gateway.cargo.answer_request(bag.ccas[0].clone()).await.map_err(cause)?;
        cca.count_try().await.map_err(cause)?;
        let (mut shipment, mut taken) = (cca.resume(shipment, 100_000).await.unwrap(), vec![]);
        while let Some(Cargo { manifest, .. }) = shipment.next_cargo(usize::MAX).await.unwrap()
            && taken.len() < count
        {
            shipment.note_handed_over(&manifest).await.unwrap();
            cca.note_progress(&manifest).await.unwrap();
            taken.push(manifest.counts);
        }
        Ok(taken)
    }
}

#[tokio::test]
async fn in_pieces_the_notes_go_first_and_larger_parcels_alone_and_last_by_size() {
    let net = Blackout::new().await;
    for size in [900_000, 40_000, 300_000, 40_000, 40_000] {
        net.send_in(size).await;
    }
    net.send_out(5).await;
    let bag = net.home.load().await;
    net.relay.unload(&bag).await;
    let cargoes = net.relay.call(&bag, usize::MAX).await.unwrap();
    let contents =
        cargoes.iter().map(|one| (one.acknowledgements, one.parcels, one.bytes / 100_000));
    assert_eq!(contents.collect::<Vec<_>>(), [(1, 2, 0), (0, 1, 0), (0, 1, 3), (0, 1, 9)]);
}

#[tokio::test]
async fn a_cca_goes_on_where_it_was_cut_short_for_as_long_as_each_call_brings_something() {
    let mut net = Blackout::new().await;
    let home = net.home.status().await.id;
    for number in 0..1000 {
        let name = Acknowledgement {
            sender: home,
            recipient_id: home.to_string(),
            message_id: number.to_string(),
        };
        net.relay.store.add_acknowledgement(home, &name, NOW + DAY).await.unwrap();
    }
    for _ in 0..6 {
        net.send_in(60_000).await;
    }
    let (bag, mut total) = (net.home.load().await, CargoCounts::default());
    while let [counts] = net.relay.call(&bag, 1).await.unwrap()[..] {
        total += counts;
        net.relay.restart().await;
    }
    assert_eq!((total.acknowledgements, total.parcels), (1000, 6));
    assert!(total.cargoes > 3);

    // Only the home's own acknowledgement deletes a parcel, so another CCA gets them all again.
    let again = net.relay.call(&net.home.load().await, usize::MAX).await.unwrap();
    assert_eq!(again.iter().map(|counts| counts.parcels).sum::<u64>(), 6);
}

#[tokio::test]
async fn after_a_call_that_brought_nothing_the_pieces_are_smaller_for_that_cca() {
    let net = Blackout::new().await;
    for _ in 0..20 {
        net.send_in(8000).await;
    }
    let bag = net.home.load().await;
    assert_eq!(net.relay.call(&bag, 0).await, Ok(vec![]));
    assert_eq!(net.relay.call(&bag, 1).await.unwrap()[0].parcels, 2);
    assert_eq!(net.relay.call(&bag, 1).await.unwrap()[0].parcels, 2);
    assert!(net.relay.call(&net.home.load().await, 1).await.unwrap()[0].parcels > 7);
}

#[tokio::test]
async fn an_internet_gateway_always_issues_for_150_days_and_earlier_certificates_still_work() {
    let mut net = Blackout::new().await;
    for _ in 0..17 {
        net.wait(10 * DAY).await;
        let issued = net.relay.register(1).await.unwrap();
        assert!(issued.period().not_after >= net.relay.now() + 150 * DAY);
    }
    let from_the_first_pairing = net.relay.draft(1, &net.app).parcel();
    assert_eq!(net.relay.receive(&from_the_first_pairing).await, Ok(Accepted::Stored));
    let own_certificates = |rig: &Rig| rig.gateway.keyring.identity().certificates.len();
    assert_eq!(own_certificates(&net.relay), 6);
    assert_eq!(own_certificates(&net.home), 3, "a pairing, and two that it issued itself");
}
