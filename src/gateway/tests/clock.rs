//! A gateway whose clock is wrong or steps. It must lose nothing, and recover without help.

use std::fs;

use futures_util::FutureExt;

use super::*;

const IN_1970: Timestamp = Timestamp::from_unix(100_000);

#[tokio::test]
async fn in_1970_nothing_is_issued_or_deleted_and_service_resumes_unaided() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let (before, during) = (rig.store(&alice, draft.parcel()).await, draft.parcel());
    rig.set_clock(IN_1970);
    rig.restart().await;
    rig.wait(3 * DAY).await;
    assert_eq!(rig.deliver(&alice, &during).await, Err(Cause::Unavailable));
    assert_eq!(rig.register(2).await.map_err(cause), Err(Cause::Unavailable));
    assert_eq!(rig.gateway.keyring.rotate_key().await.map_err(cause), Err(Cause::Unavailable));
    assert!(rig.status().await.warnings[0].says("clock is behind"));
    assert_eq!(rig.store.certificates().await.unwrap().len(), 1);

    rig.set_clock(NOW);
    rig.store(&alice, during.clone()).await;
    assert_eq!(rig.collect(&bob).await, [before, during]);
    assert!(rig.status().await.warnings.is_empty());
}

#[tokio::test]
async fn a_first_start_in_1970_gets_its_certificate_when_the_clock_is_set() {
    let mut rig = Rig::with(IN_1970, |_| {}).await;
    assert_eq!(rig.status().await.certificate, None);
    rig.set_clock(NOW);
    rig.tick().await;
    assert!(rig.status().await.certificate.unwrap().contains(NOW));
}

/// Makes a gateway that has run for a year, and has then booted with the date of its installation.
async fn booted_a_year_behind() -> Rig {
    let mut rig = Rig::new().await;
    rig.wait(YEAR).await;
    rig.register(0).await.unwrap();
    rig.set_clock(NOW);
    rig.restart().await;
    assert_eq!(rig.gateway.time.check_ready().map_err(cause), Err(Cause::Unavailable));
    rig
}

#[tokio::test]
async fn a_boot_behind_the_last_run_waits_for_the_clock_to_be_set() {
    let rig = booted_a_year_behind().await;
    rig.set_clock(NOW + 200 * DAY);
    assert_eq!(
        rig.gateway.time.check_ready(),
        Ok(()),
        "whoever set it knows better than our records"
    );
}

#[tokio::test]
async fn a_clock_that_nobody_sets_is_believed_after_a_day() {
    let mut rig = booted_a_year_behind().await;
    rig.wait(DAY - SECOND).await;
    assert!(rig.gateway.time.check_ready().is_err());
    rig.wait(SECOND).await;
    rig.register(1).await.unwrap();
    rig.restart().await;
    assert_eq!(rig.gateway.time.check_ready(), Ok(()));
}

#[tokio::test]
async fn a_clock_ahead_for_some_minutes_destroys_nothing_even_across_restarts() {
    for jump in [2 * DAY, 100 * DAY, YEAR, 10 * YEAR] {
        let (mut rig, alice, bob, draft) = Rig::with_pair().await;
        rig.gateway.keyring.rotate_key().await.unwrap();
        rig.wait(HOUR).await;
        let parcel = rig.store(&alice, draft.parcel()).await;
        let before = rig.status().await;

        rig.set_clock(NOW + jump);
        rig.wait(SETTLING_TIME / 2 - MINUTE).await;
        rig.restart().await;
        rig.wait(SETTLING_TIME / 2 - MINUTE).await;
        rig.register(2).await.unwrap();
        rig.stop().await;
        rig.set_clock(NOW + 2 * HOUR);
        rig.start().await;
        rig.wait(HOUR).await;

        let after = rig.status().await;
        assert_eq!(
            (after.certificate, after.nodes, after.warnings),
            (before.certificate, 3, vec![])
        );
        assert_eq!(rig.deliver(&alice, &parcel).await, Ok(Accepted::AlreadyHave));
        assert_eq!(rig.collect(&bob).await, [parcel]);
        let carol = rig.register(2).await.unwrap();
        rig.store(&alice, Draft { chain: Vec::new(), ..rig.draft(0, &carol) }.parcel()).await;
    }
}

#[tokio::test]
async fn an_app_is_not_refused_for_good_while_the_clock_looks_absurd() {
    let (rig, alice, _, draft) = Rig::with_pair().await;
    for wrong in [NOW + 10 * YEAR, NOW - 30 * DAY] {
        rig.set_clock(wrong);
        assert_eq!(rig.deliver(&alice, &draft.parcel()).await, Err(Cause::Unavailable));
        assert!(rig.status().await.warnings[0].says("check the clock"));
    }
}

#[tokio::test]
async fn a_certificate_from_a_wrong_future_is_refused_so_that_its_app_registers_again() {
    let rig = Rig::new().await;
    rig.set_clock(NOW + YEAR);
    let early = rig.register(0).await.unwrap();
    rig.set_clock(NOW);
    assert_eq!(rig.deliver(&early, &rig.internet_draft(0).parcel()).await, Err(Cause::Forbidden));
    assert!(rig.status().await.warnings.is_empty());
    rig.store(&rig.register(0).await.unwrap(), rig.internet_draft(0).parcel()).await;
}

#[tokio::test]
async fn a_clock_that_was_long_ahead_is_forgotten_as_soon_as_it_is_corrected() {
    let mut rig = Rig::new().await;
    rig.set_clock(NOW + YEAR);
    rig.wait(HOUR).await;
    rig.register(0).await.unwrap();
    rig.set_clock(NOW);
    rig.tick().await;
    rig.restart().await;
    assert_eq!(rig.gateway.time.check_ready(), Ok(()));
}

