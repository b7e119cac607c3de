//! How the daemon is, for the command line, the status page and the service manager alike.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::clock::Timestamp;
use crate::config::ListenUrl;
use crate::gateway::{Denial, Gateway, Status};

/// Longer than the slowest sync on a USB stick, or a few rounds of the scheduler.
const HANG: Duration = Duration::from_secs(20);

/// What `status` prints.
#[derive(Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub status: Status,
    pub listen: Vec<ListenUrl>,
    /// The last that succeeded, since the start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_courier_sync: Option<Timestamp>,
}

pub(super) struct Monitor {
    pub gateway: Arc<Gateway>,
    pub listen: Vec<ListenUrl>,
    last_round: Mutex<Instant>,
    last_courier_sync: Mutex<Option<Timestamp>>,
    settings_warning: Mutex<Option<String>>,
}

impl Monitor {
    pub fn new(gateway: Arc<Gateway>, listen: Vec<ListenUrl>) -> Arc<Self> {
        Arc::new(Self {
            gateway,
            listen,
            last_round: Instant::now().into(),
            last_courier_sync: None.into(),
            settings_warning: None.into(),
        })
    }

    pub fn note_scheduler_round(&self) {
        *self.last_round.lock() = Instant::now();
    }

    pub fn note_courier_sync(&self) {
        *self.last_courier_sync.lock() = self.gateway.now().ok();
    }

    pub fn set_settings_warning(&self, warning: Option<String>) {
        *self.settings_warning.lock() = warning;
    }

    pub async fn report(&self) -> Result<Report, Denial> {
        let mut status = self.gateway.status().await?;
        status.warnings.extend(self.settings_warning.lock().clone());
        Ok(Report {
            status,
            listen: self.listen.clone(),
            last_courier_sync: *self.last_courier_sync.lock(),
        })
    }

    /// Fails for what only a restart could cure. It writes nothing.
    pub async fn check_alive(&self) -> Result<(), &'static str> {
        if self.last_round.lock().elapsed() > HANG {
            return Err("the scheduler hangs");
        }
        let answer = timeout(HANG, self.gateway.store().probe()).await;
        answer.or(Err("the store hangs"))?.or(Err("the store fails"))
    }
}
