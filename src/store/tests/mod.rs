//! The contract's test suite. A back end is fit for use when it passes all of it.
//!
//! Each test is written once, against [`Rig`], which gives it two handles on the same data, as two
//! processes would have. To add a back end, implement [`Fixture`] and add a line at the end.

mod bookkeeping;
mod carrying;
mod deauthorizations;
mod neighbours;
#[cfg(feature = "postgres")]
mod only_on_postgres;
mod queues;
mod races;
#[cfg(feature = "postgres")]
mod server;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use tempfile::TempDir;
use tokio::time::timeout;

use super::*;
use crate::clock::{DAY, Timestamp};
use crate::message::{Header, MessageKind, Ramf, Signer, VerifiedParcel};
use crate::pki::{Certificate, CertificateKind, NodeId, RateLimit, SignatureCache};
use crate::testing::{NOW, issue, key_of};

const ALICE: NodeId = NodeId([1; 32]);
const BOB: NodeId = NodeId([2; 32]);
const ROOMY: Quota = Quota {
    sharing: Sharing::AmongApps,
    bytes: 1 << 30,
    records: 100_000,
    share_percent: 100,
    owner_bytes: u64::MAX,
};

/// One back end's empty storage, which is removed when this is dropped.
#[async_trait]
trait Fixture: Send + Sync {
    /// Opens two handles, as separate as the back end allows.
    async fn open(&self) -> [Arc<dyn Store>; 2];
}

struct SqliteFixture {
    backend: Backend,
    _folder: TempDir,
}

impl SqliteFixture {
    async fn create() -> Self {
        let folder = TempDir::new().unwrap();
        let claimed = DataFolder::claim(folder.path(), None).unwrap();
        Self { backend: Backend::sqlite(claimed.into()), _folder: folder }
    }
}

#[async_trait]
impl Fixture for SqliteFixture {
    /// Only one process can open the database, so both are the same.
    async fn open(&self) -> [Arc<dyn Store>; 2] {
        let store = self.backend.open().await.unwrap();
        [store.clone(), store]
    }
}

struct Rig {
    store: Arc<dyn Store>,
    /// The same data, as another process has it.
    other: Arc<dyn Store>,
    fixture: Box<dyn Fixture>,
}

impl Rig {
    async fn on(fixture: Box<dyn Fixture>) -> Self {
        let [store, other] = fixture.open().await;
        Self { store, other, fixture }
    }

    async fn reopen(self) -> Self {
        self.store.close().await.unwrap();
        self.other.close().await.unwrap();
        Self::on(self.fixture).await
    }

    async fn admit(&self, draft: &Draft) -> Verdict {
        self.store.admit(draft.new_parcel()).await.unwrap()
    }

    async fn add(&self, draft: &Draft) -> Vec<u8> {
        let new = draft.new_parcel();
        let bytes = new.read(0..usize::MAX).await.unwrap().to_vec();
        assert_eq!(self.store.admit(new).await.unwrap(), Verdict::Stored);
        bytes
    }

    /// Starts all the calls at once, each in a task of its own, on the two handles in turn.
    async fn race<I, T, F>(&self, inputs: Vec<I>, call: impl Fn(Arc<dyn Store>, I) -> F) -> Vec<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, StoreError>> + Send + 'static,
    {
        let handles = [&self.store, &self.other].into_iter().cycle();
        let calls =
            inputs.into_iter().zip(handles).map(|(input, store)| call(store.clone(), input));
        let ended = join_all(calls.map(tokio::spawn)).await;
        ended.into_iter().map(|outcome| outcome.unwrap().unwrap()).collect()
    }

    async fn waiting_for(&self, node: NodeId) -> Vec<QueuedParcel> {
        self.other.parcels_for(&[node], Position::START, 1000, NOW).await.unwrap()
    }

    async fn ids_waiting_for(&self, node: NodeId) -> Vec<ParcelId> {
        self.waiting_for(node).await.iter().map(|parcel| parcel.id).collect()
    }

    async fn read(&self, mut body: ParcelBody) -> Vec<u8> {
        let mut bytes = Vec::new();
        while let Some(piece) = self.other.next_piece(&mut body).await.unwrap() {
            assert!(piece.len() <= CHUNK_SIZE);
            bytes.extend(piece);
        }
        bytes
    }
}

/// Waits for news that must come. The limit only keeps a failing test from hanging.
async fn eventually<T>(news: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(120), news).await.expect("the news never came")
}

fn count<T: PartialEq>(all: &[T], wanted: T) -> usize {
    all.iter().filter(|one| **one == wanted).count()
}

/// A parcel to be offered to the store. Equal drafts are not equal bytes, since signatures are salted.
#[derive(Clone)]
struct Draft {
    header: Header,
    sender: Certificate,
    size: usize,
    destination: Destination,
    owner: NodeId,
    home: Option<NodeId>,
    neighbour: Option<NeighbourShare>,
    quota: Quota,
    now: Timestamp,
}

impl Draft {
    fn new(destination: Destination, owner: NodeId) -> Self {
        Self::limited(destination, owner, None)
    }

    fn limited(destination: Destination, owner: NodeId, limit: Option<RateLimit>) -> Self {
        let header = Header {
            recipient_id: owner.to_string(),
            internet_address: (destination == Destination::Internet).then(|| "A.example".into()),
            message_id: "0".into(),
            created_at: NOW,
            ttl: DAY.as_secs().try_into().unwrap(),
        };
        let sender = issue(CertificateKind::DeliveryAuthorization(limit), 0, None, NOW);
        let (home, neighbour) = (None, None);
        Self {
            header,
            sender,
            size: 5,
            destination,
            owner,
            home,
            neighbour,
            quota: ROOMY,
            now: NOW,
        }
    }

