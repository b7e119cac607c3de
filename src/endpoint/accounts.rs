//! Adding, listing and removing accounts.

use der::pem::{self, LineEnding};

use super::error::{ErrorKind, Result};
use super::names::Name;
use super::records::{Account, NewAccount};
use super::views::{AccountView, DEFAULT_ACCOUNT};
use super::{Access, Endpoint, compute};
use crate::pki::PrivateKey;
use crate::store::ParcelFilter;

const MAX_ACCOUNTS: usize = 100;

impl From<&Account> for AccountView {
    fn from(account: &Account) -> Self {
        Self { name: account.name.clone(), id: account.node, sealed: account.is_sealed() }
    }
}

impl Endpoint {
    /// Making its key can take a router a minute.
    pub async fn add_account(&self, name: &str) -> Result<AccountView> {
        let name = Name::new(name)?;
        if self.gateway.policy().role.internet().is_some() {
            let reason = "an Internet gateway has no accounts; make one on a home's gateway";
            return Err(ErrorKind::Conflict.because(reason));
        }
        self.now()?;
        let taken =
            || ErrorKind::Conflict.because(format!("there is an account {} already", name.shown));
        if self.find_account(&name).await?.is_some() {
            return Err(taken());
        }
        let key = compute(PrivateKey::generate).await?;
        self.records.create().await?;
        let mut db = self.records.write().await?;
        if db.account_named(&name).await?.is_some() {
            return Err(taken());
        }
        if db.accounts().await?.len() >= MAX_ACCOUNTS {
            let reason = format!("a home may have {MAX_ACCOUNTS} accounts; remove one first");
            return Err(ErrorKind::Conflict.because(reason));
        }
        let id = db.add_account(NewAccount { name: &name, key: &key }).await?;
        db.commit().await?;
        tracing::info!(id = %key.id(), "made an account");
        self.health.lock().status.accounts += 1;
        self.renew_soon().await;
        // The account exists even if it cannot register now. The sender goes on trying, and warns.
        self.registered(id).await.ok();
        Ok(AccountView { name: name.shown, id: key.id(), sealed: false })
    }

    pub async fn accounts(&self) -> Result<Vec<AccountView>> {
        if !self.records.exist()? {
            return Ok(Vec::new());
        }
        Ok(self.records.read().await?.accounts().await?.iter().map(Into::into).collect())
    }

    /// Deletes an account with its contacts and its history, and shuts its contacts out.
    pub async fn remove_account(&self, name: &str) -> Result<()> {
        let name = Name::new(name)?;
        let account = self.find_account(&name).await?.ok_or_else(|| unknown(&name))?;
        let contacts = self.records.read().await?.contact_ids(account.id).await?;
        for contact in contacts {
            self.shut_out(&account, contact).await?;
        }
        let mut db = self.records.write().await?;
        db.remove_account(account.id).await?;
        db.commit().await?;
        tracing::info!(id = %account.node, "removed an account");
        self.parsed_keys.lock().clear();
        self.restart_receiver.notify_one();
        let its_own = ParcelFilter { owner: Some(account.node), ..ParcelFilter::default() };
        self.gateway.inventory.delete_parcels(&its_own).await?;
        self.finish_deleting().await
    }

    /// Gives the operator access to any account. It makes the default account at its first use.
    pub async fn open_account(&self, name: &str) -> Result<Access> {
        let name = Name::new(name)?;
        if name.folded == DEFAULT_ACCOUNT && self.find_account(&name).await?.is_none() {
            // Another command may be making it at the same moment.
            let made = self.add_account(DEFAULT_ACCOUNT).await;
            if self.find_account(&name).await?.is_none() {
                made?;
            }
        }
        let account = self.find_account(&name).await?.ok_or_else(|| unknown(&name))?;
        Ok(Access::without_key(&account))
    }

    pub async fn account(&self, access: &Access) -> Result<AccountView> {
        Ok((&self.records.read().await?.account(access.account).await?).into())
    }

    pub async fn public_key_pem(&self, access: &Access) -> Result<String> {
        let account = self.records.read().await?.account(access.account).await?;
        let key = self.private_key(&account.identity_key).await?;
        let text = pem::encode_string("PUBLIC KEY", LineEnding::LF, key.public().spki());
        text.map_err(|error| ErrorKind::Failed.because(error))
    }

    pub(super) async fn find_account(&self, name: &Name) -> Result<Option<Account>> {
        if !self.records.exist()? {
            return Ok(None);
        }
        self.records.read().await?.account_named(name).await
    }
}

fn unknown(name: &Name) -> super::EndpointError {
    let advice = "`awalad accounts list` shows those that there are";
    ErrorKind::NotFound.because(format!("there is no account {}; {advice}", name.shown))
}
