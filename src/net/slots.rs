//! A limit on how many of something there are at once, in all and for any one holder.

use std::collections::HashMap;
use std::hash::Hash;
use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub struct Slots<K> {
    state: Mutex<State<K>>,
    freed: Notify,
}

struct State<K> {
    total: usize,
    each: usize,
    count: usize,
    by_holder: HashMap<K, usize>,
}

/// Given back when dropped.
pub struct Slot<K: Copy + Eq + Hash> {
    slots: Arc<Slots<K>>,
    holder: Option<K>,
}

impl<K: Copy + Eq + Hash> Slots<K> {
    pub fn new(total: usize, each: usize) -> Arc<Self> {
        let state = State { total, each, count: 0, by_holder: HashMap::new() };
        Arc::new(Self { state: Mutex::new(state), freed: Notify::new() })
    }

    /// Slots that are taken stay taken, even beyond the new limits.
    pub fn resize(&self, total: usize, each: usize) {
        let mut state = self.state.lock();
        (state.total, state.each) = (total, each);
        self.freed.notify_waiters();
    }

    pub fn is_exhausted(&self) -> bool {
        let state = self.state.lock();
        state.count >= state.total
    }

    /// Without a `holder`, only the total counts.
    pub fn try_take(self: &Arc<Self>, holder: Option<K>) -> Option<Slot<K>> {
        let State { total, each, count, by_holder } = &mut *self.state.lock();
        let held = holder.and_then(|holder| by_holder.get(&holder).copied()).unwrap_or(0);
        if count >= total || held >= *each {
            return None;
        }
        *count += 1;
        by_holder.extend(holder.map(|holder| (holder, held + 1)));
        Some(Slot { slots: self.clone(), holder })
    }

    pub async fn take(self: &Arc<Self>, holder: K) -> Slot<K> {
        loop {
            let mut freed = pin!(self.freed.notified());
            freed.as_mut().enable();
            match self.try_take(Some(holder)) {
                Some(slot) => return slot,
                None => freed.await,
            }
        }
    }
}

impl<K: Copy + Eq + Hash> Drop for Slot<K> {
    fn drop(&mut self) {
        let State { count, by_holder, .. } = &mut *self.slots.state.lock();
        *count -= 1;
        if let Some(holder) = self.holder
            && let Some(held @ 2..) = by_holder.remove(&holder)
        {
            by_holder.insert(holder, held - 1);
        }
        self.slots.freed.notify_waiters();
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

        let mut waiting = pin!(slots.take('a'));
        assert!(waiting.as_mut().now_or_never().is_none());
        held.pop();
        assert!(waiting.now_or_never().is_some());
    }
}
