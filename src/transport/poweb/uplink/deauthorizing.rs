//! Sending the notices of withdrawn PDAs to the Internet gateway, and deciding what its answers mean.
//!
//! A failure here never shows in the status. The PDAs are refused at home whatever the Internet
//! gateway does, and only awalad knows these notices.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::sleep;

use super::Uplink;
use crate::clock::HOUR;
use crate::gateway::{Credentials, Denial};
use crate::net::Backoff;
use crate::pki::NodeId;
use crate::transport::poweb::client::ClientError;

const RETRIES: Backoff = Backoff::new(Duration::from_secs(1), HOUR);
/// How many times in a row a notice may be refused. That takes over an hour, which is time enough to
/// pair again.
const MAX_REFUSALS: u32 = 14;

/// Why notices are left over.
struct Failure {
    reason: String,
    /// Whether the Internet gateway has answered, in which case a new connection will not help.
    was_answered: bool,
}

impl Uplink {
    /// Sends notices whenever there are any. The store announces them as a change of trust, as the
    /// keyring does a new pairing.
    pub(super) async fn keep_deauthorizing(&self) {
        let (mut trust, mut retries) = (self.gateway.trust_changes(), RETRIES);
        let mut refusals = HashMap::<NodeId, Refusals>::new();
        loop {
            let mut failure = None;
            for credentials in self.gateway.keyring.credentials() {
                let refusals = refusals.entry(credentials.pairing.node()).or_default();
                failure = failure.or(self.send_notices(&credentials, refusals).await.err());
            }
            match &failure {
                Some(Failure { reason, .. }) => tracing::debug!("cannot send a notice: {reason}"),
                None => retries.reset(),
            }
            let was_answered = failure.as_ref().is_some_and(|failure| failure.was_answered);
            let wait = failure.map(|_| retries.next_wait());
            tokio::select! {
                _ = trust.changed() => {}
                () = self.link_came_up.notified(), if !was_answered => {}
                () = sleep(wait.unwrap_or_default()), if wait.is_some() => {}
            }
        }
    }

    /// Sends all the notices of one of our keys.
    async fn send_notices(
        &self,
        credentials: &Credentials,
        refusals: &mut Refusals,
    ) -> Result<(), Failure> {
        let deauthorizations = &self.gateway.deauthorizations;
        let own_fault = |denial: Denial| Failure { reason: denial.reason, was_answered: false };
        while let Some(notice) =
            deauthorizations.next_notice(credentials).await.map_err(own_fault)?
        {
            match self.client.deauthorize(&notice.bytes).await {
                Ok(()) => {}
                Err(error) if refusals.is_final(&error) => tracing::info!(
                    "{} does not take deauthorizations, so they apply only here: {error}",
                    self.address
                ),
                Err(error) => {
                    let was_answered = error.status().is_some();
                    return Err(Failure { reason: error.to_string(), was_answered });
                }
            }
            *refusals = Refusals::default();
            deauthorizations.note_answered(&notice).await.map_err(own_fault)?;
        }
        Ok(())
    }
}

/// How many times the present notice has been refused.
#[derive(Default)]
struct Refusals(u32);

impl Refusals {
    /// Counts a failure, and says whether to give the notice up.
    fn is_final(&mut self, error: &ClientError) -> bool {
        match error.status() {
            // This is how a server says that it does not know the path, the method or the type.
            Some(404 | 405 | 415 | 501) => true,
            None | Some(408 | 429 | 500..) => false,
            Some(_) => {
                self.0 += 1;
                self.0 >= MAX_REFUSALS
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many tries are made, up to 100, if each fails with `error`.
    fn tries(error: ClientError) -> Option<u32> {
        let mut refusals = Refusals::default();
        (1..=100).find(|_| refusals.is_final(&error))
    }

    #[test]
    fn a_notice_is_given_up_at_once_if_unknown_later_if_refused_and_never_in_an_outage() {
        for status in [404, 405, 415, 501] {
            assert_eq!(tries(ClientError::answered(status)), Some(1), "{status}");
        }
        for status in [200, 302, 400, 403, 422] {
            assert_eq!(tries(ClientError::answered(status)), Some(MAX_REFUSALS), "{status}");
        }
        let busy = [408, 429, 500, 503, 507].map(ClientError::answered);
        for error in busy.into_iter().chain([ClientError::unreachable(), ClientError::broken()]) {
            assert_eq!(tries(error), None);
        }
    }
}
