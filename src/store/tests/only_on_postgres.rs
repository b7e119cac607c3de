//! What the contract does not say, and the back end on PostgreSQL must do all the same.

use std::collections::BTreeMap;
use std::path::Path;

use sqlx::{AssertSqlSafe, Row};

use super::server::PostgresFixture;
use super::*;
use crate::config::{Config, Environment};
use crate::message::Acknowledgement;
use crate::pki::{PrivateKey, SelfIssued};
use crate::testing::{Chain, key};

fn settings_with(data_dir: &Path) -> Config {
    let file = data_dir.with_extension("toml");
    std::fs::write(&file, format!("data_dir = {data_dir:?}")).unwrap();
    Config::load(Some(&file), &Environment::default()).unwrap()
}

async fn admit(store: &dyn Store, draft: &Draft) -> Verdict {
    store.admit(draft.new_parcel()).await.unwrap()
}

async fn waiting(store: &dyn Store) -> Vec<QueuedParcel> {
    store.parcels_for(&[ALICE], Position::START, 100, NOW).await.unwrap()
}

/// Every row of every table that is not a process's own, as text.
async fn dump(server: &PostgresFixture) -> BTreeMap<String, Vec<String>> {
    let mut connection = server.connect().await.unwrap();
    let tables =
        "SELECT tablename::text FROM pg_tables WHERE schemaname = 'public' AND tablename NOT IN
        ('_sqlx_migrations', 'versions', 'processes', 'leases', 'grants', 'totals', 'discarded', 'disowning_keys')";
    let mut dump = BTreeMap::new();
    for table in sqlx::query_scalar::<_, String>(tables).fetch_all(&mut connection).await.unwrap() {
        let select = AssertSqlSafe(format!("SELECT md5(t::text) FROM {table} AS t ORDER BY 1"));
        let rows = sqlx::query(select).fetch_all(&mut connection).await.unwrap();
        dump.insert(table, rows.iter().map(|row| row.get(0)).collect());
    }
    dump
}