    fn id(&self, id: impl ToString) -> Self {
        self.with(|draft| draft.header.message_id = id.to_string())
    }

    fn with(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut draft = self.clone();
        change(&mut draft);
        draft
    }

    fn encode(&self) -> Vec<u8> {
        let payload: Vec<u8> = (0..=250).cycle().take(self.size).collect();
        let signer = Signer { key: key_of(&self.sender), certificate: &self.sender };
        Ramf::encode(MessageKind::PARCEL, &self.header, &payload, signer, &[]).unwrap()
    }

    fn new_parcel(&self) -> NewParcel {
        self.with_bytes(self.encode())
    }

    fn with_bytes(&self, bytes: Vec<u8>) -> NewParcel {
        let Self { destination, owner, home, neighbour, quota, now, .. } = *self;
        let verified = VerifiedParcel::verify(bytes.into(), now, &SignatureCache::default());
        NewParcel { parcel: verified.unwrap(), destination, owner, home, neighbour, quota, now }
    }
}

/// Makes a module with every test of the suite, run on the given fixture.
macro_rules! contract_suite {
    (#[$attribute:meta] $module:ident, $fixture:ty) => {
        contract_suite!(#[$attribute] $module, $fixture:
            queues::a_parcel_is_read_back_whole_in_pieces_and_outlasts_a_restart,
            queues::a_body_that_is_being_read_outlasts_its_parcel,
            queues::each_node_and_route_gets_its_own_parcels_oldest_first,
            queues::the_same_bytes_are_a_duplicate_and_a_reused_id_is_refused,
            queues::for_a_private_gateway_a_newer_parcel_replaces_a_queued_one,
            queues::what_has_expired_is_hidden_takes_no_room_and_is_purged_as_a_loss,
            queues::each_limit_of_the_quota_is_named_and_reported_before_it_is_reached,
            queues::a_rate_limit_counts_every_period_that_holds_the_parcel,
            queues::an_internet_gateway_forgets_only_the_records_of_parcels_that_have_left,
            queues::a_duplicates_copy_is_found_among_its_lookalikes_while_it_is_queued,
            queues::departures_are_counted_and_a_refusal_is_a_loss,
            queues::a_queued_parcel_is_found_by_its_name_and_shows_its_sender,
            queues::the_operator_can_list_parcels_by_any_field,
            deauthorizations::a_withdrawal_covers_one_pda_for_one_owner_and_deletes_what_waits,
            deauthorizations::withdrawals_are_limited_for_each_owner_until_they_are_purged,
            deauthorizations::a_withdrawal_lasts_as_long_as_its_pda_is_tolerated,
            deauthorizations::our_own_withdrawals_are_listed_for_each_channel_until_it_has_answered,
            neighbours::the_list_keeps_its_order_through_changes_and_a_restart,
            neighbours::each_next_hop_is_listed_only_its_own_parcels,
            neighbours::a_neighbours_share_is_freed_as_its_parcels_leave,
            carrying::an_item_is_taken_once_and_remembered_after_it_has_been_passed_on,
            carrying::what_is_pushed_out_or_expires_is_a_loss_and_what_is_superseded_is_not,
            carrying::the_quota_holds_however_many_hand_over_at_once,
            carrying::only_a_homes_latest_request_is_kept_and_only_while_it_is_valid,
            races::one_of_many_equal_parcels_is_stored,
            races::a_quota_holds_however_many_write_at_once,
            races::a_rate_limit_holds_however_many_write_at_once,
            races::a_reader_who_follows_positions_misses_nothing,
            races::a_parcel_is_deleted_once,
            races::the_limit_on_nodes_holds,
            races::a_grant_is_taken_once,
            races::a_cca_has_only_its_tries,
            races::a_tunnel_token_is_bound_to_one_client,
            races::a_lease_has_one_holder_at_a_time,
            bookkeeping::registrations_and_revocations_are_seen_by_everyone,
            bookkeeping::keys_certificates_and_pairings_outlast_a_restart,
            bookkeeping::a_session_key_is_kept_for_its_peer_until_it_is_retired,
            bookkeeping::parcels_are_shipped_least_travelled_first_and_large_ones_last,
            bookkeeping::an_acknowledgement_deletes_only_within_its_reach,
            bookkeeping::acknowledgements_are_listed_by_position_and_a_cca_remembers_one,
            bookkeeping::a_secret_is_shared_and_outlasts_a_restart,
            bookkeeping::a_tunnel_lasts_until_it_is_removed_or_expires,
            bookkeeping::urgent_notes_outlast_a_restart_and_a_closed_store_fails
        );
    };
    (#[$attribute:meta] $module:ident, $fixture:ty: $($file:ident::$test:ident),*) => {
        mod $module {
            $(
                #[tokio::test(flavor = "multi_thread")]
                #[$attribute]
                async fn $test() {
                    let fixture = Box::new(<$fixture>::create().await);
                    super::$file::$test(super::Rig::on(fixture).await).await;
                }
            )*
        }
    };
}

contract_suite!(
    #[cfg(test)]
    on_sqlite,
    super::SqliteFixture
);
// `cargo test --lib on_postgres -- --ignored` runs these.
#[cfg(feature = "postgres")]
contract_suite!(
    #[ignore = "it needs PostgreSQL"]
    on_postgres,
    super::server::PostgresFixture
);
