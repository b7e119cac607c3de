//! Why a command failed, and which exit code that gives.

use std::fmt::Display;
use std::io;

use crate::config::ConfigError;
use crate::control::ControlError;
use crate::daemon::DaemonError;
use crate::store::StoreError;

pub(super) struct CommandError {
    /// The exit code: 1 for a failure, and 2 for wrong usage or bad settings.
    pub code: u8,
    /// The line for standard error, if there is anything left to say.
    pub message: Option<String>,
}

impl CommandError {
    /// A failure that the command's output has explained already.
    pub const SILENT: Self = Self { code: 1, message: None };

    pub fn new(message: impl Display) -> Self {
        Self { code: 1, message: Some(message.to_string()) }
    }

    /// A mistake in the arguments or the settings, which trying again would not cure.
    pub fn usage(message: impl Display) -> Self {
        Self { code: 2, ..Self::new(message) }
    }
}

impl From<ConfigError> for CommandError {
    fn from(error: ConfigError) -> Self {
        Self::usage(error)
    }
}

impl From<DaemonError> for CommandError {
    fn from(error: DaemonError) -> Self {
        match error {
            DaemonError::Config(_) | DaemonError::BadSetting(_) => Self::usage(error),
            _ => Self::new(error),
        }
    }
}

impl From<ControlError> for CommandError {
    fn from(error: ControlError) -> Self {
        Self::new(error)
    }
}

impl From<StoreError> for CommandError {
    fn from(error: StoreError) -> Self {
        Self::new(error)
    }
}

impl From<io::Error> for CommandError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            // This happens with `| head`. The reader has all that it wants, so it is no failure.
            io::ErrorKind::BrokenPipe => Self { code: 0, message: None },
            _ => Self::new(error),
        }
    }
}
