//! Stands in for the endpoint in a build without the `messenger` feature, so that the daemon and
//! its health report are wired in the same way in every build. It never has an account.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::gateway::{Gateway, Warning};
use crate::store::DataFolder;

/// A command of this build can still show the status of a daemon that has accounts.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct EndpointStatus {
    pub accounts: u64,
    pub waiting: u64,
    pub bytes: u64,
}

pub struct Endpoint;

impl Endpoint {
    pub fn new(_gateway: Arc<Gateway>, _folder: Arc<DataFolder>, _max_size: u64) -> Arc<Self> {
        Arc::new(Self)
    }

    pub async fn run(self: Arc<Self>) {
        std::future::pending().await
    }

    pub async fn close(&self) {}

    pub fn set_max_size(&self, _max_size: u64) {}

    pub fn status(&self) -> Option<EndpointStatus> {
        None
    }

    pub fn warnings(&self) -> Vec<Warning> {
        Vec::new()
    }
}
