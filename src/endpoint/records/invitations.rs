//! The invitations that accounts have given out, and the PDAs that they have issued.

use super::Db;
use crate::clock::Timestamp;
use crate::endpoint::error::Result;
use crate::pki::{Certificate, NodeId};

#[derive(sqlx::FromRow)]
pub struct OpenInvitation {
    /// The id of its throwaway key.
    pub node: NodeId,
    pub contact: i64,
    pub serial: i64,
    /// Whether it is bound to the key that its contact has now.
    pub is_taken: bool,
    /// When its PDAs end, which is long after the last day for accepting it.
    pub expires_at: Timestamp,
}

impl Db {
    pub async fn add_invitation(&mut self, invitation: &OpenInvitation) -> Result<()> {
        let OpenInvitation { node, contact, serial, is_taken, expires_at } = invitation;
        let insert = sqlx::query("INSERT INTO invitations VALUES (?, ?, ?, ?, ?)");
        let insert = insert.bind(node).bind(contact).bind(serial).bind(is_taken).bind(expires_at);
        Ok(insert.execute(self.connection()).await.map(drop)?)
    }

    pub async fn invitation(
        &mut self,
        account: i64,
        node: NodeId,
    ) -> Result<Option<OpenInvitation>> {
        let select = sqlx::query_as(
            "SELECT * FROM invitations
             WHERE node = ? AND (SELECT account FROM contacts WHERE id = contact) = ?",
        );
        Ok(select.bind(node).bind(account).fetch_optional(self.connection()).await?)
    }

    /// Binds all of a contact's invitations to the key that it has now.
    pub async fn take_invitations(&mut self, contact: i64) -> Result<()> {
        let update = sqlx::query("UPDATE invitations SET is_taken = 1 WHERE contact = ?");
        Ok(update.bind(contact).execute(self.connection()).await.map(drop)?)
    }

    /// Gives an invitation to another contact, with its PDAs and its session key.
    pub async fn move_invitation(
        &mut self,
        invitation: &OpenInvitation,
        session_key_id: &[u8],
        to: i64,
    ) -> Result<()> {
        let update = sqlx::query(
            "UPDATE invitations SET contact = ?1 WHERE node = ?2;
             UPDATE pdas SET contact = ?1 WHERE contact = ?3 AND subject = ?2;
             UPDATE session_keys SET contact = ?1 WHERE contact = ?3 AND id = ?4",
        );
        let update = update.bind(to).bind(invitation.node).bind(invitation.contact);
        Ok(update.bind(session_key_id).execute(self.connection()).await.map(drop)?)
    }

    /// Marks the PDAs of a contact's taken invitations as withdrawn, if it has used a later
    /// authorization than theirs. Returns whether any was not marked yet.
    pub async fn retire_invitations(&mut self, contact: i64, used_serial: i64) -> Result<bool> {
        let update = sqlx::query(
            "UPDATE pdas SET is_withdrawn = 1 WHERE contact = ?1 AND NOT is_withdrawn AND subject IN
                 (SELECT node FROM invitations WHERE contact = ?1 AND is_taken AND serial < ?2)",
        );
        let done = update.bind(contact).bind(used_serial).execute(self.connection()).await?;
        Ok(done.rows_affected() > 0)
    }

    pub async fn add_pda(&mut self, contact: i64, pda: &Certificate) -> Result<()> {
        let insert = sqlx::query("INSERT INTO pdas VALUES (?, ?, ?, 0, ?)").bind(contact);
        let insert = insert.bind(pda.subject()).bind(pda.period().not_after).bind(pda.der());
        Ok(insert.execute(self.connection()).await.map(drop)?)
    }

    /// Marks a contact's PDAs as withdrawn: all of them, or those for one key.
    pub async fn mark_withdrawn(&mut self, contact: i64, subject: Option<NodeId>) -> Result<()> {
        let update = sqlx::query(
            "UPDATE pdas SET is_withdrawn = 1 WHERE contact = ? AND subject = ifnull(?, subject)",
        );
        Ok(update.bind(contact).bind(subject).execute(self.connection()).await.map(drop)?)
    }

    /// The contacts of an account that have any PDA marked as withdrawn.
    pub async fn contacts_with_withdrawals(&mut self, account: i64) -> Result<Vec<i64>> {
        let select = sqlx::query_scalar(
            "SELECT DISTINCT contact FROM contacts JOIN pdas ON contact = id
             WHERE account = ? AND is_withdrawn",
        );
        Ok(select.bind(account).fetch_all(self.connection()).await?)
    }

    /// A damaged certificate is left out. If a parcel comes under it, it is withdrawn then.
    pub async fn withdrawn_pdas(&mut self, contact: i64) -> Result<Vec<Certificate>> {
        let select = "SELECT certificate FROM pdas WHERE contact = ? AND is_withdrawn";
        let rows: Vec<Vec<u8>> =
            sqlx::query_scalar(select).bind(contact).fetch_all(self.connection()).await?;
        Ok(rows.iter().filter_map(|der| Certificate::decode(der).ok()).collect())
    }
}
