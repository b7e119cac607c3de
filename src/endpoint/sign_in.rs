//! How a person gets into the web app, and stays in: links, sessions and passphrases.
//!
//! A session is a token that a browser keeps in a cookie. It opens the history as a token for the API
//! does, but neither is accepted in the other's place.

use std::time::Duration;

use super::error::{EndpointError, ErrorKind, Result};
use super::names::Name;
use super::records::{Db, StoredToken};
use super::sealing::{check_new_passphrase, token_id};
use super::views::{NewLink, SessionView};
use super::{Access, Endpoint, outbox};
use crate::clock::{DAY, HOUR, Timestamp};
use crate::secret::{Token, random_bytes};

const LINK_LIFETIME: Duration = DAY;
/// A session ends when it has not been used for this long.
const IDLE_TIME: Duration = DAY.saturating_mul(90);
/// Beyond this many sessions, signing in ends the one that was used longest ago.
const MAX_SESSIONS: usize = 20;

impl Endpoint {
    /// Makes the secret for a link that lets one browser into the account.
    pub async fn add_link(&self, access: &Access) -> Result<NewLink> {
        // It is short, so that its QR code is small enough for a terminal.
        let (secret, expires_at) = (hex::encode(random_bytes::<16>()), self.now()? + LINK_LIFETIME);
        let mut db = self.records.write().await?;
        let account = db.account(access.account).await?;
        db.set_link(account.id, &link_digest(&secret), expires_at).await?;
        db.commit().await.map(|()| NewLink { secret, expires_at })
    }

    /// Finds the account that a link is for, without spending the link.
    pub async fn linked_account(&self, secret: &str) -> Result<Access> {
        if !self.records.exist()? {
            return Err(spent_link());
        }
        let (now, mut db) = (self.now()?, self.records.read().await?);
        let account = db.linked_account(&link_digest(secret), now).await?.ok_or_else(spent_link)?;
        Ok(Access::without_key(&db.account(account).await?))
    }

    pub(super) async fn check_link(
        &self,
        db: &mut Db,
        access: &Access,
        secret: &str,
    ) -> Result<()> {
        let linked = db.linked_account(&link_digest(secret), self.now()?).await?;
        linked.filter(|linked| *linked == access.account).map(drop).ok_or_else(spent_link)
    }

    /// Finds the account that someone wants to sign in to. Only a sealed one has a passphrase.
    pub async fn sealed_account(&self, name: &str) -> Result<Option<Access>> {
        let Ok(name) = Name::new(name) else { return Ok(None) };
        let account = self.find_account(&name).await?;
        Ok(account.filter(|account| account.is_sealed()).as_ref().map(Access::without_key))
    }

    /// Takes as long as a wrong passphrase does, so that the time does not tell which names exist.
    pub async fn pretend_to_unlock(&self, passphrase: &str) -> Result<Access> {
        self.key_of(passphrase, &[0; 16]).await?;
        Err(super::sealing::wrong_passphrase())
    }

    /// Signs a browser in, and spends the link that it came by. `access` must have been unlocked.
    pub async fn open_session(
        &self,
        access: &Access,
        device: &str,
        link: Option<&str>,
    ) -> Result<Token> {
        let (token, now) = (Token::random(), self.now().ok());
        let mut db = self.records.write().await?;
        let account = db.account(access.account).await?;
        if let Some(secret) = link {
            self.check_link(&mut db, access, secret).await?;
            db.remove_link(account.id).await?;
        }
        let mut sessions = db.tokens(account.id).await?;
        sessions.retain(|token| token.device.is_some());
        sessions.sort_by_key(|session| std::cmp::Reverse(session.used_at));
        for oldest in sessions.iter().skip(MAX_SESSIONS - 1) {
            db.remove_token(&oldest.digest).await?;
        }
        let stored =
            access.stored_token(&account, &token, now.unwrap_or(Timestamp::from_unix(0)))?;
        db.save_token(&StoredToken { device: Some(device.into()), used_at: now, ..stored }).await?;
        db.commit().await.map(|()| token)
    }

