//! Groups of tasks that are told together to stop, and are then waited for.

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// A group of tasks, and the signal that asks them to stop.
#[derive(Clone, Default)]
pub struct Tasks {
    pub stopping: CancellationToken,
    pub tracker: TaskTracker,
}

impl Tasks {
    /// Spawns work that needs no clean-up, and so can simply be dropped when it is time to stop.
    pub fn spawn_until_stopped(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(self.stopping.clone().run_until_cancelled_owned(work));
    }
}
