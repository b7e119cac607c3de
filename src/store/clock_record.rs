//! What one run knows of the clock, kept for the next.

use std::time::Duration;

use super::columns::integer;
use super::deferred::{Subject, Urgency};
use super::writer::Sql;
use super::{Store, StoreError};
use crate::clock::Timestamp;

#[derive(Clone, Copy, Debug)]
pub struct ClockRecord {
    /// A time that is past beyond reasonable doubt.
    pub settled: Timestamp,
    /// A later time, which the clock has not gone back behind in `candidate_age` of running.
    pub candidate: Timestamp,
    pub candidate_age: Duration,
    /// Since 1970: the settled time, or that of the first start, plus the running time since.
    pub counted: Duration,
}

impl Store {
    pub async fn clock_record(&self) -> Result<Option<ClockRecord>, StoreError> {
        let query = sqlx::query_as(
            "SELECT settled, candidate, max(candidate_age, 0), max(counted, 0) FROM clock",
        );
        let row = self.noted(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(row.map(|(settled, candidate, age, counted)| ClockRecord {
            settled: Timestamp::from_unix(settled),
            candidate: Timestamp::from_unix(candidate),
            candidate_age: Duration::from_secs(age),
            counted: Duration::from_secs(counted),
        }))
    }

    /// Unless it is urgent it waits for the next change, since an idle gateway must spare its flash.
    pub async fn note_clock(&self, record: ClockRecord, is_urgent: bool) -> Result<(), StoreError> {
        let change = || {
            Sql::new("INSERT OR REPLACE INTO clock VALUES (1, ?, ?, ?, ?)", |query| {
                let age = integer(record.candidate_age.as_secs());
                query
                    .bind(record.settled.unix())
                    .bind(record.candidate.unix())
                    .bind(age)
                    .bind(integer(record.counted.as_secs()))
            })
        };
        self.writer.deferred().put(Subject::Clock, change(), Urgency::NextCommit);
        if is_urgent {
            self.write(change()).await?;
        }
        Ok(())
    }
}
