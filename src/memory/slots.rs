//! A limit on how much of something is in use at once, in all and by any one holder. The things
//! may be connections, files or bytes.

use std::collections::HashMap;
use std::hash::Hash;
use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

/// A counting semaphore with two limits: one on the total, and one on each holder of type `K`.
pub struct Slots<K> {
    state: Mutex<SlotCounts<K>>,
    freed: Notify,
}

struct SlotCounts<K> {
    total: usize,
    /// The limit for one holder.
    per_holder: usize,
    /// How much is in use in all.
    in_use: usize,
    by_holder: HashMap<K, usize>,
}

/// An amount that was taken from [`Slots`], and is given back when this is dropped.
pub struct Slot<K: Copy + Eq + Hash> {
    slots: Arc<Slots<K>>,
    holder: Option<K>,
    amount: usize,
}

impl<K: Copy + Eq + Hash> Slots<K> {
    pub fn new(total: usize, per_holder: usize) -> Arc<Self> {
        let state = SlotCounts { total, per_holder, in_use: 0, by_holder: HashMap::new() };
        Arc::new(Self { state: Mutex::new(state), freed: Notify::new() })
    }

    /// Changes the limits. Slots that are taken stay taken, even beyond the new limits.
    pub fn resize(&self, total: usize, per_holder: usize) {
        let mut state = self.state.lock();
        (state.total, state.per_holder) = (total, per_holder);
        self.freed.notify_waiters();
    }

    pub fn is_exhausted(&self) -> bool {
        let state = self.state.lock();
        state.in_use >= state.total
    }

    /// Takes one unit, if the limits allow it. Without a `holder`, only the total limit applies.
    pub fn try_take(self: &Arc<Self>, holder: Option<K>) -> Option<Slot<K>> {
        self.try_take_many(holder, 1)
    }

    pub fn try_take_many(self: &Arc<Self>, holder: Option<K>, amount: usize) -> Option<Slot<K>> {
        let mut slot = Slot { slots: self.clone(), holder, amount: 0 };
        slot.try_resize(amount).then_some(slot)
    }

    /// Waits until `amount` is free, which must be within the limits.
    pub async fn take(self: &Arc<Self>, holder: K, amount: usize) -> Slot<K> {
        loop {
            let mut freed = pin!(self.freed.notified());
            freed.as_mut().enable();
            match self.try_take_many(Some(holder), amount) {
                Some(slot) => return slot,
                None => freed.await,
            }
        }
    }
}

impl<K: Copy + Eq + Hash> Slot<K> {
    /// Changes the amount that is held. Returns false, and changes nothing, if growing would pass a
    /// limit.
    pub fn try_resize(&mut self, amount: usize) -> bool {
        if amount == self.amount {
            return true;
        }
        let SlotCounts { total, per_holder, in_use, by_holder } = &mut *self.slots.state.lock();
        let held = self.holder.map(|holder| by_holder.get(&holder).copied().unwrap_or(0));
        let [in_all, held] =
            [*in_use, held.unwrap_or(self.amount)].map(|used| used - self.amount + amount);
        if amount < self.amount {
            self.slots.freed.notify_waiters();
        } else if in_all > *total || (self.holder.is_some() && held > *per_holder) {
            return false;
        }
        match self.holder {
            Some(holder) if held == 0 => _ = by_holder.remove(&holder),
            Some(holder) => _ = by_holder.insert(holder, held),
            None => {}
        }
        (*in_use, self.amount) = (in_all, amount);
        true
    }
}

impl<K: Copy + Eq + Hash> Drop for Slot<K> {
    fn drop(&mut self) {
        self.try_resize(0);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn one_holder_cannot_take_every_slot() {
        let slots = Slots::new(3, 2);
        let mut held = vec![slots.try_take(Some('a')).unwrap(), slots.try_take(Some('a')).unwrap()];
        assert!(slots.try_take(Some('a')).is_none());
        let _other = slots.try_take(Some('b')).unwrap();
        assert!(slots.try_take(None).is_none());

        let mut waiting = pin!(slots.take('a', 1));
        assert!(waiting.as_mut().now_or_never().is_none());
        held.pop();
        assert!(waiting.now_or_never().is_some());
    }

    #[test]
    fn a_slot_grows_only_within_both_limits_and_always_shrinks() {
        let slots = Slots::new(100, 60);
        let (mut a, mut b) =
            (slots.try_take_many(Some('a'), 10).unwrap(), slots.try_take(Some('b')).unwrap());
        assert_eq!([61, 60].map(|amount| a.try_resize(amount)), [false, true]);
        assert_eq!([41, 40].map(|amount| b.try_resize(amount)), [false, true]);
        slots.resize(10, 10);
        assert!(a.try_resize(50) && !a.try_resize(51));
        drop((a, b));
        assert!(slots.try_take_many(Some('a'), 10).is_some());
    }
}
