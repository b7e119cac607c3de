//! An Internet gateway's rules. Test key 0 is a private gateway, 1 an endpoint behind it, and 2 a
//! sender.

use super::*;
use crate::config::Size;

pub(super) async fn with_home(limit: Option<RateLimit>) -> (Rig, Certificate, Draft) {
    let relay = Rig::at("a.example").await;
    let home = relay.register(0).await.unwrap();
    let draft = behind(&relay, &home, 1, limit);
    (relay, home, draft)
}

pub(super) fn behind(
    relay: &Rig,
    home: &Certificate,
    app: usize,
    limit: Option<RateLimit>,
) -> Draft {
    let endpoint = issue(CertificateKind::Endpoint, app, Some(home), NOW);
    let mut draft = relay.limited_draft(2, &endpoint, limit);
    draft.chain.push(home.clone());
    draft.with(|header| header.internet_address = Some("A.example".into()))
}

#[tokio::test]
async fn the_path_must_lead_through_a_private_gateway_of_ours() {
    let (relay, home, draft) = with_home(None).await;
    assert_eq!(home.path_len(), Some(1));
    let foreign = Rig::at("a.example").await.register(0).await.unwrap();
    let stranger = issue(CertificateKind::SelfIssuedGateway, 3, None, NOW);
    let elsewhere = draft.with(|header| header.internet_address = Some("b.example".into()));
    for wrong in [behind(&relay, &stranger, 1, None), relay.draft(2, &home), elsewhere] {
        assert_eq!(relay.receive(&wrong.parcel()).await, Err(Cause::Invalid));
    }
    // We know the gateway's certificate, so the parcel need not carry it.
    let bare = Draft { chain: draft.chain[..1].into(), ..draft.clone() };
    let parcels = [draft, bare, behind(&relay, &foreign, 1, None)].map(|draft| draft.parcel());
    for parcel in &parcels {
        assert_eq!(relay.receive(parcel).await, Ok(Accepted::Stored));
    }
    assert!(relay.collect(&home).await == parcels);
}

#[tokio::test]
async fn a_gateway_that_is_revoked_or_not_listed_gets_nothing() {
    let (relay, home, draft) = with_home(None).await;
    let bare = Draft { chain: draft.chain[..1].into(), ..draft };
    let list = |ids| relay.adjust(|policy| internet_of(policy).allowed_gateways = ids);
    list(Some(vec![key(3).id()]));
    assert!(relay.register(3).await.is_ok());
    assert_eq!(relay.register(0).await.map_err(cause), Err(Cause::Forbidden));
    assert_eq!(relay.collector(&[&home]).await.err(), Some(Cause::Forbidden));
    assert_eq!(relay.receive(&bare.parcel()).await, Err(Cause::Invalid));
    list(None);
    assert_eq!(relay.receive(&bare.parcel()).await, Ok(Accepted::Stored));
    relay.gateway.nodes.revoke_node(home.subject()).await.unwrap();
    assert_eq!(relay.receive(&bare.parcel()).await, Err(Cause::Invalid));
}

#[tokio::test]
async fn a_parcel_replaces_a_queued_one_of_its_name_unless_it_is_older() {
    let (relay, home, draft) = with_home(None).await;
    let dated = |draft: &Draft, time| {
        draft.with(|header| (header.message_id, header.created_at) = ("x".into(), time)).parcel()
    };
    let [first, second, older] = [NOW, NOW, NOW - SECOND].map(|time| dated(&draft, time));
    let for_another = dated(&behind(&relay, &home, 3, None), NOW);
    for (parcel, verdict) in [
        (&first, Ok(Accepted::Stored)),
        (&second, Ok(Accepted::Stored)),
        (&first, Ok(Accepted::AlreadyHave)),
        (&older, Err(Cause::Invalid)),
        (&for_another, Ok(Accepted::Stored)),
    ] {
        assert_eq!(relay.receive(parcel).await, verdict);
    }
    assert!(relay.collect(&home).await == [second, for_another]);
    assert_eq!(relay.receive(&dated(&draft, NOW + SECOND)).await, Err(Cause::Invalid));
}

