//! What both of the CogRPC server's methods need of the call that they answer.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::grpc::{GrpcStatus, code};
use crate::gateway::{Action, Cause, Denial, Gateway};
use crate::memory::Slot;
use crate::net::IdleTimer;

/// How long a call waits for a courier on whose connection nothing moves.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// The same, when the courier may never send more: while we wait for its last acknowledgements, or
/// for more cargo after we have withheld an acknowledgement.
pub(super) const SHORT_IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// A courier's call. It counts against the limit on calls until it is dropped.
pub(super) struct ServerCall {
    pub gateway: Arc<Gateway>,
    pub source: IpAddr,
    pub idle_timer: IdleTimer,
    _slot: Slot<IpAddr>,
}

impl ServerCall {
    pub fn new(
        gateway: Arc<Gateway>,
        source: IpAddr,
        idle_timer: IdleTimer,
        slot: Slot<IpAddr>,
    ) -> Self {
        Self { gateway, source, idle_timer, _slot: slot }
    }

    /// Records the gateway's refusal, and returns the status with which to end the call.
    pub fn refuse(&self, denial: Denial) -> GrpcStatus {
        let code = match denial.cause {
            Cause::Malformed | Cause::Invalid | Cause::Deauthorized => code::UNAUTHENTICATED,
            Cause::Forbidden => code::PERMISSION_DENIED,
            Cause::Full | Cause::TooFast | Cause::Unavailable | Cause::Failed => code::UNAVAILABLE,
        };
        self.gateway.health.note_refusal(Action::CourierCall, self.source, code, &denial.reason);
        // The courier app drops a used CCA only if this code comes with no message at all.
        GrpcStatus::new(code, if code == code::PERMISSION_DENIED { "" } else { &denial.reason })
    }
}
