//! Tasks that are told together to stop, and are then waited for.

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[derive(Clone, Default)]
pub struct Tasks {
    pub stopping: CancellationToken,
    pub tracker: TaskTracker,
}

impl Tasks {
    /// For work that can simply be dropped when it is time to stop.
    pub fn spawn_until_stopped(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(self.stopping.clone().run_until_cancelled_owned(work));
    }
}
