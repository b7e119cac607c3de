//! What is stored of ACME, as JSON, and what follows from it: when to renew, and how long to wait.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::clock::{HOUR, MINUTE, Timestamp};
use crate::config::Acme;
use crate::gateway::Warning;
use crate::net::Backoff;
use crate::net::tls::{ServerCertificate, ServerTls};
use crate::store::{Secret, Store, StoreError};

const LONGEST_WAIT: Duration = HOUR.saturating_mul(6);
/// The waits while the authority cannot be reached, as when the network is still coming up.
const AFTER_SILENCE: Backoff = Backoff::new(Duration::from_secs(5), HOUR);
/// Let's Encrypt allows five failed challenges for a name in an hour, and these waits allow no more.
const AFTER_REFUSAL: Backoff = Backoff::new(MINUTE.saturating_mul(3), LONGEST_WAIT);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Record {
    pub account: Option<StoredAccount>,
    certificate: Option<Issued>,
    /// For each name whose challenge is open, the digest that answers it, in hex.
    pub challenges: BTreeMap<String, String>,
    last_attempt: Option<Attempt>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredAccount {
    pub directory: String,
    pub email: Option<String>,
    /// In the form that instant-acme gives them.
    pub credentials: serde_json::Value,
}

#[derive(Serialize, Deserialize)]
struct Issued {
    directory: String,
    /// This and the key are in PEM.
    chain: String,
    key: String,
}

#[derive(Serialize, Deserialize)]
struct Attempt {
    /// The settings that it was made with.
    settings: String,
    /// Absent if it has succeeded, or has not ended.
    error: Option<String>,
    /// How many attempts in a row have not reached the authority, and how many it has refused.
    silences: u32,
    refusals: u32,
    next_at: Timestamp,
}

/// Why an attempt has failed. The text is safe to show.
pub(super) enum Failure {
    Silence(String),
    Refusal(String),
}

fn describe(Acme { directory, email, hosts, .. }: &Acme) -> String {
    format!("{directory} {} {}", hosts.join(","), email.as_deref().unwrap_or_default())
}

/// A certificate is renewed with a third of its life left, which is a month of the usual three.
fn is_ending(certificate: &ServerCertificate, now: Timestamp) -> bool {
    certificate.period.not_after.since(now) <= certificate.period.length() / 3
}

/// The wait after a number of failures in a row.
fn wait_after(failures: u32, mut backoff: Backoff) -> Duration {
    (0..failures.min(32)).map(|_| backoff.next_wait()).last().unwrap_or_default()
}

impl Record {
    /// A record that is damaged counts as empty, since all that was in it can be got again.
    pub async fn read(store: &dyn Store) -> Result<Self, StoreError> {
        let stored = store.secret(Secret::Acme).await?;
        Ok(stored.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default())
    }

    pub async fn write(&self, store: &dyn Store) -> Result<(), StoreError> {
        let json =
            serde_json::to_vec(self).map_err(|error| StoreError::Database(error.to_string()))?;
        store.set_secret(Secret::Acme, &Zeroizing::new(json)).await
    }

    pub fn issued(&self) -> Option<ServerTls> {
        let Issued { chain, key, .. } = self.certificate.as_ref()?;
        ServerTls::read(chain.as_bytes(), key.as_bytes()).ok()
    }

    pub fn needs_certificate(&self, settings: &Acme, now: Timestamp) -> bool {
        let Some(ServerTls { certificate, .. }) = self.issued() else { return true };
        self.certificate.as_ref().is_some_and(|it| it.directory != settings.directory.to_string())
            || !settings.hosts.iter().all(|host| certificate.names(host))
            || is_ending(&certificate, now)
    }

    /// Whether the certificate is still good, and another process has since asked for other names or at
    /// another authority. If each went on asking for its own, they would use up the limits.
    pub fn is_disputed(&self, settings: &Acme, now: Timestamp) -> bool {
        self.last_attempt.is_some()
            && !self.was_last_tried_with(settings)
            && self.issued().is_some_and(|issued| !is_ending(&issued.certificate, now))
    }

    pub fn was_last_tried_with(&self, settings: &Acme) -> bool {
        self.last_attempt.as_ref().is_some_and(|last| last.settings == describe(settings))
    }

    /// A wait that is longer than any we set comes from a clock that was ahead.
    pub fn is_resting(&self, now: Timestamp) -> bool {
        let wait =
            self.last_attempt.as_ref().map_or(Duration::ZERO, |last| last.next_at.since(now));
        !wait.is_zero() && wait <= LONGEST_WAIT
    }

    pub fn warning(&self) -> Option<Warning> {
        let Attempt { error, next_at, .. } = self.last_attempt.as_ref()?;
        Some(Warning::AcmeFails { error: error.clone()?, retry_at: *next_at })
    }

    /// This is stored before the authority is asked, and counts as a refusal until it turns out otherwise.
    /// So a process that keeps dying does not use up the authority's limits.
    pub fn note_start(&mut self, settings: &Acme, now: Timestamp) {
        let earlier = self.last_attempt.take().filter(|last| last.settings == describe(settings));
        let (silences, refusals) = earlier.as_ref().map_or((0, 0), |it| (it.silences, it.refusals));
        let (error, refusals) = (earlier.and_then(|it| it.error), refusals.saturating_add(1));
        let next_at = now + wait_after(refusals, AFTER_REFUSAL);
        self.last_attempt =
            Some(Attempt { settings: describe(settings), error, silences, refusals, next_at });
    }

    pub fn note_failure(&mut self, failure: Failure, now: Timestamp) {
        self.challenges.clear();
        let Some(last) = &mut self.last_attempt else { return };
        last.error = Some(match failure {
            Failure::Silence(error) => {
                last.refusals = last.refusals.saturating_sub(1);
                last.silences = last.silences.saturating_add(1);
                last.next_at = now + wait_after(last.silences, AFTER_SILENCE);
                error
            }
            Failure::Refusal(error) => error,
        });
    }

    /// Keeps a new certificate. No other is ordered for a while, or a process whose clock is far ahead
    /// would order as fast as it could.
    pub fn note_success(
        &mut self,
        settings: &Acme,
        chain: String,
        key: String,
        now: Timestamp,
    ) -> Result<(), Failure> {
        let unusable =
            |fault| Failure::Refusal(format!("the certificate cannot be served: {fault}"));
        let issued = ServerTls::read(chain.as_bytes(), key.as_bytes()).map_err(unusable)?;
        let next_at = now + (issued.certificate.period.length() / 10).min(LONGEST_WAIT);
        self.challenges.clear();
        self.certificate = Some(Issued { directory: settings.directory.to_string(), chain, key });
        let settings = describe(settings);
        self.last_attempt =
            Some(Attempt { settings, error: None, silences: 0, refusals: 0, next_at });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair, date_time_ymd};

    use super::*;
    use crate::clock::DAY;
    use crate::testing::SECOND;

    /// 2027-01-01.
    const START: Timestamp = Timestamp::from_unix(1_798_761_600);

    fn settings(host: &str) -> Acme {
        Acme::for_test("https://ca.example/dir", host)
    }

    fn with_certificate_for_90_days() -> Record {
        let (mut wanted, key) =
            (CertificateParams::new(["a.example".into()]).unwrap(), KeyPair::generate().unwrap());
        (wanted.not_before, wanted.not_after) =
            (date_time_ymd(2027, 1, 1), date_time_ymd(2027, 4, 1));
        let (chain, mut record) = (wanted.self_signed(&key).unwrap().pem(), Record::default());
        assert!(
            record.note_success(&settings("a.example"), chain, key.serialize_pem(), START).is_ok()
        );
        record
    }

    #[test]
    fn a_certificate_is_needed_in_its_last_month_or_for_another_name_or_authority() {
        let (record, same) = (with_certificate_for_90_days(), settings("a.example"));
        assert!(Record::default().needs_certificate(&same, START));
        assert!(!record.needs_certificate(&same, START + 59 * DAY));
        assert!(record.needs_certificate(&same, START + 60 * DAY));
        assert!(record.needs_certificate(&settings("b.example"), START));
        assert!(
            record.needs_certificate(&Acme::for_test("https://b.example/", "a.example"), START)
        );
        assert!(record.is_disputed(&settings("b.example"), START + 59 * DAY));
        assert!(!record.is_disputed(&settings("b.example"), START + 60 * DAY));
        assert!(record.is_resting(START + HOUR) && !record.is_resting(START + DAY));
    }

    #[test]
    fn refusals_are_a_warning_at_once_and_come_at_most_five_times_in_an_hour() {
        let (mut record, mut attempts) = (with_certificate_for_90_days(), 0);
        let due = START + 60 * DAY;
        for now in (0..3600).map(|second| due + second * SECOND) {
            if !record.is_resting(now) {
                attempts += 1;
                record.note_start(&settings("a.example"), now);
                record.note_failure(Failure::Refusal("no".into()), now);
            }
            assert!(
                matches!(record.warning(), Some(Warning::AcmeFails { error, .. }) if error == "no")
            );
        }
        assert!((4..=5).contains(&attempts), "{attempts}");
        assert!(record.issued().is_some());
        assert!(!record.is_resting(due - 30 * DAY), "the clock has been put back");
    }
}
