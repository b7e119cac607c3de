//! Withdrawn PDAs between a home and its Internet gateway, over real connections and on a stick.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::process::Signal;
use rustls::pki_types::PrivateKeyDer;
use sqlx::ConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio_rustls::TlsAcceptor;

use crate::support::*;

const RELAY: &str = "role = 'internet'\ninternet.address = 'a.example'";
const ROUTE: &str = "POST /v1/deauthorizations";
const NOTICE_TYPE: &str = "Content-Type: application/vnd.awalad.deauthorizations";

/// A reverse proxy, which gives a relay the TLS that a home insists on.
struct Proxy {
    runtime: Runtime,
    port: u16,
    certificate: String,
    /// How many notices it has seen.
    notices: Arc<AtomicUsize>,
}

impl Proxy {
    /// If it `hides_notices`, it spoils their path, so that the relay answers as an earlier release.
    fn start(relay: &Daemon, hides_notices: bool) -> Self {
        let own = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let key = PrivateKeyDer::try_from(own.signing_key.serialize_der()).unwrap();
        #[expect(deprecated, reason = "it is the daemon's provider too")]
        let provider = rustls::crypto::ring::default_provider().into();
        let config = rustls::ServerConfig::builder_with_provider(provider);
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let config = config.with_single_cert(vec![own.cert.der().clone()], key).unwrap();
        let (acceptor, runtime) = (TlsAcceptor::from(Arc::new(config)), Runtime::new().unwrap());
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (port, relay) = (listener.local_addr().unwrap().port(), relay.address());
        let notices = Arc::new(AtomicUsize::new(0));
        let seen = notices.clone();
        runtime.spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let (near, seen) = (acceptor.accept(near), seen.clone());
                tokio::spawn(async move {
                    let (mut from_home, mut to_home) = tokio::io::split(near.await?);
                    let (mut from_relay, mut to_relay) =
                        TcpStream::connect(relay).await?.into_split();
                    let requests = async {
                        let mut buffer = vec![0; 1 << 16];
                        while let len @ 1.. = from_home.read(&mut buffer).await? {
                            if buffer[..len].starts_with(ROUTE.as_bytes()) {
                                seen.fetch_add(1, SeqCst);
                                if hides_notices {
                                    buffer[ROUTE.len() - 1] = b'x';
                                }
                            }
                            to_relay.write_all(&buffer[..len]).await?;
                        }
                        Ok(())
                    };
                    tokio::select! {
                        ended = requests => ended,
                        ended = tokio::io::copy(&mut from_relay, &mut to_home) => ended.map(drop),
                    }
                });
            }
        });
        Self { runtime, port, certificate: own.cert.pem(), notices }
    }
}

/// Makes a stopped home that has paired through `proxy`, and has then withdrawn a PDA. It is given
/// with its app, and the route under that PDA.
fn blocking_home(proxy: &Proxy) -> (Daemon, App, ParcelRoute) {
    let mut home = Daemon::with(&format!(
        "upstream.address = 'a.example'\nupstream.url = 'https://127.0.0.1:{}/v1'\n\
         tls.ca_file = 'relay.pem'",
        proxy.port
    ));
    fs::write(home.path("relay.pem"), &proxy.certificate).unwrap();
    home.start();
    until("the link", || (home.status()["upstream"]["state"] == "connected").then_some(()));
    let (app, sender) = (App::register(&home, 0), App::register(&home, 1));
    let route = app.authorize(&sender);
    home.stop(Signal::TERM);
    // Only the built-in endpoint can withdraw a PDA, and these tests must run without it too.
    let (pda, serial) = (route.pda(), route.pda().serial_number().unwrap());
    let insert = sqlx::query("INSERT INTO deauthorizations VALUES (?1, ?1, ?2, ?3)");
    let insert = insert.bind(app.key.id().0).bind(serial.as_bytes());
    let insert = insert.bind(pda.period().not_after.unix());
    proxy.runtime.block_on(async {
        let options = SqliteConnectOptions::new().filename(home.path("data/awalad.db"));
        let mut db = options.connect().await.unwrap();
        insert.execute(&mut db).await.unwrap();
        sqlx::Connection::close(db).await.unwrap();
    });
    (home, app, route)
}

