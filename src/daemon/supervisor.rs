//! Supervises the daemon's long-lived tasks. A task that dies is started again, and a task whose
//! heartbeat stops is reported as hanging. Both raise a warning, so the gateway never looks healthy
//! while a part of it is not running.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::clock::MINUTE;
use crate::gateway::{Denial, Warning};
use crate::net::{Backoff, Tasks};

/// A task hangs if it has not beaten for this long, which is longer than a few `fsync` calls in a
/// row take on the slowest USB stick.
const HANG_AFTER: Duration = Duration::from_secs(45);
const BEAT_INTERVAL: Duration = Duration::from_secs(5);
const RESTARTS: Backoff = Backoff::new(Duration::from_secs(1), MINUTE);
/// How many rounds in a row must fail to raise a warning. A single failure is simply retried.
const FAILURES_TO_WARN: u32 = 3;

pub(super) struct TaskSupervisor {
    tasks: Tasks,
    watched: Mutex<Vec<Heartbeat>>,
}

/// The handle through which a task tells the supervisor that it is making progress.
#[derive(Clone)]
pub(super) struct Heartbeat {
    /// What the task does, such as "tidying the store". Messages put "the task for" before it.
    name: &'static str,
    state: Arc<Mutex<TaskState>>,
}

struct TaskState {
    last_beat: Instant,
    is_running: bool,
    has_died: bool,
    /// `None` unless the latest round failed.
    failures: Option<FailedRounds>,
}

/// A run of rounds that have all failed.
#[derive(Clone)]
struct FailedRounds {
    count: u32,
    last_error: String,
}

impl TaskState {
    fn hangs(&self) -> bool {
        self.is_running && self.last_beat.elapsed() > HANG_AFTER
    }
}

impl Heartbeat {
    pub fn beat(&self) {
        self.state.lock().last_beat = Instant::now();
    }

    /// Beats, and records whether the round of work that has just ended succeeded.
    pub fn end_round(&self, result: Result<(), Denial>) {
        let mut state = self.state.lock();
        let count = state.failures.as_ref().map_or(0, |failed| failed.count).saturating_add(1);
        state.failures =
            result.err().map(|denial| FailedRounds { count, last_error: denial.reason });
        state.last_beat = Instant::now();
    }
}

impl TaskSupervisor {
    pub fn new(tasks: Tasks) -> Self {
        Self { tasks, watched: Mutex::default() }
    }

    /// Starts a task that works in rounds, and must beat in each. The task is never meant to end:
    /// if it returns or panics, `start` is called again.
    pub fn spawn_with_heartbeat<F: Future<Output = ()> + Send + 'static>(
        &self,
        name: &'static str,
        start: impl Fn(Heartbeat) -> F + Send + 'static,
    ) {
        let state = TaskState {
            last_beat: Instant::now(),
            is_running: true,
            has_died: false,
            failures: None,
        };
        let heartbeat = Heartbeat { name, state: Arc::new(state.into()) };
        self.watched.lock().push(heartbeat.clone());
        let tasks = self.tasks.clone();
        self.tasks.spawn_until_stopped(async move {
            let mut restarts = RESTARTS;
            loop {
                let task = AbortOnDropHandle::new(tasks.tracker.spawn(start(heartbeat.clone())));
                let cause = task.await.err().map_or("it returned".into(), |died| died.to_string());
                tracing::error!("the task for {name} has died: {cause}");
                {
                    let mut state = heartbeat.state.lock();
                    (state.is_running, state.has_died) = (false, true);
                }
                sleep(restarts.next_wait()).await;
                heartbeat.beat();
                heartbeat.state.lock().is_running = true;
            }
        });
    }

    /// Starts a task that may rightly wait for ever, such as a listener. A timer within the task
    /// beats for it, so it counts as hanging only if it blocks its thread or spins.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(
        &self,
        name: &'static str,
        start: impl Fn() -> F + Send + 'static,
    ) {
        self.spawn_with_heartbeat(name, move |heartbeat| {
            let work = start();
            let beating = async move {
                loop {
                    sleep(BEAT_INTERVAL).await;
                    heartbeat.beat();
                }
            };
            async {
                tokio::select! {
                    () = work => {}
                    () = beating => {}
                }
            }
        });
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let mut warnings = Vec::new();
        for Heartbeat { name, state } in &*self.watched.lock() {
            let state = state.lock();
            if state.has_died {
                warnings.push(Warning::TaskDied(name));
            }
            if state.hangs() {
                warnings.push(Warning::TaskHangs(name));
            }
            if let Some(FailedRounds { count: FAILURES_TO_WARN.., last_error }) =
                state.failures.clone()
            {
                warnings.push(Warning::UpkeepFails { task: name, error: last_error });
            }
        }
        warnings
    }

    /// Fails, naming the task, if one hangs or is waiting to be started again.
    pub fn check(&self) -> Result<(), String> {
        for Heartbeat { name, state } in &*self.watched.lock() {
            match &*state.lock() {
                TaskState { is_running: false, .. } => {
                    return Err(format!("the task for {name} has died"));
                }
                state if state.hangs() => return Err(Warning::TaskHangs(name).text().problem),
                _ => {}
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;
    use crate::gateway::Cause;

    #[tokio::test(start_paused = true)]
    async fn a_task_that_dies_is_started_again_and_the_warning_stays() {
        let (supervisor, starts) =
            (TaskSupervisor::new(Tasks::default()), Arc::new(AtomicU32::new(0)));
        let counter = starts.clone();
        supervisor.spawn("testing", move || {
            let start = counter.fetch_add(1, Ordering::Relaxed);
            async move {
                assert!(start > 0, "the first start is meant to die");
                pending().await
            }
        });
        sleep(Duration::from_millis(500)).await;
        assert_eq!(supervisor.check(), Err("the task for testing has died".into()));
        sleep(10 * HANG_AFTER).await;
        assert_eq!((supervisor.check(), starts.load(Ordering::Relaxed)), (Ok(()), 2));
        assert_eq!(supervisor.warnings(), [Warning::TaskDied("testing")]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_task_that_stops_beating_hangs_until_it_goes_on() {
        let supervisor = TaskSupervisor::new(Tasks::default());
        supervisor.spawn_with_heartbeat("tidying", |heartbeat| async move {
            sleep(2 * HANG_AFTER).await;
            loop {
                heartbeat.end_round(Err(Cause::Failed.because("no")));
                sleep(BEAT_INTERVAL).await;
            }
        });
        sleep(HANG_AFTER - BEAT_INTERVAL).await;
        assert_eq!(supervisor.warnings(), []);
        sleep(2 * BEAT_INTERVAL).await;
        assert_eq!(supervisor.warnings(), [Warning::TaskHangs("tidying")]);
        assert!(supervisor.check().is_err());
        sleep(2 * HANG_AFTER).await;
        assert_eq!(
            supervisor.warnings(),
            [Warning::UpkeepFails { task: "tidying", error: "no".into() }]
        );
        assert_eq!(supervisor.check(), Ok(()));
    }
}
