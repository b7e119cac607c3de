//! Storing a batch of new parcels: reading the facts that admission needs, and doing as it decides.

use std::collections::HashMap;

use super::batch::{MAX_BYTES, MAX_PARCELS};
use super::columns::{count, integer};
use super::locks::LANES;
use super::pool::{Transaction, retrying};
use super::usage::{Ledger, read_expired};
use super::{Pool, neighbours, sql};
use crate::clock::{DRIFT, Timestamp};
use crate::message::MAX_PARCEL_SIZE;
use crate::pki::NodeId;
use crate::store::admission::{
    Earlier, Facts, Plan, Predecessor, REPLAY_KEY_LEN, RateRecord, decide,
};
use crate::store::quota::Amount;
use crate::store::{
    CHUNK_SIZE, Destination, HEAD_SIZE, NewParcel, ParcelId, Sharing, StoreError, Verdict,
};

/// The most that the batches in the other lanes can be adding to everyone's total.
const UNSEEN: Amount = Amount {
    parcels: LANES as u64 * MAX_PARCELS as u64,
    bytes: LANES as u64 * (MAX_BYTES + MAX_PARCEL_SIZE as u64),
    records: LANES as u64 * 2 * MAX_PARCELS as u64,
};

pub(super) struct Stored {
    /// One for each parcel, in their order.
    pub verdicts: Vec<Verdict>,
    pub records_to_forget: u64,
}

/// No two of the parcels may have the same replay key.
pub(super) async fn store(pool: &Pool, parcels: &[NewParcel]) -> Result<Stored, StoreError> {
    let mut alone = false;
    loop {
        match retrying(|| try_to_store(pool, parcels, alone)).await? {
            Some(stored) => return Ok(stored),
            None => alone = true,
        }
    }
}

/// Unless it works `alone`, it stores nothing if a parcel is so close to a limit that what other
/// processes are storing could matter.
async fn try_to_store(
    pool: &Pool,
    parcels: &[NewParcel],
    alone: bool,
) -> Result<Option<Stored>, StoreError> {
    let mut transaction = pool.begin().await?;
    let anchors = parcels.iter().filter_map(|new| Some(new.neighbour?.anchor));
    let owners: Vec<_> = parcels.iter().map(|new| new.owner).chain(anchors).collect();
    transaction.lock_for_admission(owners.iter().copied(), alone).await?;
    let mut ledger = Ledger::read(&mut transaction, &owners).await?;
    let histories = read_histories(&mut transaction, parcels).await?;

    let (mut verdicts, mut accepted) = (Vec::new(), Vec::<Accepted>::new());
    let mut expired = HashMap::new();
    for (new, History { mut facts, has_expired_record }) in parcels.iter().zip(histories) {
        let (queue, rate) = (new.destination.queue(), new.rate_record());
        facts.usage = ledger.usage(new.owner, queue);
        if let Some(neighbour) = new.neighbour {
            facts.from_neighbour =
                neighbours::read_usage(&mut transaction, neighbour.anchor).await?;
        }
        add_earlier_of_batch(&mut facts, new, rate.as_ref(), &accepted);
        if decide(new, &facts).is_err_and(Verdict::is_over_quota) {
            let whose = (new.owner, queue as i64, new.now);
            facts.expired = match expired.get(&whose) {
                Some(known) => *known,
                None => read_expired(&mut transaction, new.owner, queue, new.now).await?,
            };
            expired.insert(whose, facts.expired);
        }
        let plan = match decide(new, &facts) {
            Ok(plan) => plan,
            Err(verdict) => {
                verdicts.push(verdict);
                continue;
            }
        };
        facts.usage.everyone = facts.usage.everyone.plus(UNSEEN);
        if !alone && decide(new, &facts).is_err() {
            return transaction.commit().await.map(|()| None);
        }
        // A parcel that is replaced is not taken off, so a later one of the batch errs on the safe side.
        let records = 1 + u64::from(rate.is_some());
        ledger.add(new.owner, queue, Amount { parcels: 1, bytes: new.size(), records });
        verdicts.push(Verdict::Stored);
        accepted.push(Accepted { new, plan, rate, has_expired_record });
    }

    if !accepted.is_empty() {
        make_way(&mut transaction, &accepted).await?;
        insert(&mut transaction, &accepted).await?;
    } else if verdicts.contains(&Verdict::Duplicate) {
        // The first copy may have been committed just before a crash, and not have reached a standby.
        // A commit that has written something waits until all that came before it is safe.
        transaction
            .execute(sql!("SELECT add_usage(ARRAY[($1, 0, 0, 0, 0)::usage], -1)", owners[0]))
            .await?;
    }
    transaction.commit().await?;
    let records_to_forget = accepted.last().map_or(0, |last| last.plan.records_to_forget);
    Ok(Some(Stored { verdicts, records_to_forget }))
}

