//! Accounts, their counters and their tokens.

use ring::hmac;

use super::Db;
use crate::clock::Timestamp;
use crate::endpoint::error::{ErrorKind, Result};
use crate::endpoint::names::Name;
use crate::endpoint::vault::random_secret;
use crate::pki::{CertificationPath, NodeId, PathForm, PrivateKey};

/// It has no `Debug`, since it holds private keys.
#[derive(sqlx::FromRow)]
pub struct Account {
    pub id: i64,
    pub name: String,
    pub node: NodeId,
    /// In PKCS#8.
    pub identity_key: Vec<u8>,
    /// The seed of the key to which contacts wrap the keys of their messages.
    pub transfer_key: Vec<u8>,
    tagging_key: Vec<u8>,
    home: Option<Vec<u8>>,
    abroad: Option<Vec<u8>>,
    pub address: Option<String>,
    pub sealing_key: Option<Vec<u8>>,
    pub salt: Option<Vec<u8>>,
    pub locked_key: Option<Vec<u8>>,
    pub is_sealing: bool,
    keys_checksum: u32,
    all_keys: String,
}

/// An account's certificate, with that of the gateway under which it was issued.
pub type Registration = CertificationPath;

impl Account {
    /// The registration under the gateway's self-issued certificate. A damaged one counts as absent,
    /// since the account then registers again.
    pub fn home(&self) -> Option<Registration> {
        CertificationPath::decode(self.home.as_ref()?).ok()
    }

    /// The registration under the gateway's pairing.
    pub fn abroad(&self) -> Option<Registration> {
        CertificationPath::decode(self.abroad.as_ref()?).ok()
    }

    /// Call it before anything is judged, sealed or given out under the account's keys. With a
    /// damaged one, that would seem to work, and messages would be lost.
    pub fn check_keys(&self) -> Result<()> {
        match crc32fast::hash(self.all_keys.as_bytes()) == self.keys_checksum {
            true => Ok(()),
            false => {
                Err(ErrorKind::Failed.because("an account's key is damaged; restore a backup"))
            }
        }
    }

    pub fn is_sealed(&self) -> bool {
        self.sealing_key.is_some()
    }

    /// Twelve hex digits by which the account knows later that it made `text` itself.
    pub fn tag(&self, text: &str) -> String {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.tagging_key);
        hex::encode(&hmac::sign(&key, text.as_bytes()).as_ref()[..6])
    }
}

pub struct NewAccount<'a> {
    pub name: &'a Name,
    pub key: &'a PrivateKey,
}

#[derive(sqlx::FromRow)]
pub struct StoredToken {
    pub digest: Vec<u8>,
    pub account: i64,
    pub created_at: Timestamp,
    pub public_key: Vec<u8>,
    pub locked_key: Option<Vec<u8>>,
    /// Only a browser's session has these two.
    pub device: Option<String>,
    pub used_at: Option<Timestamp>,
}

impl Db {
    pub async fn add_account(&mut self, NewAccount { name, key }: NewAccount<'_>) -> Result<i64> {
        let insert = sqlx::query(
            "INSERT INTO accounts (name, folded_name, node, identity_key, transfer_key, tagging_key)
             VALUES (?, ?, ?, ?, ?, ?)",
        );
        let insert = insert.bind(&name.shown).bind(&name.folded).bind(key.id()).bind(key.pkcs8());
        let insert = insert.bind(random_secret().to_vec()).bind(random_secret().to_vec());
        let id = insert.execute(self.connection()).await?.last_insert_rowid();
        self.note_new_keys(id).await.map(|()| id)
    }

    /// Makes the checksum fit the account's keys, some of which have just been written.
    pub(super) async fn note_new_keys(&mut self, account: i64) -> Result<()> {
        let checksum = crc32fast::hash(self.account(account).await?.all_keys.as_bytes());
        let update = sqlx::query("UPDATE accounts SET keys_checksum = ? WHERE id = ?");
        Ok(update.bind(checksum).bind(account).execute(self.connection()).await.map(drop)?)
    }

    pub async fn accounts(&mut self) -> Result<Vec<Account>> {
        let select = sqlx::query_as("SELECT * FROM accounts ORDER BY folded_name");
        Ok(select.fetch_all(self.connection()).await?)
    }

    pub async fn account(&mut self, id: i64) -> Result<Account> {
        let select = sqlx::query_as("SELECT * FROM accounts WHERE id = ?").bind(id);
        let found = select.fetch_optional(self.connection()).await?;
        found.ok_or_else(|| ErrorKind::NotFound.because("the account has been removed"))
    }

    pub async fn account_named(&mut self, name: &Name) -> Result<Option<Account>> {
        let select = sqlx::query_as("SELECT * FROM accounts WHERE folded_name = ?");
        Ok(select.bind(&name.folded).fetch_optional(self.connection()).await?)
    }

