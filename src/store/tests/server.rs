//! A PostgreSQL for one test, from Debian's package. It listens only on a socket in its own folder.

use std::fs;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::*;
use crate::config::DatabaseUrl;

const NOBODY: u32 = 65534;

pub struct PostgresFixture {
    server: Child,
    pub url: DatabaseUrl,
    pub folder: TempDir,
}

/// Prepares to run one of PostgreSQL's programs, which refuse to run as root.
fn program(name: &str, folder: &TempDir) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").expect("install Debian's postgresql");
    let programs = versions.map(|version| version.unwrap().path().join("bin").join(name));
    let mut command = Command::new(programs.filter(|path| path.exists()).max().unwrap());
    if geteuid().is_root() {
        chown(folder, Some(NOBODY), Some(NOBODY)).unwrap();
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder).env("PGDATA", "data").stdout(Stdio::null());
    command
}

impl PostgresFixture {
    pub async fn create() -> Self {
        let folder = TempDir::new().unwrap();
        let settings =
            ["--no-sync", "--locale=C", "--encoding=UTF8", "--auth=trust", "--username=test"];
        assert!(program("initdb", &folder).args(settings).status().unwrap().success());
        let mut server = program("postgres", &folder);
        server
            .args(["-h", "", "-c", "log_min_messages=fatal", "-k"])
            .arg(folder.path())
            .stderr(Stdio::null());
        let url = format!("postgres://test@/postgres?host={}", folder.path().display());
        let fixture = Self { server: server.spawn().unwrap(), url: url.parse().unwrap(), folder };
        eventually(async {
            while fixture.connect().await.is_err() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        })
        .await;
        fixture
    }

    pub async fn connect(&self) -> sqlx::Result<PgConnection> {
        let options = sqlx::postgres::PgConnectOptions::new_without_pgpass();
        let options =
            options.socket(self.folder.path()).port(5432).username("test").database("postgres");
        PgConnection::connect_with(&options).await
    }

    pub async fn run(&self, script: &str) {
        let mut connection = self.connect().await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(script)).execute(&mut connection).await.unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Opens the store as one more process would.
    pub async fn join(&self) -> Arc<dyn Store> {
        let folder = TempDir::new().unwrap();
        let claimed = DataFolder::claim(folder.path(), None).unwrap();
        Backend::new(Some(self.url.clone()), "a.example", claimed.into()).open().await.unwrap()
    }
}

#[async_trait]
impl Fixture for PostgresFixture {
    async fn open(&self) -> [Arc<dyn Store>; 2] {
        tokio::join!(self.join(), self.join()).into()
    }
}

impl Drop for PostgresFixture {
    fn drop(&mut self) {
        kill_process(Pid::from_child(&self.server), Signal::QUIT).unwrap();
        self.server.wait().unwrap();
    }
}
