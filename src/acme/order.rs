//! One attempt to get a certificate: the account, the order, its challenges, and the request.

use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Identifier, NewAccount, NewOrder, Order,
    OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair};
use tokio::time::{sleep, timeout};

use super::client::AuthorityClient;
use super::record::{Failure, Record, StoredAccount};
use crate::clock::{Clock, MINUTE, SystemClock};
use crate::config::Acme;
use crate::net::{Dialer, NetError};
use crate::store::{Store, StoreError};
use crate::text_file::harmless;

const TIME_LIMIT: Duration = MINUTE.saturating_mul(5);
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(MINUTE.saturating_mul(2));
const STORE_AGAIN: Duration = Duration::from_secs(15);
const NO_SUCH_ACCOUNT: &str = "urn:ietf:params:acme:error:accountDoesNotExist";

/// Makes an attempt, and stores its outcome in the record. The caller holds the lease.
pub(super) async fn place(
    store: &dyn Store,
    record: &mut Record,
    settings: &Acme,
    dialer: &Dialer,
) -> Result<(), StoreError> {
    record.note_start(settings, SystemClock.now());
    record.write(store).await?;
    tracing::info!(
        hosts = settings.hosts.join(","),
        "asking {} for a certificate",
        settings.directory
    );
    let mut attempt = Attempt { store, record, settings, dialer };
    let late = |_| Err(Failure::Silence("the authority has not finished in five minutes".into()));
    if let Err(failure) = timeout(TIME_LIMIT, attempt.run()).await.unwrap_or_else(late) {
        record.note_failure(failure, SystemClock.now());
    }
    // An authority gives only a few certificates a week, so one must not be lost to a passing fault.
    while let Err(error) = record.write(store).await {
        tracing::warn!("cannot store what the ACME authority has answered: {error}");
        sleep(STORE_AGAIN).await;
    }
    Ok(())
}

struct Attempt<'a> {
    store: &'a dyn Store,
    record: &'a mut Record,
    settings: &'a Acme,
    dialer: &'a Dialer,
}

impl Attempt<'_> {
    async fn run(&mut self) -> Result<(), Failure> {
        let names: Vec<_> = self.settings.hosts.iter().cloned().map(Identifier::Dns).collect();
        let mut order = match self.account().await?.new_order(&NewOrder::new(&names)).await {
            Err(instant_acme::Error::Api(problem))
                if problem.r#type.as_deref() == Some(NO_SUCH_ACCOUNT) =>
            {
                self.record.account = None;
                self.account().await?.new_order(&NewOrder::new(&names)).await?
            }
            placed => placed?,
        };
        self.take_up_challenges(&mut order).await?;
        match order.poll_ready(&POLLING).await {
            Ok(OrderStatus::Ready) => {}
            outcome => {
                let general = outcome.err().map(Failure::from);
                let unexplained = Failure::Refusal("the authority has refused the order".into());
                return Err(why_invalid(&mut order).await.or(general).unwrap_or(unexplained));
            }
        }
        let key = KeyPair::generate().map_err(refusal)?;
        let mut request = CertificateParams::new(self.settings.hosts.clone()).map_err(refusal)?;
        request.distinguished_name = DistinguishedName::new();
        order.finalize_csr(request.serialize_request(&key).map_err(refusal)?.der()).await?;
        let chain = order.poll_certificate(&POLLING).await?;
        self.record.note_success(self.settings, chain, key.serialize_pem(), SystemClock.now())
    }

    /// Turning ACME on is how the operator agrees to the authority's terms.
    async fn account(&mut self) -> Result<Account, Failure> {
        let (directory, email) = (self.settings.directory.to_string(), self.settings.email.clone());
        let builder = Account::builder_with_http(Box::new(AuthorityClient(self.dialer.clone())));
        let stored = self
            .record
            .account
            .as_ref()
            .filter(|it| (&it.directory, &it.email) == (&directory, &email));
        if let Some(credentials) =
            stored.and_then(|it| serde_json::from_str(&it.credentials.to_string()).ok())
        {
            return Ok(builder.from_credentials(credentials).await?);
        }
        let contact = email.as_ref().map(|address| format!("mailto:{address}"));
        let contact = contact.as_deref();
        let new = NewAccount {
            contact: contact.as_slice(),
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) = builder.create(&new, directory.clone(), None).await?;
        let credentials = serde_json::to_value(credentials).map_err(refusal)?;
        self.record.account = Some(StoredAccount { directory, email, credentials });
        Ok(account)
    }

    /// Each answer is stored before the authority is told to ask, since it may ask any process.
    async fn take_up_challenges(&mut self, order: &mut Order) -> Result<(), Failure> {
        let mut authorizations = order.authorizations();
        while let Some(authorization) = authorizations.next().await {
            let mut authorization = authorization?;
            if authorization.status != AuthorizationStatus::Pending {
                continue;
            }
            let challenge = authorization.challenge(ChallengeType::TlsAlpn01);
            let mut challenge =
                challenge.ok_or_else(|| refusal("the authority does not offer TLS-ALPN-01"))?;
            let digest = hex::encode(challenge.key_authorization().digest());
            self.record.challenges.insert(challenge.identifier().to_string(), digest);
            self.record
                .write(self.store)
                .await
                .map_err(|error| Failure::Silence(error.to_string()))?;
            challenge.set_ready().await?;
        }
        Ok(())
    }
}

/// An order says only that it has failed. The reason is in the challenge that did.
async fn why_invalid(order: &mut Order) -> Option<Failure> {
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        let state = authorization.refresh().await.ok()?;
        if let Some(problem) =
            state.challenges.iter().find_map(|challenge| challenge.error.as_ref())
        {
            let detail = problem.detail.as_deref().unwrap_or_default();
            return Some(refusal(format!(
                "the challenge for {} has failed: {detail}",
                state.identifier()
            )));
        }
    }
    None
}

fn refusal(reason: impl ToString) -> Failure {
    Failure::Refusal(harmless(&reason.to_string(), 300))
}

impl From<instant_acme::Error> for Failure {
    fn from(error: instant_acme::Error) -> Self {
        match error {
            instant_acme::Error::Api(problem) => {
                let detail = problem.detail.or(problem.r#type).unwrap_or_default();
                refusal(format!("the authority says: {detail}"))
            }
            instant_acme::Error::Other(error) if error.is::<NetError>() => {
                Self::Silence(error.to_string())
            }
            instant_acme::Error::Json(_) => refusal("the answer from acme.directory is not ACME"),
            other => refusal(other),
        }
    }
}
