//! Why a command failed, and the exit code for it.

use std::fmt::Display;
use std::io;

use crate::config::ConfigError;
use crate::daemon::DaemonError;
use crate::daemon::control::ControlError;
use crate::store::StoreError;

pub(super) struct Failure {
    pub code: u8,
    pub message: Option<String>,
}

impl Failure {
    /// For when the output has said it all.
    pub const SILENT: Self = Self { code: 1, message: None };

    pub fn new(message: impl Display) -> Self {
        Self { code: 1, message: Some(message.to_string()) }
    }

    pub fn usage(message: impl Display) -> Self {
        Self { code: 2, ..Self::new(message) }
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::usage(error)
    }
}

impl From<DaemonError> for Failure {
    fn from(error: DaemonError) -> Self {
        match error {
            DaemonError::Config(_) | DaemonError::BadSetting(_) => Self::usage(error),
            _ => Self::new(error),
        }
    }
}

impl From<ControlError> for Failure {
    fn from(error: ControlError) -> Self {
        Self::new(error)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::new(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            // As after `| head`, where the reader has all that it wants.
            io::ErrorKind::BrokenPipe => Self { code: 0, message: None },
            _ => Self::new(error),
        }
    }
}
