//! Watching over the daemon's long-lived tasks. One that dies is started again, and one that stops
//! showing signs of life is reported, so that neither can pass for a gateway that is well.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::clock::MINUTE;
use crate::gateway::{Denial, Warning};
use crate::net::{Backoff, Tasks};

/// Longer than a few syncs in a row take on the slowest USB stick.
const HANG: Duration = Duration::from_secs(45);
const BEAT_INTERVAL: Duration = Duration::from_secs(5);
const RESTARTS: Backoff = Backoff::new(Duration::from_secs(1), MINUTE);
/// A chore that fails once is simply tried again.
const FAILURES_TO_WARN: u32 = 3;

pub(super) struct Supervisor {
    tasks: Tasks,
    watched: Mutex<Vec<Heartbeat>>,
}

/// How a task says that it is getting on.
#[derive(Clone)]
pub(super) struct Heartbeat {
    /// What the task does, such as "tidying the store". Messages put "the task for" before it.
    name: &'static str,
    state: Arc<Mutex<State>>,
}

struct State {
    last_beat: Instant,
    is_running: bool,
    has_died: bool,
    /// How many rounds in a row have failed, and how the last did.
    failures: Option<(u32, String)>,
}

impl State {
    fn hangs(&self) -> bool {
        self.is_running && self.last_beat.elapsed() > HANG
    }
}

impl Heartbeat {
    pub fn beat(&self) {
        self.state.lock().last_beat = Instant::now();
    }

    pub fn end_round(&self, result: Result<(), Denial>) {
        let mut state = self.state.lock();
        let count = state.failures.as_ref().map_or(0, |(count, _)| *count).saturating_add(1);
        state.failures = result.err().map(|denial| (count, denial.reason));
        state.last_beat = Instant::now();
    }
}

impl Supervisor {
    pub fn new(tasks: Tasks) -> Self {
        Self { tasks, watched: Mutex::default() }
    }

    /// For a task that works in rounds, and must beat in each. It is never meant to end.
    pub fn spawn_beating<F: Future<Output = ()> + Send + 'static>(
        &self,
        name: &'static str,
        start: impl Fn(Heartbeat) -> F + Send + 'static,
    ) {
        let state =
            State { last_beat: Instant::now(), is_running: true, has_died: false, failures: None };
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

    /// For a task that may rightly wait for ever. It hangs only if it blocks or spins.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(
        &self,
        name: &'static str,
        start: impl Fn() -> F + Send + 'static,
    ) {
        self.spawn_beating(name, move |heartbeat| {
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
            if let Some((FAILURES_TO_WARN.., error)) = state.failures.clone() {
                warnings.push(Warning::UpkeepFails { task: name, error });
            }
        }
        warnings
    }

    /// Says which task is not working just now, if any.
    pub fn check(&self) -> Result<(), String> {
        for Heartbeat { name, state } in &*self.watched.lock() {
            match &*state.lock() {
                State { is_running: false, .. } => {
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
        let (supervisor, starts) = (Supervisor::new(Tasks::default()), Arc::new(AtomicU32::new(0)));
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
        sleep(10 * HANG).await;
        assert_eq!((supervisor.check(), starts.load(Ordering::Relaxed)), (Ok(()), 2));
        assert_eq!(supervisor.warnings(), [Warning::TaskDied("testing")]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_task_that_stops_beating_hangs_until_it_goes_on() {
        let supervisor = Supervisor::new(Tasks::default());
        supervisor.spawn_beating("tidying", |heartbeat| async move {
            sleep(2 * HANG).await;
            loop {
                heartbeat.end_round(Err(Cause::Failed.because("no")));
                sleep(BEAT_INTERVAL).await;
            }
        });
        sleep(HANG - BEAT_INTERVAL).await;
        assert_eq!(supervisor.warnings(), []);
        sleep(2 * BEAT_INTERVAL).await;
        assert_eq!(supervisor.warnings(), [Warning::TaskHangs("tidying")]);
        assert!(supervisor.check().is_err());
        sleep(2 * HANG).await;
        assert_eq!(
            supervisor.warnings(),
            [Warning::UpkeepFails { task: "tidying", error: "no".into() }]
        );
        assert_eq!(supervisor.check(), Ok(()));
    }
}
