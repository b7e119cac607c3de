//! Upgrading data in the first format, which had no tables for other gateways.

use std::fs;

use sqlx::sqlite::{SqliteAutoVacuum, SqliteConnectOptions};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection};

use super::*;

/// Makes a stopped gateway in that format, with three parcels for its app and one for the Internet.
async fn in_first_format() -> (Rig, Certificate, Vec<Vec<u8>>) {
    let (rig, alice, bob, draft) = Rig::with_pair().await;
    let mut parcels = Vec::new();
    for _ in 0..3 {
        parcels.push(rig.store(&alice, draft.sized(200_000).parcel()).await);
    }
    rig.store(&alice, rig.internet_draft(0).parcel()).await;
    rig.stop().await;
    fs::rename(rig.file("awalad.db"), rig.file("latest.db")).unwrap();
    let options = SqliteConnectOptions::new().filename(rig.file("awalad.db"));
    let options = options.create_if_missing(true).auto_vacuum(SqliteAutoVacuum::Incremental);
    let mut db = options.connect().await.unwrap();
    sqlx::migrate!().run_direct(Some(1), &mut db, false).await.unwrap();
    let attach =
        sqlx::query("ATTACH ? AS latest").bind(rig.file("latest.db").display().to_string());
    attach.execute(&mut db).await.unwrap();
    for table in ["clock", "certificates", "registrations", "parcels", "chunks", "replay_records"] {
        let columns =
            sqlx::query_scalar("SELECT group_concat(name) FROM pragma_table_info(?, 'main')");
        let columns: String = columns.bind(table).fetch_one(&mut db).await.unwrap();
        let copy = format!("INSERT INTO main.{table} SELECT {columns} FROM latest.{table}");
        sqlx::query(AssertSqlSafe(copy)).execute(&mut db).await.unwrap();
    }
    db.close().await.unwrap();
    (rig, bob, parcels)
}

async fn assert_whole(rig: &Rig, app: &Certificate, parcels: &[Vec<u8>]) {
    let waiting = rig.store.outbound(None, Default::default(), NOW).await.unwrap();
    let waiting: Vec<_> = waiting.iter().map(|entry| entry.id).collect();
    let waiting = rig.store.routes_of(&waiting).await.unwrap();
    assert_eq!(waiting.iter().map(|route| &route.address).collect::<Vec<_>>(), ["service.example"]);
    assert_eq!(rig.status().await.nodes, 2);
    assert!(rig.collect(app).await == parcels);
    assert_eq!(rig.deliver(app, &parcels[0]).await, Ok(Accepted::AlreadyHave));
}

#[tokio::test]
async fn it_opens_whole() {
    let (mut rig, app, parcels) = in_first_format().await;
    rig.start().await;
    assert_whole(&rig, &app, &parcels).await;
    assert!(rig.status().await.warnings.is_empty());
}

#[tokio::test]
async fn a_lost_first_page_loses_nothing_before_or_after_the_upgrade() {
    for is_upgraded in [false, true] {
        let (mut rig, app, parcels) = in_first_format().await;
        if is_upgraded {
            rig.start().await;
            rig.stop().await;
        }
        let mut bytes = fs::read(rig.file("awalad.db")).unwrap();
        bytes[..4096].fill(0x55);
        fs::write(rig.file("awalad.db"), bytes).unwrap();
        rig.start().await;
        assert_whole(&rig, &app, &parcels).await;
    }
}
