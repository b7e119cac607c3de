//! Opening the data that a release left on disk, which is kept in `tests/released`. Every later
//! version must open it and lose nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use futures_util::TryStreamExt;
use serde::Deserialize;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, SqliteConnection};
use tempfile::NamedTempFile;

use super::*;
use crate::config::Environment;
use crate::net::{Backoff, Content, LastGood};
use crate::store::restore;

const RELEASE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/309945b");
const DATABASE: &str = "awalad.db";

const FIXTURES: [Fixture; 4] = [
    Fixture { role: "private", is_backup: false },
    Fixture { role: "private", is_backup: true },
    Fixture { role: "internet", is_backup: false },
    Fixture { role: "internet", is_backup: true },
];

/// A copy of the data folder that the release left in `role`, which is "private" or "internet".
fn released_folder(role: &str) -> TempDir {
    let directory = TempDir::new().unwrap();
    for (name, content) in files_in(&released(role)) {
        let path = directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    directory
}

fn released(name: &str) -> PathBuf {
    Path::new(RELEASE).join(name)
}

/// The content of each file at any depth, by its path within `folder`.
fn files_in(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut files, mut unvisited) = (BTreeMap::new(), vec![folder.to_owned()]);
    while let Some(path) = unvisited.pop() {
        if path.is_dir() {
            unvisited.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else {
            files.insert(path.strip_prefix(folder).unwrap().into(), fs::read(&path).unwrap());
        }
    }
    files
}

#[derive(Deserialize)]
struct Manifest {
    time: Timestamp,
    internet_address: String,
    private: Expected,
    internet: Expected,
}

/// What one gateway holds. Parcels are given by their digests.
#[derive(Deserialize)]
struct Expected {
    id: NodeId,
    nodes: Vec<Node>,
    revoked: Node,
    outbound: Vec<String>,
    on_stick: Vec<String>,
    tunnel: Tunnel,
}

/// An app, or in the Internet role a private gateway.
#[derive(Deserialize)]
struct Node {
    key: String,
    certificate: String,
    /// The digests of the parcels that wait for the node, oldest first.
    parcels: Vec<String>,
}

#[derive(Deserialize)]
struct Tunnel {
    id: String,
    source_token: String,
    destination_token: String,
    /// The client token with which the tunnel's destination has connected. Its source never has.
    client_token: String,
}

fn manifest() -> Manifest {
    serde_json::from_slice(&fs::read(released("manifest.json")).unwrap()).unwrap()
}

impl Node {
    fn certificate(&self) -> Certificate {
        Certificate::decode(&fs::read(released(&self.certificate)).unwrap()).unwrap()
    }

    fn sign(&self, purpose: Purpose, bytes: &[u8]) -> Vec<u8> {
        let mut pkcs8 = fs::read(released(&self.key)).unwrap();
        if self.key.ends_with(".pem") {
            pkcs8 = der::pem::decode_vec(&pkcs8).unwrap().1;
        }
        let key = &PrivateKey::from_pkcs8(&pkcs8).unwrap();
        let signer = Signer { key, certificate: &self.certificate() };
        DetachedSignature::sign(purpose, bytes, signer).unwrap()
    }

    async fn deliver(&self, rig: &Rig, parcel: &[u8]) -> Result<Accepted, Cause> {
        let signature = self.sign(Purpose::ParcelDelivery, parcel);
        let signature = DetachedSignature::decode(&signature).unwrap();
        let deliverer = rig.gateway.nodes.authenticate(signature).await.map_err(cause)?;
        rig.gateway.admission.deliver(deliverer, parcel.to_vec().into()).await.map_err(cause)
    }

    /// Collects and acknowledges every parcel that waits for this node.
    async fn collect(&self, rig: &Rig) -> Result<Vec<Vec<u8>>, Cause> {
        let nonce = random_bytes();
        let signature = self.sign(Purpose::CollectionHandshake, &nonce);
        let response = ChallengeResponse { signatures: vec![&signature] }.encode();
        let collector = rig.gateway.collections.start_collection(nonce, response.into()).await;
        let (mut collector, mut parcels) = (collector.map_err(cause)?, Vec::new());
        while let Some(parcel) = collector.next().await.unwrap() {
            collector.acknowledge(parcel.id);
            parcels.push(read(&mut collector, parcel).await);
        }
        Ok(parcels)
    }
}

#[derive(Clone, Copy, Debug)]
struct Fixture {
    role: &'static str,
    is_backup: bool,
}

impl Fixture {
    fn is_private(self) -> bool {
        self.role == "private"
    }

    fn expected(self) -> Expected {
        if self.is_private() { manifest().private } else { manifest().internet }
    }

    fn backup(self) -> PathBuf {
        released(&format!("{}.backup", self.role))
    }

    async fn restored(self) -> TempDir {
        let (directory, settings) = (TempDir::new().unwrap(), NamedTempFile::new().unwrap());
        fs::write(&settings, format!("data_dir = {:?}", directory.path())).unwrap();
        let config = Config::load(Some(settings.path()), &Environment::default()).unwrap();
        assert_eq!(
            restore(&config, None, &self.backup(), false).await.unwrap().0.id,
            self.expected().id
        );
        directory
    }

    /// Opens a gateway on a copy of the data, with the clock at the time when the release stopped.
    /// No upkeep has run yet.
    async fn open(self) -> Rig {
        // This is shown only if the test fails, and then says which fixture it failed on.
        println!("opening {self:?}");
        let directory =
            if self.is_backup { self.restored().await } else { released_folder(self.role) };
        let Manifest { time, internet_address: address, .. } = manifest();
        let role = if self.is_private() { private_with(address) } else { internet_at(&address) };
        let policy = Policy { role, ..Policy::default() };
        let folder = Arc::new(DataFolder::claim(directory.path(), None).unwrap());
        let clock = Arc::new(TestClock(Mutex::new((time, Instant::now()))));
        let backend = Backend::sqlite(folder.clone());
        let store = backend.open().await.unwrap();
        let gateway = Gateway::open(store.clone(), policy, clock.clone()).await.unwrap();
        Rig { gateway, folder, clock, store, backend, _directory: directory }
    }

    /// Like [`Self::open`], and then the upkeep runs, as it does when the daemon starts.
    async fn start(self) -> Rig {
        let mut rig = self.open().await;
        rig.tick().await;
        rig
    }

    /// Opens a copy of the database with SQLite alone, so that it is not migrated. The folder that
    /// holds it is returned too.
    async fn pristine(self) -> (SqliteConnection, TempDir) {
        let directory = if self.is_backup {
            let directory = TempDir::new().unwrap();
            fs::write(directory.path().join(DATABASE), fs::read(self.backup()).unwrap()).unwrap();
            directory
        } else {
            released_folder(self.role)
        };
        (connect(&directory.path().join(DATABASE)).await, directory)
    }
}

async fn connect(database: &Path) -> SqliteConnection {
    SqliteConnectOptions::new().filename(database).connect().await.unwrap()
}

async fn texts(db: &mut SqliteConnection, select: &str) -> Vec<String> {
    let found = sqlx::query_scalar(AssertSqlSafe(select)).fetch_all(db).await;
    found.unwrap_or_else(|error| panic!("{select}: {error}"))
}

/// Lists the tables. A backup's own two are left out, since restoring turns them into files.
async fn tables(db: &mut SqliteConnection) -> Vec<String> {
    let select = "SELECT name FROM sqlite_schema
        WHERE type = 'table' AND name NOT IN ('backup_keys', 'backup_files')";
    texts(db, select).await
}

/// Checks that every row of the release's database is still there. Only the release's tables and
/// columns are compared, so a migration may add tables, columns and rows.
async fn assert_rows_kept(pristine: &mut SqliteConnection, rig: &Rig) {
    let mut opened = connect(&rig.file(DATABASE)).await;
    for table in tables(pristine).await {
        let columns = match &*table {
            // Each run notes how far the clock has come, so only the row itself has to stay.
            "clock" => vec!["id".into()],
            _ => texts(pristine, &format!("SELECT name FROM pragma_table_info('{table}')")).await,
        };
        let values: Vec<_> = columns.iter().map(|column| format!("quote({column})")).collect();
        let row = format!("concat_ws(', ', {})", values.join(", "));
        // Equal rows are counted, so that one of them cannot stand in for the others.
        let select = format!("SELECT count(*) || ' of ' || {row} FROM {table} GROUP BY {row}");
        let kept = texts(&mut opened, &select).await;
        for row in texts(pristine, &select).await {
            assert!(kept.contains(&row), "{table} has lost or changed {row:.300}");
        }
    }
    opened.close().await.unwrap();
}

/// A next hop that takes every parcel.
#[derive(Default)]
struct Recorder(Mutex<Vec<Vec<u8>>>);

impl ParcelTransport for Recorder {
    async fn send(&self, parcel: OutboundParcel) -> Outcome {
        let pieces: Vec<_> = parcel.pieces().try_collect().await.unwrap();
        self.0.lock().push(pieces.concat());
        Outcome::Delivered
    }
}

/// Sends every outbound parcel, and returns them.
async fn send_all(rig: &Rig) -> Vec<Vec<u8>> {
    let sender = OutboundSender::new(
        rig.gateway.outbound.clone(),
        NextHop::Upstream,
        Backoff::new(DAY, DAY),
    );
    let next_hop = Arc::new(Recorder::default());
    // The timeout is needed because a sender retries an unreadable parcel for ever.
    let drained = tokio::time::timeout(MINUTE, sender.drain(&next_hop)).await;
    drained.expect("an outbound parcel cannot be sent");
    std::mem::take(&mut next_hop.0.lock())
}

/// Collects every parcel that waits for `nodes`, and returns them.
async fn collect_all(rig: &Rig, nodes: &[Node]) -> Vec<Vec<u8>> {
    let mut parcels = Vec::new();
    for node in nodes {
        parcels.extend(node.collect(rig).await.unwrap());
    }
    parcels
}

fn digests(parcels: &[Vec<u8>]) -> Vec<String> {
    parcels.iter().map(|parcel| hex::encode(Hash::sha256([parcel.as_slice()]))).collect()
}

fn sorted(mut digests: Vec<String>) -> Vec<String> {
    digests.sort();
    digests
}

#[tokio::test]
async fn each_role_has_rows_in_every_table_that_it_uses() {
    for fixture in FIXTURES {
        let (mut db, _directory) = fixture.pristine().await;
        let mut empty = Vec::new();
        for table in tables(&mut db).await {
            if texts(&mut db, &format!("SELECT 'a row' FROM {table}")).await.is_empty() {
                empty.push(table);
            }
        }
        // No table is in both lists, so none is compared only while it is empty.
        let unused = if fixture.is_private() {
            ["ccas", "revocation_notices"]
        } else {
            ["pairings", "upstreams"]
        };
        assert_eq!(empty, unused, "{fixture:?}");
    }
}

#[tokio::test]
async fn the_killed_gateway_has_a_parcel_that_is_only_in_its_log() {
    let mut counts = Vec::new();
    for has_log in [false, true] {
        let directory = released_folder("private");
        if !has_log {
            fs::remove_file(directory.path().join("awalad.db-wal")).unwrap();
        }
        let mut db = connect(&directory.path().join(DATABASE)).await;
        counts.push(texts(&mut db, "SELECT message_id FROM parcels").await.len());
    }
    assert_eq!(counts, [5, 6]);
}

#[tokio::test]
async fn the_id_and_the_files_are_the_same_and_there_is_no_warning() {
    for fixture in FIXTURES {
        let rig = fixture.start().await;
        let status = rig.status().await;
        assert_eq!(status.id, fixture.expected().id);
        assert!(status.warnings.is_empty());
        for (name, content) in files_in(&released(fixture.role)) {
            let name = name.to_str().unwrap();
            if !name.starts_with(DATABASE) {
                assert!(fs::read(rig.file(name)).ok() == Some(content), "{name} has changed");
            }
        }
    }
}

#[tokio::test]
async fn every_row_is_kept_and_the_upkeep_sweeps_only_what_was_discarded() {
    for fixture in FIXTURES {
        let (mut pristine, _directory) = fixture.pristine().await;
        let mut rig = fixture.open().await;
        assert_rows_kept(&mut pristine, &rig).await;

        rig.tick().await;
        let sweep = "DELETE FROM chunks WHERE parcel IN discarded; DELETE FROM discarded";
        sqlx::raw_sql(sweep).execute(&mut pristine).await.unwrap();
        assert_rows_kept(&mut pristine, &rig).await;
        let orphans =
            "SELECT quote(parcel) FROM chunks WHERE parcel NOT IN (SELECT id FROM parcels)";
        assert!(texts(&mut connect(&rig.file(DATABASE)).await, orphans).await.is_empty());
    }
}

#[tokio::test]
async fn every_parcel_comes_out_as_it_went_in() {
    for fixture in FIXTURES {
        let (rig, expected) = (fixture.start().await, fixture.expected());
        for node in &expected.nodes {
            assert_eq!(digests(&node.collect(&rig).await.unwrap()), node.parcels);
        }
        assert_eq!(sorted(digests(&send_all(&rig).await)), sorted(expected.outbound));
        let queues = rig.status().await.queues;
        assert_eq!([queues.local, queues.outbound], [QueueSize::default(); 2]);
    }
}

#[tokio::test]
async fn a_parcel_that_is_sent_again_is_a_duplicate() {
    for fixture in FIXTURES {
        let (rig, nodes) = (fixture.start().await, fixture.expected().nodes);
        // The parcels leave the queues first, so that only the release's replay records know them.
        let parcels = [collect_all(&rig, &nodes).await, send_all(&rig).await];
        assert!(parcels.iter().all(|queue| !queue.is_empty()));
        for parcel in parcels.concat() {
            assert_eq!(nodes[0].deliver(&rig, &parcel).await, Ok(Accepted::AlreadyHave));
        }
    }
}

#[tokio::test]
async fn authorizations_still_work_unless_their_rate_limit_was_used_up() {
    for fixture in FIXTURES {
        let (rig, mut seen) = (fixture.start().await, BTreeSet::new());
        let over_rate = if fixture.is_private() { Cause::Invalid } else { Cause::TooFast };
        for parcel in collect_all(&rig, &fixture.expected().nodes).await {
            let message =
                Ramf::decode(&parcel).unwrap().verify(rig.now(), &SignatureCache::default());
            let message = message.unwrap();
            let sender = message.sender().clone();
            let chain = message.certificates().iter().filter(|other| **other != sender);
            let (chain, is_limited) = (chain.cloned().collect(), sender.rate_limit().is_some());
            let draft = Draft { header: message.header().clone(), sender, chain, size: 5 };
            let another = draft.with(|header| header.message_id.clear()).parcel();
            let verdict = if is_limited { Err(over_rate) } else { Ok(Accepted::Stored) };
            assert_eq!(rig.receive(&another).await, verdict);
            seen.insert(is_limited);
        }
        assert_eq!(seen, [false, true].into());
    }
}

#[tokio::test]
async fn a_revoked_node_is_shut_out_until_it_is_restored() {
    for fixture in FIXTURES {
        let (rig, node) = (fixture.start().await, fixture.expected().revoked);
        let id = node.certificate().subject();
        assert_eq!(node.collect(&rig).await, Err(Cause::Forbidden));
        assert_eq!(
            rig.gateway.registrar.pre_register(id, None).await.map_err(cause),
            Err(Cause::Forbidden)
        );
        assert_eq!(rig.gateway.nodes.restore_node(id).await, Ok(true));
        assert_eq!(node.collect(&rig).await, Ok(Vec::new()));
    }
}

#[tokio::test]
async fn both_keys_are_paired_and_the_last_dns_answer_is_known() {
    let Manifest { internet_address, internet, .. } = manifest();
    // The Internet gateway's first two nodes are the private gateway's keys, the current one first.
    let issued: Vec<_> = internet.nodes[..2].iter().map(Node::certificate).collect();
    for fixture in FIXTURES.into_iter().filter(|fixture| fixture.is_private()) {
        let rig = fixture.start().await;
        assert_eq!(rig.status().await.upstream.state, UpstreamState::Offline);
        let pairings = rig.gateway.keyring.credentials().into_iter().map(|own| own.pairing);
        let (certificates, authorities): (Vec<_>, Vec<_>) =
            pairings.map(|pairing| (pairing.certificate, pairing.authority.subject())).unzip();
        assert!(certificates == issued);
        assert_eq!(authorities, [internet.id; 2]);

        let stored = rig.gateway.link.remembered_servers(&internet_address).await.unwrap();
        let known: LastGood = serde_json::from_str(&stored.unwrap()).unwrap();
        assert_eq!(known.servers.len(), 1);
    }
}

#[tokio::test]
async fn a_tunnels_tokens_are_known_and_stay_bound_to_their_client() {
    let digest = |token: &str| Hash::sha256([token.as_bytes()]);
    for fixture in FIXTURES {
        let (rig, tunnel) = (fixture.start().await, fixture.expected().tunnel);
        for (token, is_source, client) in [
            (&tunnel.source_token, true, None),
            (&tunnel.destination_token, false, Some(digest(&tunnel.client_token).to_vec())),
        ] {
            let found = rig.store.tunnel_token(digest(token), rig.now()).await;
            let found = found.unwrap().expect("the token is unknown");
            assert_eq!(found.tunnel, tunnel.id);
            assert_eq!((found.is_source, found.client), (is_source, client));
        }
    }
}

/// The stick's files with this extension, in the folders of the gateway's keys.
async fn on_stick_for(rig: &Rig, extension: &str) -> Vec<Vec<u8>> {
    let ids = rig.gateway.cargo.own_ids().await.unwrap();
    let is_ours = |path: &Path| ids.iter().any(|id| path.starts_with(hex::encode(&id.0[..4])));
    let files = files_in(&released("stick/awala")).into_iter();
    let files = files.filter(|(path, _)| is_ours(path) && path.extension().unwrap() == extension);
    files.map(|(_, content)| content).collect()
}

#[tokio::test]
async fn the_sticks_cargo_is_taken_in() {
    for fixture in FIXTURES {
        let (rig, expected) = (fixture.start().await, fixture.expected());
        let take_all = async || [collect_all(&rig, &expected.nodes).await, send_all(&rig).await];
        // With the queues empty, whatever comes out afterwards has come from the stick.
        take_all().await;
        let mut counts = CargoCounts::default();
        for cargo in on_stick_for(&rig, "cgo").await {
            counts += rig.gateway.cargo.take_cargo(cargo.into()).await.0;
        }
        assert_eq!((counts.invalid, counts.postponed), (0, 0));
        // The private gateway tells of its revoked key in every sync.
        assert_eq!(counts.revocations, u64::from(!fixture.is_private()));
        assert_eq!(sorted(digests(&take_all().await.concat())), sorted(expected.on_stick));
    }
}

#[tokio::test]
async fn the_sticks_requests_get_cargo_that_the_private_gateway_can_read() {
    let [home, restored_home, relay, restored_relay] = FIXTURES;
    for (home, relay) in [(home, relay), (restored_home, restored_relay)] {
        let (home, relay, mut counts) =
            (home.start().await, relay.start().await, CargoCounts::default());
        for cca in on_stick_for(&relay, "cca").await {
            let (_cca, mut shipment) =
                relay.gateway.cargo.answer_request(cca.into()).await.unwrap();
            while let Some(Cargo { bytes: cargo, .. }) =
                shipment.next_cargo(usize::MAX).await.unwrap()
            {
                counts += home.gateway.cargo.take_cargo(cargo).await.0;
            }
        }
        // One parcel waits for each of the private gateway's two keys.
        assert_eq!((counts.parcels, counts.invalid, counts.postponed), (2, 0, 0));
    }
}

/// Salvage finds the tables from the schema, or else by their order. This holds it to every table
/// that there is, in both orders of pages, so a migration that it cannot follow fails here.
#[tokio::test]
async fn a_salvage_keeps_every_row_of_every_table_whichever_page_of_the_schema_is_lost() {
    const PAGE: usize = 4096;
    for fixture in FIXTURES {
        let mut rig = fixture.open().await;
        rig.gateway
            .admission
            .note_dropped(&Cause::Invalid.because("it fills the table of losses"))
            .await
            .unwrap();
        rig.stop().await;
        let sound = fs::read(rig.file(DATABASE)).unwrap();
        let copy = NamedTempFile::new().unwrap();
        fs::write(&copy, &sound).unwrap();
        let mut before = connect(copy.path()).await;
        // A salvage leaves out the chunks of parcels that were deleted, and migrates anew.
        let differences = "DELETE FROM chunks WHERE parcel IN discarded; DELETE FROM discarded;
            DELETE FROM _sqlx_migrations";
        sqlx::raw_sql(differences).execute(&mut before).await.unwrap();
        let has_schema = |page: &[u8]| page.windows(13).any(|words| words == b"CREATE TABLE ");
        let schema = sound
            .chunks(PAGE)
            .enumerate()
            .filter(|(number, page)| *number == 0 || has_schema(page));
        for (number, _) in schema {
            let mut damaged = sound.clone();
            damaged[number * PAGE..][..PAGE].fill(0);
            fs::write(rig.file(DATABASE), damaged).unwrap();
            rig.start().await;
            assert_rows_kept(&mut before, &rig).await;
            rig.stop().await;
            fs::remove_file(rig.file("damaged-1.db")).unwrap();
        }
    }
}

#[tokio::test]
async fn a_salvage_takes_what_is_only_in_the_log() {
    let mut rig = FIXTURES[0].open().await;
    rig.stop().await;
    let [mut database, log] =
        [DATABASE, "awalad.db-wal"].map(|name| fs::read(released("private").join(name)).unwrap());
    // This is the table of migrations, which nothing has written to since.
    database[2 * 4096..3 * 4096].fill(0);
    fs::write(rig.file(DATABASE), database).unwrap();
    fs::write(rig.file("awalad.db-wal"), &log).unwrap();
    rig.start().await;
    assert!(fs::read(rig.file("damaged-1.db-wal")).unwrap() == log);
    let queues = rig.status().await.queues;
    assert_eq!(queues.local.parcels + queues.outbound.parcels, 6);
}