    pub async fn account_of(&mut self, node: NodeId) -> Result<Option<Account>> {
        let select = sqlx::query_as("SELECT * FROM accounts WHERE node = ?");
        Ok(select.bind(node).fetch_optional(self.connection()).await?)
    }

    pub async fn remove_account(&mut self, id: i64) -> Result<()> {
        self.has_deleted_secrets = true;
        let delete = sqlx::query("DELETE FROM accounts WHERE id = ?").bind(id);
        Ok(delete.execute(self.connection()).await.map(drop)?)
    }

    /// Replaces an account's registrations, and so has each of its contacts authorized anew.
    pub async fn set_registrations(
        &mut self,
        account: i64,
        home: Option<&Registration>,
        abroad: Option<&(Registration, String)>,
    ) -> Result<()> {
        let update = sqlx::query(
            "UPDATE accounts SET home = ?2, abroad = ?3, address = ?4 WHERE id = ?1;
             UPDATE channels SET needs_authorization = 1
                 WHERE contact IN (SELECT id FROM contacts WHERE account = ?1)",
        );
        let der = |registration: &Registration| registration.encode(PathForm::Embedded);
        let update = update.bind(account).bind(home.map(der));
        let update = update.bind(abroad.map(|(path, _)| der(path))).bind(abroad.map(|(_, at)| at));
        Ok(update.execute(self.connection()).await.map(drop)?)
    }

    /// From now on, the account's new messages are sealed, and its earlier ones are being.
    pub async fn begin_sealing(
        &mut self,
        account: i64,
        sealing_key: &[u8],
        salt: &[u8],
        locked_key: &[u8],
    ) -> Result<()> {
        self.account(account).await?.check_keys()?;
        let update = sqlx::query(
            "UPDATE accounts SET sealing_key = ?, salt = ?, locked_key = ?, is_sealing = 1 WHERE id = ?",
        );
        let update = update.bind(sealing_key).bind(salt).bind(locked_key).bind(account);
        update.execute(self.connection()).await?;
        self.note_new_keys(account).await
    }

    pub async fn end_sealing(&mut self, account: i64) -> Result<()> {
        let update = sqlx::query("UPDATE accounts SET is_sealing = 0 WHERE id = ?").bind(account);
        Ok(update.execute(self.connection()).await.map(drop)?)
    }

    pub async fn last_event(&mut self, account: i64) -> Result<u64> {
        let select = sqlx::query_scalar("SELECT last_event FROM counters WHERE account = ?");
        Ok(select.bind(account).fetch_one(self.connection()).await?)
    }

    pub(super) async fn next_event(&mut self, account: i64) -> Result<i64> {
        let update = "UPDATE counters SET last_event = last_event + 1 WHERE account = ?1;
            SELECT last_event FROM counters WHERE account = ?1";
        Ok(sqlx::query_scalar(update).bind(account).fetch_one(self.connection()).await?)
    }

    /// Gives a number above all that it has given before. It keeps up with the clock, so that this
    /// also holds after a restore from an earlier backup.
    pub async fn next_serial(&mut self, account: i64, now: Timestamp) -> Result<i64> {
        let update = sqlx::query_scalar(
            "UPDATE counters SET last_serial = max(last_serial + 1, ?2 * 1000) WHERE account = ?1;
             SELECT last_serial FROM counters WHERE account = ?1",
        );
        Ok(update.bind(account).bind(now).fetch_one(self.connection()).await?)
    }

    /// Adds a token, or replaces the one with its digest.
    pub async fn save_token(&mut self, token: &StoredToken) -> Result<()> {
        let insert = sqlx::query("INSERT OR REPLACE INTO tokens VALUES (?, ?, ?, ?, ?, ?, ?)");
        let insert = insert.bind(&token.digest).bind(token.account).bind(token.created_at);
        let insert = insert.bind(&token.public_key).bind(&token.locked_key);
        let insert = insert.bind(&token.device).bind(token.used_at);
        Ok(insert.execute(self.connection()).await.map(drop)?)
    }

    pub async fn token(&mut self, digest: &[u8]) -> Result<Option<StoredToken>> {
        let select = sqlx::query_as("SELECT * FROM tokens WHERE digest = ?").bind(digest);
        Ok(select.fetch_optional(self.connection()).await?)
    }

    pub async fn tokens(&mut self, account: i64) -> Result<Vec<StoredToken>> {
        let select = sqlx::query_as("SELECT * FROM tokens WHERE account = ? ORDER BY created_at");
        Ok(select.bind(account).fetch_all(self.connection()).await?)
    }

    pub async fn remove_token(&mut self, digest: &[u8]) -> Result<()> {
        self.has_deleted_secrets = true;
        let delete = sqlx::query("DELETE FROM tokens WHERE digest = ?").bind(digest);
        Ok(delete.execute(self.connection()).await.map(drop)?)
    }
}
