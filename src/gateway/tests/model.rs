//! Compares the queue with a plain list, under random deliveries, acknowledgements, expiries and
//! restarts.

use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::config::Size;
use crate::testing::seeded;

const MAX_SIZE: usize = 600_000;

#[derive(Clone, Debug)]
enum Step {
    Deliver {
        recipient: usize,
        size: usize,
        hours: u32,
    },
    DeliverAgain(Index),
    /// Acknowledges the parcels whose positions are the set bits.
    Collect {
        recipient: usize,
        acknowledged: u32,
    },
    Wait {
        minutes: u32,
    },
    /// Time passes for the wall clock alone, so that what expires is not purged.
    Suspend {
        minutes: u32,
    },
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    let size = prop_oneof![0..100usize, 10_000..200_000usize];
    prop_oneof![
        6 => (0..3usize, size, 0..12u32).prop_map(|(recipient, size, hours)| Step::Deliver { recipient, size, hours }),
        2 => any::<Index>().prop_map(Step::DeliverAgain),
        3 => (0..3usize, any::<u32>()).prop_map(|(recipient, acknowledged)| Step::Collect { recipient, acknowledged }),
        1 => (0..400u32).prop_map(|minutes| Step::Wait { minutes }),
        1 => (0..400u32).prop_map(|minutes| Step::Suspend { minutes }),
        1 => Just(Step::Restart),
    ]
}

struct Entry {
    bytes: Vec<u8>,
    recipient: usize,
    expires_at: Timestamp,
    is_acknowledged: bool,
}

/// Every parcel that was ever accepted, in order.
struct Model {
    accepted: Vec<Entry>,
    now: Timestamp,
}

impl Model {
    fn waiting(&mut self, recipient: Option<usize>) -> impl Iterator<Item = &mut Entry> {
        let now = self.now;
        self.accepted.iter_mut().filter(move |entry| {
            !entry.is_acknowledged
                && entry.expires_at + 2 * HOUR >= now
                && recipient.is_none_or(|recipient| recipient == entry.recipient)
        })
    }

    fn bytes(&mut self, recipient: Option<usize>) -> usize {
        self.waiting(recipient).map(|entry| entry.bytes.len()).sum()
    }
}

async fn take_step(step: Step, rig: &mut Rig, apps: &[Certificate], model: &mut Model) {
    match step {
        Step::Deliver { recipient, size, hours } => {
            let bytes = rig.draft(3, &apps[recipient]).sized(size).lasting(hours * HOUR).parcel();
            let fits = model.bytes(None) + bytes.len() <= MAX_SIZE
                && model.bytes(Some(recipient)) + bytes.len() <= MAX_SIZE / 2;
            if fits {
                let (bytes, expires_at) =
                    (rig.store(&apps[0], bytes).await, model.now + hours * HOUR);
                model.accepted.push(Entry { bytes, recipient, expires_at, is_acknowledged: false });
            } else {
                assert_eq!(rig.deliver(&apps[0], &bytes).await, Err(Cause::Full));
            }
        }
        Step::DeliverAgain(_) if model.accepted.is_empty() => {}
        Step::DeliverAgain(index) => {
            let entry = index.get(&model.accepted);
            let is_current = entry.expires_at + 2 * HOUR >= model.now;
            let expected = if is_current { Ok(Accepted::AlreadyHave) } else { Err(Cause::Invalid) };
            assert_eq!(rig.deliver(&apps[1], &entry.bytes).await, expected);
        }
        Step::Collect { recipient, mut acknowledged } => {
            let mut collector = rig.collector(&[&apps[recipient]]).await.unwrap();
            for entry in model.waiting(Some(recipient)) {
                let parcel = collector.next().await.unwrap().expect("a parcel is missing");
                entry.is_acknowledged = acknowledged & 1 == 1;
                acknowledged = acknowledged.rotate_right(1);
                if entry.is_acknowledged {
                    collector.acknowledge(parcel.id);
                }
                assert!(read(&mut collector, parcel).await == entry.bytes, "the wrong parcel came");
            }
            assert!(collector.next().await.unwrap().is_none(), "a parcel too many came");
        }
        Step::Wait { minutes } => rig.wait(minutes * MINUTE).await,
        Step::Suspend { minutes } => rig.set_clock(model.now + minutes * MINUTE),
        Step::Restart => rig.restart().await,
    }
    model.now = rig.now();
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn the_queue_behaves_like_a_list(steps in prop::collection::vec(step(), 40..100)) {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let mut rig = Rig::with(NOW, |policy| policy.storage.max_size = Size(MAX_SIZE as u64)).await;
            let apps = [rig.register(0).await, rig.register(1).await, rig.register(2).await].map(Result::unwrap);
            let mut model = Model { accepted: Vec::new(), now: NOW };
            for step in steps {
                take_step(step, &mut rig, &apps, &mut model).await;
                let parcels = model.waiting(None).count() as u64;
                let expected = QueueSize { parcels, bytes: model.bytes(None) as u64 };
                assert_eq!(rig.status().await.queues.local, expected);
            }
        });
    }
}