/// Leaves a row in every table, through the store where the values have a meaning.
async fn fill(server: &PostgresFixture, store: &dyn Store) {
    let own = IdentityKey { number: 1, key: PrivateKey::from_pkcs8(key(1).pkcs8()).unwrap() };
    store.add_key(&own).await.unwrap();
    store.add_certificate(&SelfIssued::issue(key(1), NOW).unwrap()).await.unwrap();
    store.set_secret(Secret::Acme, b"{}").await.unwrap();
    store.register(&Chain::issued_at(NOW).endpoint, ALICE, 9, NOW).await.unwrap();
    let limit = Some(RateLimit { limit: 5, period: 60 });
    let large =
        Draft::limited(Destination::PrivateGateway, ALICE, limit).with(|it| it.size = 300_000);
    let brought = Draft::new(Destination::App, ALICE).id(1);
    let brought =
        brought.with(|it| it.neighbour = Some(NeighbourShare { anchor: BOB, bytes: 1 << 20 }));
    let outbound = Draft::new(Destination::Internet, BOB).id(2).with(|it| it.home = Some(ALICE));
    for draft in [&large, &brought, &outbound] {
        assert_eq!(admit(store, draft).await, Verdict::Stored);
    }
    store.note_shipped(&[waiting(store).await[0].id], Trip::new([1; 8])).await.unwrap();
    let acknowledgement = Acknowledgement::of(BOB, &large.header);
    store.add_acknowledgement(ALICE, &acknowledgement, NOW).await.unwrap();
    let rows = r"
        INSERT INTO losses VALUES (1, 'refused', 2, 'nō'); INSERT INTO clock VALUES (1, 2, 3, 4, 5);
        INSERT INTO last_courier VALUES (1, 2); INSERT INTO pairings VALUES (7, 'a', 'b', 1, 'c', 'd');
        INSERT INTO upstreams VALUES ('a', NULL, 'c', 1, 'd'); INSERT INTO revoked_keys VALUES ('a', 'b', 'c', 'd', 1);
        INSERT INTO revocation_notices VALUES (7, 'a', 1); INSERT INTO successions VALUES ('a', 'b', 'c');
        INSERT INTO session_keys VALUES (7, 'a', 'b', true, 1, 'c');
        INSERT INTO peer_keys VALUES ('a', 'b', 'c', 'd', 1, 2);
        INSERT INTO revocations VALUES (sha256('a'), 1); INSERT INTO deauthorizations VALUES ('a', 'b', '', 1);
        INSERT INTO deauthorization_notices VALUES ('a', 'b', 'c', 'd', true, 1, 2);
        INSERT INTO ccas VALUES ('a', 'b', 1, 2, 3, 4); INSERT INTO last_requests VALUES ('a', 1, 2, 'b');
        INSERT INTO tunnel_tokens VALUES (7, 'a', 'b', false, 'c', 1, 'd');
        INSERT INTO neighbours VALUES (7, 'a', 'b', 'c', 'd', 'e', 'f', 1);
        INSERT INTO card_key VALUES (1, 'a', 'b', 'c');
        INSERT INTO carried VALUES (7, 'a', 1, 'b', 'c', 'd', 'e', -2, 3, 4, 5, 6);
        INSERT INTO carried_chunks VALUES ('a', 0, 'b'); INSERT INTO carried_digests VALUES (7, 'a', true, 1);
        INSERT INTO carried_homes VALUES (7, 'a', 'b', 1)";
    server.run(rows).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs PostgreSQL"]
async fn every_row_comes_back_from_a_journey_through_sqlite() {
    let (server, scratch) = (PostgresFixture::create().await, TempDir::new().unwrap());
    let [hosted, local] = ["hosted", "local"].map(|name| settings_with(&scratch.path().join(name)));
    let [first, second] = ["first", "second"].map(|name| server.path(name));
    let (store, url) = (server.join().await, || Some(server.url.clone()));
    fill(&server, &*store).await;
    let (before, sizes) = (dump(&server).await, store.queue_sizes(NOW).await.unwrap());
    assert_eq!(before.iter().find(|(_, rows)| rows.is_empty()), None, "a table is not tested");
    // The last id belongs to a parcel that has left, and its chunks are still there.
    admit(&*store, &Draft::new(Destination::App, ALICE).id("gone").with(|it| it.size = 50_000))
        .await;
    let gone = waiting(&*store).await.pop().unwrap().id;
    store.remove_parcels(&[gone], Departure::Collected).await.unwrap();
    server
        .run("DELETE FROM replay_records WHERE ctid = (SELECT max(ctid) FROM replay_records)")
        .await;

    back_up(&hosted.data_dir, url(), &first).await.unwrap();
    restore(&local, None, &first, false).await.unwrap();
    let sqlite = Backend::sqlite(DataFolder::claim(&local.data_dir, None).unwrap().into());
    let on_sqlite = sqlite.open().await.unwrap();
    assert_eq!(on_sqlite.queue_sizes(NOW).await.unwrap(), sizes);
    on_sqlite.close().await.unwrap();
    back_up(&local.data_dir, None, &second).await.unwrap();

    let refusal = async |overwrite| {
        restore(&hosted, url(), &second, overwrite).await.err().unwrap().to_string()
    };
    assert!(refusal(true).await.contains("running"));
    store.close().await.unwrap();
    assert!(refusal(false).await.contains("--force"));
    restore(&hosted, url(), &second, true).await.unwrap();
    assert_eq!(dump(&server).await, before);
    let store = server.join().await;
    assert_eq!(store.queue_sizes(NOW).await.unwrap(), sizes);
    assert_eq!(store.count_nodes(NOW).await.unwrap(), 1);
    store.disown_nodes(ALICE).await.unwrap();
    back_up(&hosted.data_dir, url(), &first).await.unwrap();
    store.close().await.unwrap();
    restore(&hosted, url(), &first, true).await.unwrap();
    let store = server.join().await;
    assert_eq!(store.count_nodes(NOW).await.unwrap(), 0);
    admit(&*store, &Draft::new(Destination::App, ALICE).id("new")).await;
    assert!(waiting(&*store).await.pop().unwrap().id > gone);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs PostgreSQL"]
async fn a_wrong_checksum_is_corrected_and_wrong_bytes_are_a_loss_that_can_be_sent_again() {
    let server = PostgresFixture::create().await;
    let store = server.join().await;
    let drafts = [(0, 5), (1, 5), (2, 300_000)].map(|(id, size)| {
        Draft::new(Destination::PrivateGateway, ALICE).id(id).with(|it| it.size = size)
    });
    let parcels = drafts.each_ref().map(Draft::encode);
    for (draft, bytes) in drafts.iter().zip(&parcels) {
        store.admit(draft.with_bytes(bytes.clone())).await.unwrap();
    }
    let damage = "UPDATE parcels SET checksum = checksum # 1 WHERE id = 1;
        UPDATE parcels SET head = set_bit(head, 900, 1 - get_bit(head, 900)) WHERE id = 2;
        UPDATE chunks SET data = set_bit(data, 9, 1 - get_bit(data, 9))";
    server.run(damage).await;
    let open = async |id| store.open_parcel(ParcelId(id), NOW).await.unwrap();
    assert!(store.next_piece(&mut open(1).await.unwrap()).await.unwrap().unwrap() == parcels[0]);
    assert!(open(2).await.is_none());
    let mut body = open(3).await.unwrap();
    while let Ok(piece) = store.next_piece(&mut body).await {
        assert!(piece.is_some(), "all of a damaged parcel was given out");
    }
    assert!(open(3).await.is_none());
    let loss = Loss { cause: LossCause::Damaged, parcels: 2, detail: String::new() };
    assert_eq!(store.losses(NOW).await.unwrap(), [loss]);
    assert_eq!(
        store.admit(drafts[2].with_bytes(parcels[2].clone())).await.unwrap(),
        Verdict::Stored
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs PostgreSQL"]
async fn a_lease_passes_on_once_its_process_has_died_and_a_holder_learns_that_it_is_lost() {
    let (server, route) = (PostgresFixture::create().await, LeaseSubject::Route([1; 32]));
    let [first, second] = server.open().await;
    let held = first.try_lease(route).await.unwrap().unwrap();
    assert!(second.try_lease(route).await.unwrap().is_none());
    server.run("UPDATE leases SET process = 0, token = 0").await;
    eventually(held.lost()).await;
    drop(held);
    assert!(second.try_lease(route).await.unwrap().is_none(), "another's lease was given up");
    eventually(second.lease(route)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs PostgreSQL"]
async fn a_reader_of_several_owners_waits_for_an_earlier_id_that_is_not_committed() {
    let server = PostgresFixture::create().await;
    let (store, mut slow) = (server.join().await, server.connect().await.unwrap());
    let begin = "BEGIN; SELECT take_lane(8);
        INSERT INTO parcels VALUES (DEFAULT, 1, sha256(''), sha256(''), '', '', 'a', 0, 9000000000, 0, 0, '')";
    sqlx::raw_sql(begin).execute(&mut slow).await.unwrap();
    admit(&*store, &Draft::new(Destination::Internet, ALICE)).await;
    let commit = async {
        let mut watcher = server.connect().await.unwrap();
        let waits = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted";
        // One is the store's own feed.
        while sqlx::query_scalar::<_, i64>(waits).fetch_one(&mut watcher).await.unwrap() < 2 {}
        sqlx::raw_sql("COMMIT").execute(&mut slow).await.unwrap();
    };
    let (listed, ()) = tokio::join!(store.outbound(None, Position::START, NOW), eventually(commit));
    assert_eq!(Vec::from_iter(listed.unwrap().iter().map(|it| it.id.0)), [1, 2]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs PostgreSQL"]
async fn a_newer_schema_is_refused_and_replaced_data_has_the_store_reopened() {
    let server = PostgresFixture::create().await;
    let store = server.join().await;
    crate::store::postgres::wipe(&server.url).await.unwrap();
    assert!(matches!(eventually(store.needs_reopening()).await, Reopening::DataReplaced));
    server.run("INSERT INTO _sqlx_migrations VALUES (999, '', now(), true, '', 0)").await;
    let error = crate::store::postgres::wipe(&server.url).await.unwrap_err();
    assert!(error.to_string().contains("newer release"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs PostgreSQL"]
async fn a_full_disk_is_reported_although_small_writes_still_work() {
    let server = PostgresFixture::create().await;
    let store = server.join().await;
    let fill = "CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
        CREATE TRIGGER no_room BEFORE INSERT ON parcels EXECUTE FUNCTION no_room()";
    server.run(fill).await;
    assert!(!store.is_disk_full().unwrap());
    let refused = store.admit(Draft::new(Destination::App, ALICE).new_parcel()).await;
    assert!(matches!(refused, Err(StoreError::Full)));
    store.note_courier_sync(NOW).await.unwrap();
    assert!(store.is_disk_full().unwrap());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs PostgreSQL"]
async fn a_failure_to_make_room_in_the_replay_table_is_reported_until_it_works() {
    let server = PostgresFixture::create().await;
    let store = server.join().await;
    let quota = Quota { sharing: Sharing::AmongHomes, records: 3, ..ROOMY };
    let draft = Draft::new(Destination::PrivateGateway, ALICE).with(|one| one.quota = quota);
    let is_reported_after = async |id| {
        assert_eq!(admit(&*store, &draft.id(id)).await, Verdict::Stored);
        let queued = waiting(&*store).await[0].id;
        store.remove_parcels(&[queued], Departure::Collected).await.unwrap();
        let faults = store.server_state().unwrap().faults;
        faults.iter().any(|fault| matches!(fault, ServerFault::ReplayTableGrows(_)))
    };
    for id in 0..4 {
        assert!(!is_reported_after(id).await);
    }
    let forbid = "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE query_canceled; END';
        CREATE TRIGGER refuse BEFORE DELETE ON replay_records FOR EACH ROW EXECUTE FUNCTION refuse()";
    server.run(forbid).await;
    assert!(is_reported_after(4).await);
    server.run("DROP TRIGGER refuse ON replay_records").await;
    assert!(!is_reported_after(5).await);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs PostgreSQL"]
async fn a_folder_whose_gateway_is_on_postgres_does_not_fall_back_to_sqlite() {
    let (server, folder) = (PostgresFixture::create().await, TempDir::new().unwrap());
    let claimed = Arc::new(DataFolder::claim(folder.path(), None).unwrap());
    Backend::new(Some(server.url.clone()), "a.example", claimed.clone()).open().await.unwrap();
    let error = Backend::sqlite(claimed).open().await.err().unwrap();
    assert!(error.to_string().contains("set storage.url again"), "{error}");
}
