//! Deciding how many changes share a commit.
//!
//! Each commit costs a sync and some ten pages of flash. So when many callers are writing, the
//! writer waits a moment for their changes. When only a few are, it never waits.

use std::time::Duration;

use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, timeout_at};

/// A batch takes no further change once it has this weight. The reserve is sized for it.
const FULL_WEIGHT: usize = 384 * 1024;
/// Fewer concurrent changes than this may all come from one app, which sends its next only when its
/// last is answered. Waiting for more would only slow that app down.
const MIN_WRITERS_TO_WAIT_FOR: usize = 4;
const LONGEST_WAIT: Duration = Duration::from_millis(8);

/// Makes a batch of `first` and the changes that are queued behind it. `expected` is how many
/// changes were in progress at the last commit, and so how many are worth waiting for.
pub(super) async fn gather<T>(
    first: T,
    waiting: &mut Receiver<T>,
    expected: usize,
    weight_of: impl Fn(&T) -> usize,
) -> Vec<T> {
    let (mut weight, deadline) = (weight_of(&first), Instant::now() + LONGEST_WAIT);
    let mut batch = vec![first];
    while weight < FULL_WEIGHT {
        let next = if expected >= MIN_WRITERS_TO_WAIT_FOR && batch.len() < expected {
            timeout_at(deadline, waiting.recv()).await.ok().flatten()
        } else {
            waiting.try_recv().ok()
        };
        let Some(next) = next else { break };
        weight += weight_of(&next);
        batch.push(next);
    }
    batch
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;
    use tokio::sync::mpsc::channel;

    use super::*;

    #[tokio::test]
    async fn a_few_writers_are_not_kept_waiting() {
        let (sender, mut waiting) = channel(8);
        sender.try_send(2).unwrap();
        let batch = gather(1, &mut waiting, MIN_WRITERS_TO_WAIT_FOR - 1, |_| 1).now_or_never();
        assert_eq!(batch, Some(vec![1, 2]));
    }

    #[tokio::test]
    async fn a_crowd_is_waited_for_until_it_is_complete() {
        let (sender, mut waiting) = channel(8);
        let mut batch = pin!(gather(1, &mut waiting, 4, |_| 1));
        assert_eq!(batch.as_mut().now_or_never(), None);
        (2..=5).for_each(|change| sender.try_send(change).unwrap());
        assert_eq!(batch.now_or_never(), Some(vec![1, 2, 3, 4, 5]));
    }

    #[tokio::test]
    async fn a_crowd_that_has_left_is_given_up() {
        let (_sender, mut waiting) = channel(8);
        assert_eq!(gather(1, &mut waiting, 16, |_| 1).await, [1]);
    }

    #[tokio::test]
    async fn a_full_batch_takes_no_more() {
        let (sender, mut waiting) = channel(8);
        [FULL_WEIGHT / 2, 1].into_iter().for_each(|weight| sender.try_send(weight).unwrap());
        let batch = gather(FULL_WEIGHT / 2, &mut waiting, 16, |weight| *weight).now_or_never();
        assert_eq!(batch, Some(vec![FULL_WEIGHT / 2; 2]));
    }
}