    /// Gives the access that a browser's cookie stands for.
    pub async fn resume_session(&self, token: &Token) -> Result<Access> {
        let (access, session) = self.look_up_token(token, true).await?;
        // A clock that is plainly wrong must not keep people from reading.
        let Ok(now) = self.now() else { return Ok(access) };
        if !is_live(&session, now) {
            return Err(ErrorKind::Unauthorized.because("the session has ended"));
        }
        // The time is noted only now and then, to spare the flash. A full disk must not stop reading.
        if session.used_at.is_none_or(|at| !(at..at + 12 * HOUR).contains(&now)) {
            self.note_use(token, now).await.ok();
        }
        Ok(access)
    }

    async fn note_use(&self, token: &Token, now: Timestamp) -> Result<()> {
        let mut db = self.records.write().await?;
        if let Some(session) = db.token(&token.digest()).await? {
            db.save_token(&StoredToken { used_at: Some(now), ..session }).await?;
        }
        db.commit().await
    }

    /// Lists the browsers that are signed in. `current` is the one that asks.
    pub async fn sessions(&self, access: &Access, current: &Token) -> Result<Vec<SessionView>> {
        let (now, tokens) =
            (self.now().ok(), self.records.read().await?.tokens(access.account).await?);
        let live = tokens.into_iter().filter(|token| now.is_none_or(|now| is_live(token, now)));
        let view = |token: StoredToken| {
            let (id, is_current) = (token_id(&token), token.digest == current.digest());
            Some(SessionView {
                id,
                is_current,
                created_at: token.created_at,
                used_at: token.used_at,
                device: token.device?,
            })
        };
        Ok(live.filter_map(view).collect())
    }

    /// Ends the session with this id, if there is one.
    pub async fn end_session(&self, access: &Access, id: &str) -> Result<()> {
        let mut db = self.records.write().await?;
        for token in db.tokens(access.account).await? {
            if token.device.is_some() && token_id(&token) == id {
                db.remove_token(&token.digest).await?;
            }
        }
        db.commit().await
    }

    /// Replaces the passphrase, and ends every session but `current`, since whoever knew the old
    /// one may have signed in. The caller has checked the old one.
    pub async fn change_passphrase(
        &self,
        access: &Access,
        new: &str,
        current: &Token,
    ) -> Result<()> {
        check_new_passphrase(new)?;
        let salt = random_bytes::<16>();
        let public = self.key_of(new, &salt).await?.public;
        let mut db = self.records.write().await?;
        let account = db.account(access.account).await?;
        let locked_key = access.locked_for(&account, &public)?;
        let locked_key =
            locked_key.ok_or_else(|| ErrorKind::Conflict.because("the account is not sealed"))?;
        db.set_locked_key(account.id, &salt, &locked_key).await?;
        for token in db.tokens(account.id).await? {
            if token.device.is_some() && token.digest != current.digest() {
                db.remove_token(&token.digest).await?;
            }
        }
        db.commit().await
    }

    /// Gives an account whose passphrase is forgotten a fresh start. It keeps its contacts, and loses
    /// its messages, its passphrase, its tokens and its sessions.
    pub async fn reset_account(&self, access: &Access) -> Result<()> {
        loop {
            let mut db = self.records.write().await?;
            db.account(access.account).await?.check_keys()?;
            let rows = db.some_messages(access.account).await?;
            if rows.is_empty() {
                db.unseal(access.account).await?;
                db.commit().await?;
                return self.finish_deleting().await;
            }
            for row in rows {
                let message = db.message(row).await?;
                outbox::withdraw(&mut db, &message).await?;
                db.delete_message(row).await?;
            }
            db.commit().await?;
        }
    }
}

fn is_live(session: &StoredToken, now: Timestamp) -> bool {
    session.used_at.is_none_or(|at| now < at + IDLE_TIME)
}

fn link_digest(secret: &str) -> [u8; 32] {
    crate::pki::Hash::sha256([secret.as_bytes()])
}

fn spent_link() -> EndpointError {
    ErrorKind::NotFound.because("the link has been used, or has expired").coded("link-spent")
}
