//! A home that carries cargo between another home and that one's Internet gateway.

use bytes::Bytes;

use super::cargo::{Bag, Blackout};
use super::*;
use crate::store::{CarriedKind, CarriedState, CarryingQuota};

const QUOTA: CarryingQuota = CarryingQuota { bytes: 1 << 20, share_percent: 50 };

impl Rig {
    async fn carrier() -> Self {
        Self::with(NOW, |policy| policy.carrying = Some(QUOTA)).await
    }

    async fn carry(&self, bytes: &Bytes, from: CarriedFrom) -> Result<bool, Cause> {
        let verified = self.gateway.carrier.verify(bytes.clone(), 0).await.map_err(cause)?;
        self.gateway.carrier.store(verified, from).await.map_err(cause)
    }

    async fn carry_all(&self, bag: &Bag, from: CarriedFrom) {
        for bytes in bag.cargoes.iter().chain(&bag.ccas) {
            assert_eq!(self.carry(bytes, from).await, Ok(true));
        }
    }

    /// Gives up all that is carried.
    async fn pass_on(&self) -> Bag {
        let (carrier, mut bag) = (&self.gateway.carrier, Bag::default());
        for item in carrier.list().await.unwrap() {
            let pile = if item.kind == CarriedKind::Cca { &mut bag.ccas } else { &mut bag.cargoes };
            pile.push(carrier.read(&item).await.unwrap().unwrap().to_vec().into());
            carrier.note_passed_on(&[item.digest]).await.unwrap();
        }
        bag
    }
}

#[tokio::test]
async fn cargo_goes_there_and_back_across_restarts_and_is_not_taken_twice() {
    let (net, mut carrier) = (Blackout::new().await, Rig::carrier().await);
    net.send_out(200_000).await;
    let (incoming, outward) = (net.send_in(5).await, net.home.load().await);
    carrier.carry_all(&outward, CarriedFrom::Caller).await;
    carrier.restart().await;
    let totals = carrier.status().await.carrying.unwrap();
    assert_eq!((totals.cargoes, totals.requests, carrier.queued().await), (1, 1, (0, 0)));

    let bag = carrier.pass_on().await;
    assert_eq!(net.relay.unload(&bag).await.parcels, 1);
    carrier.carry_all(&net.relay.answer(&bag).await.unwrap(), CarriedFrom::Abroad).await;
    carrier.restart().await;
    net.home.unload(&carrier.pass_on().await).await;
    assert!(net.home.collect(&net.app).await == [incoming] && net.home.queued().await == (0, 0));
    for bytes in outward.ccas.iter().chain(&outward.cargoes) {
        assert_eq!(carrier.carry(bytes, CarriedFrom::Neighbour).await, Ok(false));
    }
    assert_eq!(carrier.status().await.carrying, Some(Default::default()));
}

#[tokio::test]
async fn only_valid_cargo_is_taken_and_for_a_home_only_if_it_has_asked() {
    let (net, mut carrier) = (Blackout::new().await, Rig::carrier().await);
    let (parcel, _) = (net.send_out(5000).await, net.send_in(5).await);
    let outward = net.home.load().await;
    let homeward = net.relay.answer(&outward).await.unwrap().cargoes.remove(0);
    let mut altered = outward.cargoes[0].to_vec();
    altered[3000] ^= 1;
    for bytes in [altered.into(), parcel.into(), Bytes::new(), homeward.clone()] {
        assert!(carrier.carry(&bytes, CarriedFrom::Caller).await.unwrap_err().is_final());
    }
    assert_eq!(carrier.carry(&outward.cargoes[0], CarriedFrom::Abroad).await, Err(Cause::Invalid));
    carrier.carry(&outward.ccas[0], CarriedFrom::Caller).await.unwrap();
    assert_eq!(carrier.carry(&homeward, CarriedFrom::Caller).await, Ok(true));
    carrier.wait(200 * DAY).await;
    assert_eq!(carrier.carry(&outward.cargoes[0], CarriedFrom::Caller).await, Err(Cause::Invalid));
}

#[tokio::test]
async fn a_homes_later_visit_takes_the_place_of_its_earlier_one() {
    let (mut net, mut carrier) = (Blackout::new().await, Rig::carrier().await);
    net.send_out(5).await;
    carrier.carry_all(&net.home.load().await, CarriedFrom::Caller).await;
    let earlier = carrier.gateway.carrier.list().await.unwrap();
    net.wait(HOUR).await;
    carrier.wait(HOUR).await;
    net.send_out(5).await;
    carrier.carry_all(&net.home.load().await, CarriedFrom::Caller).await;
    let digests: Vec<_> = earlier.iter().map(|item| item.digest).collect();
    assert_eq!(carrier.gateway.carrier.states(&digests).await.unwrap(), [CarriedState::Known; 2]);
    let bag = carrier.pass_on().await;
    assert_eq!((bag.ccas.len(), bag.cargoes.len()), (1, 1));
    assert_eq!(
        (net.relay.unload(&bag).await.parcels, carrier.status().await.warnings),
        (2, vec![])
    );
}