struct Accepted<'a> {
    new: &'a NewParcel,
    plan: Plan,
    rate: Option<RateRecord>,
    has_expired_record: bool,
}

/// Adds what the parcels before `new` in its batch mean for its rate and for its neighbour's share.
fn add_earlier_of_batch(
    facts: &mut Facts,
    new: &NewParcel,
    rate: Option<&RateRecord>,
    accepted: &[Accepted<'_>],
) {
    let anchor = |parcel: &NewParcel| parcel.neighbour.map(|neighbour| neighbour.anchor);
    for earlier in accepted {
        if anchor(new).is_some() && anchor(new) == anchor(earlier.new) {
            facts.from_neighbour += earlier.new.size();
        }
        if let (Some(rate), Some(other)) = (rate, &earlier.rate)
            && (earlier.new.owner, other.sender) == (new.owner, rate.sender)
            && other.dated.since(rate.dated).max(rate.dated.since(other.dated)) <= rate.reach()
        {
            facts.rate_dates.push(other.dated);
        }
    }
    facts.rate_dates.sort();
}

/// The facts about one parcel, but for the usage.
struct History {
    facts: Facts,
    /// Whether a replay record that no longer counts still has the parcel's key.
    has_expired_record: bool,
}

/// Gives one value for each item, as the argument that a statement reads with `unnest`.
fn each<I, T>(items: &[I], value: impl Fn(&I) -> T) -> Vec<T> {
    items.iter().map(value).collect()
}

fn sender(new: &NewParcel) -> NodeId {
    new.parcel.message().sender().subject()
}

fn serial(new: &NewParcel) -> Option<Vec<u8>> {
    new.parcel.message().sender().serial_number().map(|serial| serial.as_bytes().to_vec())
}

async fn read_histories(
    transaction: &mut Transaction<'_>,
    parcels: &[NewParcel],
) -> Result<Vec<History>, StoreError> {
    let select = sql!(
        "SELECT (SELECT expires_at >= cutoff FROM replay_records WHERE key = given.key),
             EXISTS (SELECT FROM deauthorizations WHERE owner = given.owner AND endpoint = issuer
                 AND serial IN (given.serial, '') AND expires_at >= cutoff OFFSET 0)
         FROM unnest($1, $2, $3, $4, $5) WITH ORDINALITY AS given (key, cutoff, owner, issuer, serial)
         ORDER BY ordinality",
        each(parcels, NewParcel::replay_key),
        each(parcels, |new| new.now - DRIFT),
        each(parcels, |new| new.owner),
        each(parcels, NewParcel::pda_issuer),
        each(parcels, serial),
    );
    let rows: Vec<(Option<bool>, bool)> = transaction.rows(select).await?;
    let mut histories = Vec::new();
    for (new, (is_record_current, is_deauthorized)) in parcels.iter().zip(rows) {
        let mut facts = Facts { is_deauthorized, ..Facts::default() };
        if is_record_current == Some(true) {
            facts.earlier = read_earlier(transaction, new).await?;
        }
        if let Some(rate) = new.rate_record() {
            facts.rate_dates = read_rate_dates(transaction, new.owner, &rate).await?;
        }
        histories.push(History { facts, has_expired_record: is_record_current == Some(false) });
    }
    Ok(histories)
}

async fn read_earlier(
    transaction: &mut Transaction<'_>,
    new: &NewParcel,
) -> Result<Option<Earlier>, StoreError> {
    let message = new.parcel.message();
    let select = sql!(
        "SELECT fingerprint, EXISTS (SELECT FROM replay_records WHERE key = $2), id, size, created_at
         FROM replay_records LEFT JOIN (
             SELECT id, size, created_at FROM parcels
             WHERE sender = $3 AND message_id = $4 AND recipient_id = $5 AND queue = 0
                 AND created_at IS NOT NULL
             ORDER BY id + 0 DESC LIMIT 1) AS queued ON true
         WHERE key = $1",
        new.replay_key(),
        &message.fingerprint()[..REPLAY_KEY_LEN],
        sender(new),
        &message.header().message_id,
        &message.header().recipient_id,
    );
    type Row = (Vec<u8>, bool, Option<ParcelId>, Option<i64>, Option<Timestamp>);
    let read = |(fingerprint, new_was_replaced, id, size, created_at): Row| {
        let queued = || Some(Predecessor { id: id?, size: count(size?), created_at: created_at? });
        Earlier { fingerprint, new_was_replaced, queued: queued() }
    };
    Ok(transaction.rows(select).await?.pop().map(read))
}

/// Gives none if there are so few that even a whole batch could not reach the limit.
async fn read_rate_dates(
    transaction: &mut Transaction<'_>,
    owner: NodeId,
    rate: &RateRecord,
) -> Result<Vec<Timestamp>, StoreError> {
    let select = sql!(
        "WITH near AS (SELECT dated FROM rate_records
             WHERE owner = $1 AND sender = $2 AND dated BETWEEN $3 - $4 AND $3 + $4)
         SELECT dated FROM near WHERE (SELECT count(*) FROM near) >= $5",
        owner,
        rate.sender,
        rate.dated,
        integer(rate.reach().as_secs()),
        integer(rate.limit.limit.saturating_sub(MAX_PARCELS as u64)),
    );
    Ok(transaction.rows(select).await?.into_iter().map(|(dated,)| dated).collect())
}

