//! Who may read an account: its passphrase, its tokens, and the sealing of its history.
//!
//! A sealed account has a sealing key, to whose public half the key of each message is wrapped. The
//! private half is stored only wrapped to keys that are derived from the passphrase and from each
//! token. So the disk alone opens nothing, and a token outlasts a restart.

use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::error::{EndpointError, ErrorKind, Result};
use super::names::as_typed_anywhere;
use super::records::{Account, StoredToken};
use super::vault::{self, Purpose, Secret, WrappingKey, random_secret};
use super::views::{NewToken, TokenView};
use super::{Endpoint, blocking};
use crate::clock::Timestamp;
use crate::secret::{Token, random_bytes};

const PASSPHRASE_CHARS: std::ops::RangeInclusive<usize> = 8..=1024;
const MAX_TOKENS: usize = 100;

/// The right to act for one account. For a sealed account it may also hold the key to its history.
/// It can cross the control socket, and must go nowhere else.
#[derive(Clone, Serialize, Deserialize)]
pub struct Access {
    pub(super) account: i64,
    is_sealed: bool,
    /// The seed of the sealing key.
    seed: Option<[u8; 32]>,
    /// The salt of the passphrase that it was unlocked with, if it was.
    salt: Option<Vec<u8>>,
}

impl Access {
    pub(super) fn without_key(account: &Account) -> Self {
        Self { account: account.id, is_sealed: account.is_sealed(), seed: None, salt: None }
    }

    fn with_key(account: &Account, seed: &Secret) -> Self {
        Self { account: account.id, is_sealed: true, seed: Some(**seed), salt: None }
    }

    /// Whether reading the history, or making a token, needs [`Endpoint::unlock`] first.
    pub fn needs_passphrase(&self) -> bool {
        self.is_sealed && self.seed.is_none()
    }

    /// The key to the account's history, which one that is not sealed does not need.
    pub(super) fn sealing_key(&self, account: &Account) -> Result<Option<WrappingKey>> {
        Ok(self.seed_for(account)?.map(|seed| WrappingKey::derive(&*seed)))
    }

    /// Wraps the sealing key to another key, if the account is sealed.
    pub(super) fn locked_for(&self, account: &Account, public: &[u8]) -> Result<Option<Vec<u8>>> {
        // A check takes seconds, in which the passphrase may have been changed.
        if self.salt.is_some() && self.salt != account.salt {
            return Err(wrong_passphrase());
        }
        self.seed_for(account)?.map(|seed| lock(public, &seed)).transpose()
    }

    /// What is stored of a new token, with which it opens the history as this access does.
    pub(super) fn stored_token(
        &self,
        account: &Account,
        token: &Token,
        created_at: Timestamp,
    ) -> Result<StoredToken> {
        let public_key = key_of_token(token).public.to_vec();
        Ok(StoredToken {
            digest: token.digest().into(),
            account: account.id,
            created_at,
            locked_key: self.locked_for(account, &public_key)?,
            public_key,
            device: None,
            used_at: None,
        })
    }

    /// Tells accounts apart, and is never used for another.
    pub fn account_number(&self) -> i64 {
        self.account
    }

    fn seed_for(&self, account: &Account) -> Result<Option<Secret>> {
        if account.is_sealed() && self.seed.is_none() {
            return Err(
                ErrorKind::Unauthorized.because("the account is sealed; give its passphrase")
            );
        }
        // The account may have been reset since this access was given.
        let is_its_key = |seed: &Secret| {
            account.sealing_key.as_deref() == Some(&WrappingKey::derive(&**seed).public)
        };
        match self.seed.map(Secret::from) {
            Some(seed) if !is_its_key(&seed) => {
                Err(ErrorKind::Unauthorized.because("the account has been reset"))
            }
            seed => Ok(seed),
        }
    }
}

impl Drop for Access {
    fn drop(&mut self) {
        self.seed.zeroize();
    }
}

impl Endpoint {
    /// Checks the passphrase. For an account that is not sealed, it changes nothing.
    pub async fn unlock(&self, access: &Access, passphrase: &str) -> Result<Access> {
        let account = self.records.read().await?.account(access.account).await?;
        account.check_keys()?;
        let (Some(salt), Some(locked_key)) = (&account.salt, &account.locked_key) else {
            return Ok(access.clone());
        };
        let seed = self.key_of(passphrase, salt).await?.unwrap(Purpose::Lock, locked_key);
        let mut access = Access::with_key(&account, &seed.ok_or_else(wrong_passphrase)?);
        access.salt = Some(salt.clone());
        Ok(access)
    }

    /// Seals the account, and returns once its earlier history is sealed too.
    pub async fn seal(&self, access: &Access, passphrase: &str) -> Result<()> {
        self.seal_by_link(access, passphrase, None).await
    }

    /// The same, but only if the link is still good once the passphrase has been read and hashed.
    pub async fn seal_by_link(
        &self,
        access: &Access,
        passphrase: &str,
        link: Option<&str>,
    ) -> Result<()> {
        check_new_passphrase(passphrase)?;
        let (salt, seed) = (random_bytes::<16>(), random_secret());
        let locked_key = lock(&self.key_of(passphrase, &salt).await?.public, &seed)?;
        let mut db = self.records.write().await?;
        if let Some(secret) = link {
            self.check_link(&mut db, access, secret).await?;
        }
        if db.account(access.account).await?.is_sealed() {
            return Err(ErrorKind::Conflict.because("the account is sealed already"));
        }
        let public = WrappingKey::derive(&*seed).public;
        db.begin_sealing(access.account, &public, &salt, &locked_key).await?;
        for token in db.tokens(access.account).await? {
            let locked_key = Some(lock(&token.public_key, &seed)?);
            db.save_token(&StoredToken { locked_key, ..token }).await?;
        }
        db.commit().await?;
        self.seal_history(access.account).await
    }

