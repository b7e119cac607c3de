//! Getting the TLS certificate from an ACME authority (RFC 8555), and renewing it.
//!
//! All that is known is in one `record` in the store, which every process reads every few seconds. So
//! they serve the same certificate, share one back-off, and can each answer a challenge. Whichever gets
//! the lease places the `order`, and reaches the authority through `client`.

mod client;
mod order;
mod record;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::clock::{Clock, SystemClock};
use crate::config::Acme;
use crate::gateway::Warning;
use crate::net::Dialer;
use crate::net::tls::{Challenges, SharedTls};
use crate::store::{LeaseSubject, Store, StoreError};
use record::Record;

const POLL: Duration = Duration::from_secs(3);
/// A balancer takes a few health checks to notice a process that has just started, and a challenge
/// before that would fail.
const BALANCER_DELAY: Duration = Duration::from_secs(6);

/// Keeps the listeners' certificate current.
pub struct Renewer {
    store: Arc<dyn Store>,
    tls: SharedTls,
    warning: Mutex<Option<Warning>>,
}

impl Renewer {
    /// Has the listeners serve the certificate that is stored, if there is one, and answer challenges.
    pub async fn start(store: Arc<dyn Store>, tls: SharedTls) -> Arc<Self> {
        tls.answer_challenges_from(Arc::new(StoredChallenges(store.clone())));
        let renewer = Arc::new(Self { store, tls, warning: Mutex::default() });
        // If this fails, so does the first round, which reports it.
        renewer.read().await.ok();
        renewer
    }

    pub fn warning(&self) -> Option<Warning> {
        self.warning.lock().clone()
    }

    /// It never returns. After a reload it does not wait for the back-off, since the operator has most
    /// likely just mended what was wrong.
    pub async fn keep_current(&self, settings: &Acme, dialer: &Dialer, is_reload: bool) {
        if !is_reload {
            sleep(BALANCER_DELAY).await;
        }
        let mut haste = if is_reload { Haste::Always } else { Haste::IfSettingsAreNew };
        loop {
            match self.renew_if_due(settings, dialer, haste).await {
                Ok(()) => haste = Haste::None,
                // The status tells of that already.
                Err(StoreError::Away(_) | StoreError::Refused(_)) => {}
                Err(error) => {
                    let (error, retry_at) = (error.to_string(), SystemClock.now() + POLL);
                    *self.warning.lock() = Some(Warning::AcmeFails { error, retry_at });
                }
            }
            sleep(POLL).await;
        }
    }

    /// Reads the record, and serves the certificate in it.
    async fn read(&self) -> Result<Record, StoreError> {
        let record = Record::read(&*self.store).await?;
        if let Some(issued) = record.issued().filter(|it| it.certificate != self.tls.certificate())
        {
            let until = issued.certificate.period.not_after;
            tracing::info!(%until, "serving the TLS certificate from the ACME authority");
            self.tls.replace(issued);
        }
        Ok(record)
    }

    async fn renew_if_due(
        &self,
        settings: &Acme,
        dialer: &Dialer,
        haste: Haste,
    ) -> Result<(), StoreError> {
        let is_due = |record: &Record| {
            let now = SystemClock.now();
            let may_try = match haste {
                Haste::Always => true,
                Haste::IfSettingsAreNew if !record.was_last_tried_with(settings) => true,
                _ => !record.is_resting(now) && !record.is_disputed(settings, now),
            };
            may_try && record.needs_certificate(settings, now)
        };
        let mut record = self.read().await?;
        if is_due(&record)
            && let Some(_lease) = self.store.try_lease(LeaseSubject::Acme).await?
        {
            record = self.read().await?;
            if is_due(&record) {
                order::place(&*self.store, &mut record, settings, dialer).await?;
                record = self.read().await?;
            }
        }
        let now = SystemClock.now();
        let dispute = record.is_disputed(settings, now).then_some(Warning::AcmeDisputed);
        let warning = dispute.or(record.warning());
        *self.warning.lock() = warning.filter(|_| record.needs_certificate(settings, now));
        Ok(())
    }
}

/// Whether an attempt may be made before the back-off has ended.
#[derive(Clone, Copy)]
enum Haste {
    None,
    IfSettingsAreNew,
    Always,
}

/// It asks the store each time, so that a challenge can be answered as soon as another process has it.
struct StoredChallenges(Arc<dyn Store>);

#[async_trait]
impl Challenges for StoredChallenges {
    async fn digest_for(&self, host: &str) -> Option<Vec<u8>> {
        let record = Record::read(&*self.0).await;
        let record =
            record.inspect_err(|error| tracing::debug!("cannot read a challenge: {error}"));
        hex::decode(record.ok()?.challenges.get(host)?).ok()
    }
}