#[tokio::test]
async fn the_operator_can_vouch_for_a_clock_that_looks_behind() {
    let rig = booted_a_year_behind().await;
    rig.gateway.time.believe();
    assert_eq!(rig.gateway.time.check_ready(), Ok(()));
}

#[tokio::test]
async fn a_gateway_that_never_runs_for_long_still_purges() {
    let (mut rig, alice, ..) = Rig::with_pair().await;
    for _ in 0..20 {
        rig.set_clock(rig.now() + 2 * DAY);
        rig.restart().await;
        rig.wait(10 * MINUTE).await;
        rig.store(&alice, rig.internet_draft(0).parcel()).await;
    }
    let stored = rig.store.list_parcels(&Default::default(), Default::default(), NOW).await;
    assert!(stored.unwrap().len() <= 8);
}

#[tokio::test]
async fn an_open_collection_gets_what_a_wrong_clock_hid_from_it() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let brief = rig.store(&alice, draft.parcel()).await;
    rig.store(&alice, draft.lasting(30 * DAY).parcel()).await;
    rig.set_clock(NOW + 10 * DAY);
    rig.tick().await;
    let mut collector = rig.collector(&[&bob]).await.unwrap();
    assert!(collector.next().await.unwrap().is_some() && collector.next().await.unwrap().is_none());

    rig.set_clock(NOW);
    rig.tick().await;
    assert!(collector.arrival().now_or_never().is_some());
    let found = collector.next().await.unwrap().unwrap();
    assert_eq!(read(&mut collector, found).await, brief);
}

#[tokio::test]
async fn an_idle_gateway_writes_nothing() {
    let (mut rig, alice, _, draft) = Rig::with_pair().await;
    rig.store(&alice, draft.lasting(60 * DAY).parcel()).await;
    let files = |rig: &Rig| {
        ["awalad.db", "awalad.db-wal", "reserve"].map(|name| fs::read(rig.file(name)).unwrap())
    };
    let before = files(&rig);
    for _ in 0..100 {
        rig.wait(6 * HOUR).await;
    }
    assert!(files(&rig) == before);
}

#[tokio::test]
async fn purging_gives_the_space_back() {
    let (mut rig, alice, _, draft) = Rig::with_pair().await;
    // Each table and index takes a page even when it is empty.
    rig.restart().await;
    let empty = rig.file("awalad.db").metadata().unwrap().len();
    for size in [3_000_000, 100].into_iter().chain([10_000; 200]) {
        rig.store(&alice, draft.sized(size).parcel()).await;
    }
    let on_disk = |rig: &Rig| {
        ["awalad.db", "awalad.db-wal"].map(|name| rig.file(name).metadata().unwrap().len())
    };
    assert!(on_disk(&rig).iter().sum::<u64>() > 2_000_000);
    let files = |rig: &Rig| rig.file("parcels").read_dir().unwrap().count();
    assert_eq!(files(&rig), 1);
    rig.wait(2 * DAY).await;
    // The purge leaves up to 256 KiB of free pages, for the next parcels to use.
    let [database, log] = on_disk(&rig);
    assert!(database <= empty + (256 << 10) && log == 0, "{empty}, {database}, {log}");
    assert_eq!(files(&rig), 0);
}

#[tokio::test]
async fn what_outlasts_a_mass_expiry_is_whole_after_the_database_is_rebuilt() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    for _ in 0..140 {
        rig.store(&alice, draft.sized(250_000).parcel()).await;
    }
    let lasting = draft.with(|header| header.ttl = 10 * 86_400).sized(100_000).parcel();
    rig.store(&alice, lasting.clone()).await;
    // A rebuild is the only thing that raises this number in the file's header.
    let schema_cookie = |rig: &Rig| fs::read(rig.file("awalad.db")).unwrap()[40..44].to_vec();
    rig.restart().await;
    let before = schema_cookie(&rig);

    rig.wait(2 * DAY).await;
    assert!(schema_cookie(&rig) > before);
    assert!(rig.file("awalad.db").metadata().unwrap().len() < 1 << 20);
    assert!(rig.collect(&bob).await == [lasting]);
}

#[tokio::test]
async fn what_expires_while_the_gateway_runs_is_purged_without_a_wait() {
    let (mut rig, alice, _, draft) = Rig::with_pair().await;
    let nearly_expired =
        draft.with(|header| (header.created_at, header.ttl) = (NOW - 2 * HOUR, 10));
    rig.store(&alice, nearly_expired.parcel()).await;
    rig.restart().await;
    for expected in [1, 0] {
        rig.wait(10 * SECOND).await;
        let stored = rig.store.list_parcels(&Default::default(), Default::default(), NOW).await;
        assert_eq!(stored.unwrap().len(), expected);
    }
}

#[tokio::test]
async fn a_clock_ahead_destroys_nothing_of_a_young_gateway_or_of_one_that_began_ahead() {
    for first_start in [NOW, NOW + 20 * YEAR] {
        let mut rig = Rig::with(first_start, |_| {}).await;
        rig.set_clock(NOW);
        rig.restart().await;
        let app = rig.register(0).await.unwrap();
        let parcel = rig.store(&app, rig.draft(0, &app).parcel()).await;
        rig.set_clock(NOW + 10 * YEAR);
        rig.restart().await;
        rig.wait(10 * MINUTE).await;
        rig.set_clock(NOW);
        assert_eq!(rig.collect(&app).await, [parcel]);
    }
}
