//! A folder of accounts and messages that is made by hand, so that a test can choose what is in it.
//! Its database says that it is from a later release, so a daemon leaves it as it is.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Row};

const SCHEMA: &str = "
    PRAGMA application_id = 0x41574c4d;
    CREATE TABLE _sqlx_migrations (version PRIMARY KEY, description, installed_on, success, checksum, execution_time);
    INSERT INTO _sqlx_migrations VALUES (9999, '', '', 1, x'00', 0);
    CREATE TABLE accounts (name TEXT, all_keys TEXT DEFAULT '', keys_checksum INTEGER DEFAULT 0);
    CREATE TABLE messages (id INTEGER PRIMARY KEY, file TEXT UNIQUE, checksum INTEGER);
    CREATE TABLE texts (message INTEGER REFERENCES messages ON DELETE CASCADE, text TEXT)";

pub struct Messages {
    pub folder: PathBuf,
}

impl Messages {
    pub fn within(data_dir: &Path) -> Self {
        Self { folder: data_dir.join("messages") }
    }

    pub fn create(data_dir: &Path, accounts: &[&str]) -> Self {
        let messages = Self::within(data_dir);
        fs::create_dir_all(messages.folder.join("files")).unwrap();
        messages.sql(SCHEMA);
        for name in accounts {
            messages.sql(&format!("INSERT INTO accounts (name) VALUES ('{name}')"));
        }
        messages
    }

    pub fn database(&self) -> PathBuf {
        self.folder.join("messages.db")
    }

    /// The path of the file that belongs to the message with this id.
    pub fn file(&self, id: u32) -> PathBuf {
        self.folder.join(format!("files/{id:032x}"))
    }

    /// Adds a message with a file, and returns the file's path.
    pub fn add(&self, id: u32, text: &str, content: &[u8]) -> PathBuf {
        self.sql(&format!(
            "INSERT INTO messages (id, file) VALUES ({id}, '{id:032x}'); INSERT INTO texts VALUES ({id}, '{text}')"
        ));
        fs::write(self.file(id), content).unwrap();
        self.file(id)
    }

    pub fn texts(&self) -> Vec<String> {
        self.sql("SELECT text FROM texts ORDER BY message")
    }

    /// Runs statements, and returns the first column of what they give.
    pub fn sql(&self, statements: &str) -> Vec<String> {
        let options = SqliteConnectOptions::new()
            .filename(self.database())
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Persist);
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(
            async {
                let mut db = options.connect().await.unwrap();
                let rows =
                    sqlx::raw_sql(AssertSqlSafe(statements)).fetch_all(&mut db).await.unwrap();
                db.close().await.unwrap();
                rows.iter().map(|row| row.get(0)).collect()
            },
        )
    }
}

/// Reads every regular file below a folder, by its path from there. A missing folder has none.
pub fn files_below(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder).into_iter().flatten().map(Result::unwrap) {
        let (name, kind) = (entry.file_name().into_string().unwrap(), entry.file_type().unwrap());
        if kind.is_dir() {
            let below = files_below(&entry.path()).into_iter();
            files.extend(below.map(|(path, content)| (format!("{name}/{path}"), content)));
        } else if kind.is_file() {
            files.insert(name, fs::read(entry.path()).unwrap());
        }
    }
    files
}

/// Whether any file below a folder holds these words.
pub fn is_on_disk(folder: &Path, words: &str) -> bool {
    let has_words =
        |content: &Vec<u8>| content.windows(words.len()).any(|it| it == words.as_bytes());
    files_below(folder).values().any(has_words)
}