#[tokio::test]
async fn a_salvaged_parcel_can_be_replaced_though_its_records_were_lost() {
    use sqlx::{ConnectOptions, Connection};

    let (mut relay, home, draft) = with_home(None).await;
    let [first, second] =
        [(); 2].map(|()| draft.with(|header| header.message_id = "x".into()).parcel());
    assert_eq!(relay.receive(&first).await, Ok(Accepted::Stored));
    relay.stop().await;
    let file = sqlx::sqlite::SqliteConnectOptions::new().filename(relay.file("awalad.db"));
    let mut db = file.connect().await.unwrap();
    let damage = "DELETE FROM named_parcels; DELETE FROM replay_records";
    sqlx::raw_sql(damage).execute(&mut db).await.unwrap();
    db.close().await.unwrap();
    super::damage::spoil(&relay, |bytes| bytes[..100].fill(0x55));
    relay.start().await;
    assert_eq!(relay.store.damaged_files().unwrap().len(), 1);
    assert_eq!(relay.receive(&first).await, Ok(Accepted::AlreadyHave));
    assert_eq!(relay.receive(&second).await, Ok(Accepted::Stored));
    assert!(relay.collect(&home).await == [second]);
}

#[tokio::test]
async fn a_rate_limit_counts_by_arrival_for_each_recipient() {
    let limit = Some(RateLimit { limit: 1, period: 60 });
    let (mut relay, home, draft) = with_home(limit).await;
    let backdated = draft.with(|header| header.created_at = NOW - HOUR).parcel();
    assert_eq!(relay.receive(&draft.parcel()).await, Ok(Accepted::Stored));
    assert_eq!(relay.receive(&backdated).await, Err(Cause::TooFast));
    assert!(relay.receive(&behind(&relay, &home, 3, limit).parcel()).await.is_ok());
    relay.wait(MINUTE).await;
    assert_eq!(relay.receive(&backdated).await, Ok(Accepted::Stored));
}

#[tokio::test]
async fn each_gateway_has_a_quota_which_a_replacement_does_not_take_twice() {
    let (relay, _, draft) = with_home(None).await;
    relay.adjust(|policy| internet_of(policy).quota = Some(Size(30_000)));
    let named = draft.sized(20_000).with(|header| header.message_id = "x".into());
    for _ in 0..2 {
        assert_eq!(relay.receive(&named.parcel()).await, Ok(Accepted::Stored));
    }
    assert_eq!(relay.receive(&draft.sized(20_000).parcel()).await, Err(Cause::Full));
    let other = behind(&relay, &relay.register(3).await.unwrap(), 1, None);
    assert_eq!(relay.receive(&other.sized(20_000).parcel()).await, Ok(Accepted::Stored));
    assert_eq!(relay.status().await.warnings, []);
    relay.adjust(|policy| internet_of(policy).quota = Some(Size(22_000)));
    let warnings = relay.status().await.warnings;
    assert!(matches!(warnings[..], [Warning::QueueNearlyFull(_)]), "{warnings:?}");
}

#[tokio::test]
async fn a_parcel_between_our_gateways_stays_here() {
    let (relay, _, draft) = with_home(None).await;
    let sender = relay.register(3).await.unwrap();
    relay.store(&sender, draft.parcel()).await;
    relay.store(&sender, relay.internet_draft(2).parcel()).await;
    let queues = relay.status().await.queues;
    assert_eq!((queues.local.parcels, queues.outbound.parcels), (1, 1));
}

#[tokio::test]
async fn one_host_cannot_use_up_the_registrations() {
    let relay = Rig::at("a.example").await;
    relay.adjust(|policy| policy.limits.registrations_per_minute = 20);
    let mut verdicts = Vec::new();
    for host in [1, 1, 1, 2] {
        let host = Some([203, 0, 113, host].into());
        verdicts.push(relay.gateway.registrar.pre_register(key(0).id(), host).await.is_ok());
    }
    assert_eq!(verdicts, [true, true, false, true]);
}

#[tokio::test]
async fn a_home_that_leaves_a_parcel_gets_other_senders_and_much_smaller_ones_first() {
    let (relay, home, flood) = with_home(None).await;
    let endpoint = flood.chain[0].clone();
    let other = Draft { chain: flood.chain.clone(), ..relay.draft(3, &endpoint) };
    let other = other.with(|header| header.internet_address = Some("a.example".into()));
    let sized =
        [(&flood, 50_000), (&flood, 50_000), (&flood, 40_000), (&other, 50_000), (&flood, 9)];
    let parcels = sized.map(|(draft, size)| draft.sized(size).parcel());
    for parcel in &parcels {
        assert_eq!(relay.receive(parcel).await, Ok(Accepted::Stored));
    }
    let mut collector = relay.collector(&[&home]).await.unwrap();
    for (expected, is_taken) in [(0, false), (3, true), (4, true), (1, false), (2, false)] {
        let parcel = collector.next().await.unwrap().unwrap();
        let id = parcel.id;
        assert!(read(&mut collector, parcel).await == parcels[expected], "{expected}");
        if is_taken {
            collector.acknowledge(id);
        }
    }
}