#[tokio::test]
async fn a_refusal_for_want_of_room_and_cargo_left_with_carrying_off_are_warnings() {
    let (net, mut carrier) = (Blackout::new().await, Rig::carrier().await);
    net.send_out(600_000).await;
    let bag = net.home.load().await;
    assert_eq!(carrier.carry(&bag.cargoes[0], CarriedFrom::Caller).await, Err(Cause::Full));
    assert_eq!(carrier.carry(&bag.ccas[0], CarriedFrom::Caller).await, Ok(true));
    assert_eq!(carrier.status().await.warnings, [Warning::CarrierFull]);
    carrier.adjust(|policy| policy.carrying = None);
    carrier.restart().await;
    assert_eq!(carrier.status().await.warnings, [Warning::CarryingOff(bag.ccas[0].len() as u64)]);
}

#[tokio::test]
async fn cargo_that_the_disk_has_changed_is_dropped_with_a_warning_and_may_come_again() {
    let (net, mut carrier) = (Blackout::new().await, Rig::carrier().await);
    net.send_out(5000).await;
    let cargo = net.home.load().await.cargoes.remove(0);
    carrier.carry(&cargo, CarriedFrom::Caller).await.unwrap();
    carrier.restart_after("UPDATE carried_chunks SET data = zeroblob(length(data))".into()).await;
    let item = carrier.gateway.carrier.list().await.unwrap().remove(0);
    assert_eq!(carrier.gateway.carrier.read(&item).await.unwrap(), None);
    assert!(carrier.status().await.warnings[0].says("damaged"));
    assert_eq!(carrier.carry(&cargo, CarriedFrom::Caller).await, Ok(true));
    carrier.tick().await;
    assert!(carrier.pass_on().await.cargoes == [cargo]);
}

#[tokio::test]
async fn a_request_collects_only_until_it_has_left_and_a_cargo_cannot_pass_for_one() {
    let (net, carrier) = (Blackout::new().await, Rig::carrier().await);
    net.send_out(5).await;
    let used = net.home.load().await;
    carrier.carry_all(&used, CarriedFrom::Caller).await;
    let collect = async |request: &Bytes| {
        let request = carrier.gateway.carrier.verify(request.clone(), 0).await.map_err(cause)?;
        let waiting = carrier.gateway.carrier.waiting_for(request.item()).await;
        waiting.map(|items| items.len()).map_err(cause)
    };
    assert_eq!(collect(&used.ccas[0]).await, Ok(0), "a call that broke may be made again");
    net.relay.unload(&carrier.pass_on().await).await;
    carrier.carry_all(&net.relay.answer(&used).await.unwrap(), CarriedFrom::Abroad).await;
    assert_eq!(collect(&used.ccas[0]).await, Err(Cause::Forbidden));
    let ramf = Ramf::decode(&used.ccas[0]).unwrap();
    let own = net.home.gateway.keyring.credentials().remove(0);
    let recoded = Ramf::encode(MessageKind::CCA, &ramf.header, &[], own.signer(), &[]).unwrap();
    assert_eq!(collect(&recoded.into()).await, Err(Cause::Forbidden));
    let mut disguised = used.cargoes[0].to_vec();
    disguised[5] = MessageKind::CCA.0;
    assert_eq!(collect(&disguised.into()).await, Err(Cause::Invalid));
    assert_eq!(collect(&net.home.load().await.ccas[0]).await, Ok(1));
}

#[tokio::test]
async fn no_caller_can_leave_an_answer_to_a_request_to_pair() {
    let (net, carrier) = (Blackout::new().await, Rig::carrier().await);
    net.home.gateway.keyring.rotate_key().await.unwrap();
    let request = net.home.gateway.cargo.request_pairing().await.unwrap().unwrap().bytes;
    carrier.carry(&request, CarriedFrom::Caller).await.unwrap();
    let (answer, _) = net.relay.gateway.cargo.answer_pairing(request, None).await.unwrap();
    assert_eq!(carrier.carry(&answer.bytes, CarriedFrom::Caller).await, Err(Cause::Invalid));
    assert_eq!(carrier.carry(&answer.bytes, CarriedFrom::Abroad).await, Ok(true));
}
