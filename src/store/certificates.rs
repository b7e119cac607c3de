//! The gateway's self-issued certificates.

use super::writer::Sql;
use super::{Store, StoreError};
use crate::pki::{Certificate, SelfIssued};

impl Store {
    /// In the order of their issue.
    pub async fn certificates(&self) -> Result<Vec<SelfIssued>, StoreError> {
        let select = "SELECT der FROM certificates WHERE kind = 'self-issued' ORDER BY rowid";
        let certificates = self.read_certificates(sqlx::query_scalar(select)).await?;
        Ok(certificates.into_iter().map(SelfIssued).collect())
    }

    pub async fn add_certificate(&self, certificate: &SelfIssued) -> Result<(), StoreError> {
        let insert = "INSERT INTO certificates VALUES ('self-issued', ?)";
        self.write(Sql::new(insert, |query| query.bind(certificate.0.der()))).await.map(drop)
    }

    /// Of either kind.
    pub async fn remove_certificate(&self, certificate: &Certificate) -> Result<(), StoreError> {
        let delete =
            "DELETE FROM certificates WHERE der = ?1; DELETE FROM pairings WHERE certificate = ?1";
        self.write(Sql::new(delete, |query| query.bind(certificate.der()))).await.map(drop)
    }

    /// Leaves out any that no longer decodes: a certificate can always be issued again.
    pub(super) async fn read_certificates(
        &self,
        query: sqlx::query::QueryScalar<
            'static,
            sqlx::Sqlite,
            Vec<u8>,
            sqlx::sqlite::SqliteArguments,
        >,
    ) -> Result<Vec<Certificate>, StoreError> {
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(rows.iter().filter_map(|der| Certificate::decode(der).ok()).collect())
    }
}