fn post(relay: &Daemon, route: &ParcelRoute) -> u16 {
    relay.request("POST /", &[PARCEL_TYPE], &route.hello()).status
}

fn queued(daemon: &Daemon) -> u64 {
    daemon.status()["queues"]["local"]["parcels"].as_u64().unwrap()
}

#[test]
fn a_withdrawal_goes_over_the_link_and_outlasts_a_kill_and_a_backup() {
    let mut relay = Daemon::with(RELAY).started();
    let proxy = Proxy::start(&relay, false);
    let (mut home, app, route) = blocking_home(&proxy);
    assert_eq!(post(&relay, &route), 202);
    home.start();
    until("the relay to be told", || (post(&relay, &route) == 403).then_some(()));
    assert_eq!(App::register(&relay, 2).deliver(&relay, &route.hello()).status, 422);
    assert_eq!(app.deliver(&home, &route.hello()).status, 422);
    assert_eq!(post(&relay, &app.authorize(&App::register(&home, 1))), 202);
    until("the parcel under a new PDA", || {
        (queued(&home) == 1 && queued(&relay) == 0).then_some(())
    });
    assert_eq!(home.status()["warnings"], serde_json::json!([]));

    home.stop(Signal::TERM);
    relay.restart(Signal::KILL);
    let (file, mut restored) = (relay.path("backup"), Daemon::with(RELAY));
    relay.json(&["backup", file.to_str().unwrap()]);
    restored.json(&["restore", file.to_str().unwrap()]);
    restored.start();
    assert_eq!([post(&relay, &route), post(&restored, &route)], [403; 2]);
}

#[test]
fn a_withdrawal_goes_on_a_stick() {
    let relay = Daemon::with(RELAY).started();
    let (mut home, _, route) = blocking_home(&Proxy::start(&relay, false));
    // This takes connections and never answers, as in a blackout.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    home.configure(&format!(
        "upstream.address = 'a.example'\nupstream.url = 'https://{address}/v1'"
    ));
    home.start();
    assert_eq!((post(&relay, &route), queued(&relay)), (202, 1));
    let stick = tempfile::TempDir::new().unwrap();
    let sync = ["courier", "sync", "--dir", stick.path().to_str().unwrap()];
    assert_eq!(home.json(&sync)["sent"]["cargoes"], 1);
    let report = relay.json(&sync);
    assert!(report["received"]["invalid"] == 0 && report["sent"]["cargoes"] == 0, "{report}");
    assert_eq!((post(&relay, &route), queued(&relay)), (403, 0));
}

#[test]
fn an_internet_gateway_that_knows_no_notices_is_asked_once_and_causes_no_error() {
    let relay = Daemon::with(RELAY).started();
    let proxy = Proxy::start(&relay, true);
    let (mut home, _, route) = blocking_home(&proxy);
    home.start();
    let stick = tempfile::TempDir::new().unwrap();
    let sync = ["courier", "sync", "--dir", stick.path().to_str().unwrap()];
    until("the notice to be given up", || (home.json(&sync)["sent"]["cargoes"] == 0).then_some(()));
    for _run in 0..2 {
        assert_eq!(post(&relay, &route), 202);
        until("the parcel to be acknowledged", || (queued(&relay) == 0).then_some(()));
        let status = home.status();
        assert!(status["upstream"]["last_error"].is_null(), "{status}");
        assert_eq!((&status["warnings"], queued(&home)), (&serde_json::json!([]), 0));
        home.restart(Signal::KILL);
    }
    assert_eq!(proxy.notices.load(SeqCst), 1);
}

#[test]
fn a_faulty_notice_gets_its_status_and_a_private_gateway_has_no_such_endpoint() {
    let (relay, home) = (Daemon::with(RELAY).started(), Daemon::with("").started());
    assert_eq!(relay.request(ROUTE, &[NOTICE_TYPE], b"Awala\xd0\x00").status, 400);
    assert_eq!(relay.request(ROUTE, &[NOTICE_TYPE], &[0; (16 << 10) + 1]).status, 413);
    assert_eq!(relay.request(ROUTE, &[PARCEL_TYPE], b"").status, 415);
    assert_eq!(relay.request("GET /v1/deauthorizations", &[], b"").status, 405);
    assert_eq!(home.request(ROUTE, &[NOTICE_TYPE], b"").status, 404);
}