/// Frees the replay keys that the parcels are to have. The record of a parcel that is replaced moves to
/// its fingerprint.
async fn make_way(
    transaction: &mut Transaction<'_>,
    accepted: &[Accepted<'_>],
) -> Result<(), StoreError> {
    for Accepted { new, plan, has_expired_record, .. } in accepted {
        if let Some(earlier) = plan.replaces {
            // Another transaction has replaced or deleted it since, so the decision must be made again.
            if transaction.execute(sql!("DELETE FROM parcels WHERE id = $1", earlier)).await? == 0 {
                return Err(StoreError::Conflict);
            }
            let retire = "WITH old AS (DELETE FROM replay_records WHERE key = $1 RETURNING *)
                INSERT INTO replay_records
                SELECT substr(fingerprint, 1, $2::int), fingerprint, queue, owner, expires_at, parcel FROM old
                ON CONFLICT DO NOTHING";
            transaction.execute(sql!(retire, new.replay_key(), integer(REPLAY_KEY_LEN))).await?;
        } else if *has_expired_record {
            let delete = "DELETE FROM replay_records WHERE key = $1 AND expires_at < $2";
            transaction.execute(sql!(delete, new.replay_key(), new.now - DRIFT)).await?;
        }
    }
    Ok(())
}

/// If another transaction has taken one of the replay keys meanwhile, this fails with a conflict.
async fn insert(
    transaction: &mut Transaction<'_>,
    accepted: &[Accepted<'_>],
) -> Result<(), StoreError> {
    let parcels = &each(accepted, |one| one.new);
    let headers = &parcels.iter().map(|new| new.parcel.message().header()).collect::<Vec<_>>();
    let mut heads = Vec::new();
    for new in parcels {
        heads.push(new.read(0..HEAD_SIZE).await?);
    }
    let is_named = |new: &NewParcel| new.destination != Destination::App;
    let insert = sql!(
        "WITH given AS MATERIALIZED (
             SELECT nextval('parcels_id_seq') AS id, *
             FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18)
                 AS given (queue, owner, sender, message_id, recipient_id, internet_address, received_at,
                     expires_at, size, checksum, head, created_at, serial, home, neighbour,
                     key, fingerprint, is_forgettable)),
         recorded AS (
             INSERT INTO replay_records
             SELECT key, fingerprint, queue, owner, expires_at, CASE WHEN is_forgettable THEN id END
             FROM given),
         stored AS (
             INSERT INTO parcels
             SELECT id, queue, owner, sender, message_id, recipient_id, internet_address, received_at,
                 expires_at, size, checksum, head, created_at, serial, 0, 0, home, false, neighbour
             FROM given)
         SELECT id FROM given",
        each(parcels, |new| new.destination.queue()),
        each(parcels, |new| new.owner),
        each(parcels, |new| sender(new)),
        each(headers, |header| &*header.message_id),
        each(headers, |header| &*header.recipient_id),
        each(headers, |header| header.internet_address.as_deref()),
        each(parcels, |new| new.now),
        each(headers, |header| header.expires_at()),
        each(parcels, |new| integer(new.size())),
        each(parcels, |new| i64::from(new.parcel.checksum())),
        heads.iter().map(|head| &head[..]).collect::<Vec<_>>(),
        each(parcels, |new| is_named(new).then(|| new.parcel.message().header().created_at)),
        each(parcels, |new| serial(new).filter(|_| is_named(new))),
        each(parcels, |new| new.home),
        each(parcels, |new| new.neighbour.map(|neighbour| neighbour.anchor)),
        each(parcels, |new| new.replay_key()),
        each(parcels, |new| new.parcel.message().fingerprint().to_vec()),
        each(parcels, |new| new.quota.sharing == Sharing::AmongHomes),
    );
    let ids: Vec<(ParcelId,)> = transaction.rows(insert).await?;
    for ((id,), new) in ids.into_iter().zip(parcels) {
        insert_chunks(transaction, id, new).await?;
    }

    let rates: Vec<_> =
        accepted.iter().filter_map(|one| Some((one.new.owner, one.rate.as_ref()?))).collect();
    if !rates.is_empty() {
        let insert = sql!(
            "INSERT INTO rate_records SELECT * FROM unnest($1, $2, $3, $4)",
            each(&rates, |(owner, _)| *owner),
            each(&rates, |(_, rate)| rate.sender),
            each(&rates, |(_, rate)| rate.dated),
            each(&rates, |(_, rate)| rate.expires_at),
        );
        transaction.execute(insert).await?;
    }
    Ok(())
}

/// Inserts all of a parcel that follows its head, a few chunks at a time, since each statement copies
/// its arguments twice.
async fn insert_chunks(
    transaction: &mut Transaction<'_>,
    id: ParcelId,
    new: &NewParcel,
) -> Result<(), StoreError> {
    const AT_ONCE: usize = 4 * CHUNK_SIZE;
    for start in (HEAD_SIZE..new.parcel.bytes().size()).step_by(AT_ONCE) {
        let part = new.read(start..start + AT_ONCE).await?;
        let insert = "INSERT INTO chunks SELECT $1, $2 + (place - 1) * $3, data
            FROM unnest($4) WITH ORDINALITY AS chunk (data, place)";
        let chunks: Vec<_> = part.chunks(CHUNK_SIZE).collect();
        transaction.execute(sql!(insert, id, integer(start), integer(CHUNK_SIZE), chunks)).await?;
    }
    Ok(())
}
