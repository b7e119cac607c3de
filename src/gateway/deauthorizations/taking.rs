//! An Internet gateway's side: taking a home's notice of the PDAs that its endpoints have withdrawn.
//!
//! Nothing proves that an endpoint is behind the home that names it. There is no need, since the
//! store applies a home's records only to the parcels that would wait for that home.

use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;

use super::{Deauthorizations, MAX_PER_HOME};
use crate::clock::{DAY, Timestamp};
use crate::gateway::context::compute;
use crate::gateway::denial::{Cause, Denial};
use crate::message::{Deauthorization, MAX_NOTICE_SIZE, Malformed, MessageKind, Ramf};
use crate::pki::{Certificate, NodeId};
use crate::store::{StoreError, Withdrawal, WithdrawnPda};

/// No PDA that we would accept today lasts this long, so no record needs to.
const MAX_LIFETIME: Duration = DAY.saturating_mul(186);

impl Deauthorizations {
    /// Takes a notice from one of our homes. When it returns, that is on disk and in force. If the
    /// notice has come in a home's cargo, `carrier` is that home, which must have signed it.
    pub async fn take_notice(&self, bytes: Bytes, carrier: Option<NodeId>) -> Result<(), Denial> {
        let (store, now) = (&self.context.store, self.context.time.now()?);
        if !self.context.policy().role.node_kind().may_deauthorize() {
            return Err(Cause::Forbidden.because("only an Internet gateway takes deauthorizations"));
        }
        let (signer, list) = self.open(bytes, now).await?;
        let home = signer.subject();
        if carrier.is_some_and(|carrier| carrier != home) {
            return Err(Cause::Forbidden.because("the notice is not from the cargo's sender"));
        }
        self.nodes.authenticate_node(&signer, now).await?;
        if store.is_disk_full()? {
            return Err(StoreError::Full.into());
        }
        match store.withdraw(home, &records_of(list, now), MAX_PER_HOME as u64).await? {
            Withdrawal::Stored { parcels_deleted } => {
                tracing::debug!(%home, parcels_deleted, "a home has withdrawn authorizations");
            }
            Withdrawal::AlreadyKnown => {}
            // The refusal is final, since there may be no room for months, and the cargo that
            // brings a notice must not wait for that.
            Withdrawal::TooMany => {
                let reason = format!("a gateway may have {MAX_PER_HOME} withdrawn PDAs at most");
                return Err(Cause::Invalid.because(reason));
            }
        }
        Ok(())
    }

    /// Verifies a notice that is addressed to us. Its signer may still be anyone.
    async fn open(
        &self,
        bytes: Bytes,
        now: Timestamp,
    ) -> Result<(Certificate, Vec<Deauthorization>), Denial> {
        Malformed::limit("its size", bytes.len(), MAX_NOTICE_SIZE).map_err(malformed)?;
        self.keyring.catch_up_fully().await?;
        let (context, identity) = (self.context.clone(), self.keyring.identity());
        compute(move || {
            let ramf = Ramf::decode(&bytes).map_err(malformed)?;
            Malformed::unless(ramf.kind == MessageKind::DEAUTHORIZATIONS, "the message type")
                .map_err(malformed)?;
            if !ramf.header.recipient_id.parse().is_ok_and(|id| identity.holds(id)) {
                return Err(invalid("it is for another gateway"));
            }
            let message = ramf.verify(now, &context.signatures).map_err(invalid)?;
            let list = Deauthorization::decode_list(&ramf.payload(&message)).map_err(malformed)?;
            Ok((message.sender().clone(), list))
        })
        .await
    }
}

/// What must be stored of the PDDs that have not expired.
fn records_of(list: Vec<Deauthorization>, now: Timestamp) -> Vec<WithdrawnPda> {
    let mut records = Vec::new();
    for Deauthorization { endpoint, serials, expires_at } in list {
        if expires_at.has_passed(now) {
            continue;
        }
        let expires_at = expires_at.min(now + MAX_LIFETIME);
        let record = |serial| WithdrawnPda { endpoint, serial, expires_at };
        if serials.is_empty() {
            records.push(record(None));
        }
        records.extend(serials.into_iter().map(Some).map(record));
    }
    records
}

fn malformed(fault: Malformed) -> Denial {
    Cause::Malformed.because(format!("the notice is malformed: {fault}"))
}

fn invalid(fault: impl Display) -> Denial {
    Cause::Invalid.because(format!("the notice is invalid: {fault}"))
}