    /// Seals the messages that were stored before the account was. If it is cut short, the upkeep
    /// calls it again.
    pub(super) async fn seal_history(&self, account: i64) -> Result<()> {
        let mut after = 0;
        loop {
            let mut db = self.records.write().await?;
            let account = db.account(account).await?;
            let numbers = db.unsealed_messages(account.id, after).await?;
            let Some(&last) = numbers.last() else {
                db.end_sealing(account.id).await?;
                return db.commit().await;
            };
            for number in numbers {
                if let Some(message) = db.message_numbered(account.id, number).await? {
                    db.seal_message(&account, &message).await?;
                }
            }
            db.commit().await?;
            after = last;
        }
    }

    pub(super) async fn key_of(&self, passphrase: &str, salt: &[u8]) -> Result<WrappingKey> {
        let (passphrase, salt) = (Zeroizing::new(as_typed_anywhere(passphrase)), salt.to_vec());
        let turn = self.checking_passphrase.clone().lock_owned().await;
        blocking(move || {
            // The turn lasts as long as the work does, even if the caller stops waiting.
            let _turn = turn;
            WrappingKey::of_passphrase(&passphrase, &salt).map_err(|error| {
                ErrorKind::Failed.because(format!("the passphrase cannot be checked: {error}"))
            })
        })
        .await
    }

    pub async fn add_token(&self, access: &Access) -> Result<NewToken> {
        let (token, created_at) = (Token::random(), self.now()?);
        let mut db = self.records.write().await?;
        let account = db.account(access.account).await?;
        if db.tokens(account.id).await?.iter().filter(is_for_api).count() >= MAX_TOKENS {
            let reason = format!("an account may have {MAX_TOKENS} tokens; revoke one first");
            return Err(ErrorKind::Conflict.because(reason));
        }
        let stored = access.stored_token(&account, &token, created_at)?;
        db.save_token(&stored).await?;
        db.commit().await?;
        Ok(NewToken { id: token_id(&stored), token: token.secret().into() })
    }

    /// Call it for each request, and again whenever a long-lived stream wakes.
    pub async fn authenticate(&self, token: &Token) -> Result<Access> {
        Ok(self.look_up_token(token, false).await?.0)
    }

    /// Finds a token for the API, or a browser's session.
    pub(super) async fn look_up_token(
        &self,
        token: &Token,
        is_session: bool,
    ) -> Result<(Access, StoredToken)> {
        let unknown =
            || ErrorKind::Unauthorized.because("the token is unknown, or has been revoked");
        if !self.records.exist()? {
            return Err(unknown());
        }
        let mut db = self.records.read().await?;
        let stored = db.token(&token.digest()).await?;
        let stored =
            stored.filter(|stored| stored.device.is_some() == is_session).ok_or_else(unknown)?;
        let account = db.account(stored.account).await?;
        drop(db);
        let Some(locked_key) = &stored.locked_key else {
            return Ok((Access::without_key(&account), stored));
        };
        let seed =
            key_of_token(token).unwrap(Purpose::Lock, locked_key).ok_or_else(damaged_token)?;
        Ok((Access::with_key(&account, &seed), stored))
    }

    pub async fn tokens(&self, access: &Access) -> Result<Vec<TokenView>> {
        let tokens = self.records.read().await?.tokens(access.account).await?;
        let view =
            |token: &StoredToken| TokenView { id: token_id(token), created_at: token.created_at };
        Ok(tokens.iter().filter(is_for_api).map(view).collect())
    }

    pub async fn revoke_token(&self, access: &Access, id: &str) -> Result<()> {
        let mut db = self.records.write().await?;
        let token =
            db.tokens(access.account).await?.into_iter().find(|token| token_id(token) == id);
        let token =
            token.ok_or_else(|| ErrorKind::NotFound.because("the account has no such token"))?;
        db.remove_token(&token.digest).await?;
        db.commit().await
    }
}

pub(super) fn check_new_passphrase(passphrase: &str) -> Result<()> {
    if !PASSPHRASE_CHARS.contains(&passphrase.chars().count()) {
        let rule =
            "a passphrase has 8 to 1,024 characters; several unrelated words make a good one";
        return Err(ErrorKind::Invalid.because(rule).coded("passphrase-short"));
    }
    Ok(())
}

pub(super) fn wrong_passphrase() -> EndpointError {
    ErrorKind::Unauthorized.because("the passphrase is wrong").coded("passphrase-wrong")
}

fn is_for_api(token: &&StoredToken) -> bool {
    token.device.is_none()
}

fn key_of_token(token: &Token) -> WrappingKey {
    WrappingKey::derive(token.secret().as_bytes())
}

/// The start of the token's digest, which gives nothing of the token away.
pub(super) fn token_id(token: &StoredToken) -> String {
    hex::encode(token.digest.get(..6).unwrap_or_default())
}

fn lock(public: &[u8], seed: &Secret) -> Result<Vec<u8>> {
    vault::wrap(public, Purpose::Lock, seed).ok_or_else(damaged_token)
}

fn damaged_token() -> EndpointError {
    ErrorKind::Failed.because("a stored token is damaged; revoke it, and make another")
}
