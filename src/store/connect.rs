//! Opens a database, and brings its schema up to date.

use std::fmt;
use std::ops::Index;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use diesel::backend::Backend as DieselBackend;
use diesel::migration::MigrationSource;
use diesel_async::pooled_connection::deadpool::Pool;
use diesel_async::pooled_connection::{
    AsyncDieselConnectionManager, ManagerConfig, RecyclingMethod,
};
use diesel_async::{
    AnsiTransactionManager, AsyncConnection, AsyncMigrationHarness, AsyncPgConnection,
    SimpleAsyncConnection, TransactionManager,
};
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use tokio::sync::Semaphore;
use url::Position;

use super::db::Link;
use super::inline::AsyncSqlite;
use super::postgres::{Connector, Fault};
use super::sqlite::{SqliteReaders, SqliteWriter};
use super::{Backend, Changes, Db, MAX_OPERATIONS, Store};
use crate::startup::StartError;

const SQLITE_MIGRATIONS: EmbeddedMigrations = embed_migrations!("migrations/sqlite");
const POSTGRES_MIGRATIONS: EmbeddedMigrations = embed_migrations!("migrations/postgres");

const SQLITE_READERS: usize = 4;
const POSTGRES_CONNECTIONS: usize = 10;

#[derive(Clone)]
pub(crate) enum Location {
    Memory,
    File(PathBuf),
    Postgres(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opening {
    Migrated,
    /// Opens the database without migrating it or writing to it.
    AsItIs,
}

impl Location {
    pub(crate) fn parse(setting: Option<&str>, data_dir: &Path) -> Result<Self, StartError> {
        let Some(setting) = setting else {
            return Ok(Self::File(data_dir.join("hallpass.db")));
        };
        match setting.split_once("://") {
            None if setting == "memory" || setting == ":memory:" => Ok(Self::Memory),
            None if !setting.is_empty() && !setting.contains('=') => Ok(Self::File(setting.into())),
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(setting.to_owned())),
            _ => Err(StartError::new(
                "the database must be a file's path, `memory`, or a postgres:// URL",
            )),
        }
    }
}

/// Never shows a password.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str("memory (lost when the server stops)"),
            Self::File(path) => write!(f, "SQLite at {}", path.display()),
            Self::Postgres(url) => match url::Url::parse(url) {
                Ok(url) => {
                    write!(
                        f,
                        "PostgreSQL at {}",
                        url.index(Position::BeforeHost..Position::AfterPath)
                    )
                }
                Err(_) => f.write_str("PostgreSQL"),
            },
        }
    }
}

impl Store {
    /// Must run on a multi-threaded runtime, which becomes the store's own.
    pub(crate) async fn open(location: Location, opening: Opening) -> Result<Self, StartError> {
        let changes = Arc::new(Changes::new(matches!(location, Location::Postgres(_))));
        let backend = match &location {
            Location::Memory => open_sqlite(None, opening, Arc::clone(&changes)).await,
            Location::File(path) => open_sqlite(Some(path), opening, Arc::clone(&changes)).await,
            Location::Postgres(url) => open_postgres(url, opening, Arc::clone(&changes)).await,
        };
        let backend =
            backend.map_err(|fault| StartError::new(format!("cannot open {location}: {fault}")))?;
        Ok(Self {
            backend: Arc::new(backend),
            runtime: tokio::runtime::Handle::current(),
            operations: Arc::new(Semaphore::new(MAX_OPERATIONS)),
            changes,
        })
    }
}

async fn open_sqlite(
    path: Option<&Path>,
    opening: Opening,
    changes: Arc<Changes>,
) -> Result<Backend, Fault> {
    let name = path.map_or(":memory:".into(), |path| path.to_string_lossy());
    let mut conn = AsyncSqlite::establish(&name).await?;
    conn.batch_execute(
        "PRAGMA busy_timeout = 4000; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
    )
    .await?;
    if opening == Opening::Migrated {
        conn = migrate(conn, SQLITE_MIGRATIONS)?;
        conn.batch_execute("PRAGMA journal_mode = WAL").await?;
    }
    let mut readers = Vec::new();
    for _ in 0..path.map_or(0, |_| SQLITE_READERS) {
        let mut reader = AsyncSqlite::establish(&name).await?;
        reader
            .batch_execute("PRAGMA busy_timeout = 4000; PRAGMA query_only = ON")
            .await?;
        readers.push(Db::new(Link::Sqlite(reader)));
    }
    let readers = path.map(|_| SqliteReaders::start(readers));
    Ok(Backend::Sqlite {
        writer: SqliteWriter::start(Db::new(Link::Sqlite(conn)), changes),
        readers,
    })
}

async fn open_postgres(
    url: &str,
    opening: Opening,
    changes: Arc<Changes>,
) -> Result<Backend, Fault> {
    let connector = Connector::new(url)?;
    let mut conn = connector.connect().await?;
    let pooled = connector.pooled;
    if opening == Opening::Migrated {
        // The advisory lock serializes nodes that start at the same time.
        let begin = "BEGIN; SET LOCAL client_min_messages = warning; \
            SELECT pg_advisory_xact_lock(hashtext('hallpass migrations'))";
        AnsiTransactionManager::begin_transaction_sql(&mut conn, begin).await?;
        AnsiTransactionManager::commit_transaction(&mut migrate(conn, POSTGRES_MIGRATIONS)?)
            .await?;
        tokio::spawn(super::peers::follow(connector.clone(), changes));
    }
    let mut config = ManagerConfig::<AsyncPgConnection>::default();
    config.custom_setup = Box::new(move |_| {
        let connector = connector.clone();
        Box::pin(async move { connector.connect().await })
    });
    // Connections are tested before each use, so that a database restart fails no request.
    config.recycling_method =
        RecyclingMethod::CustomFunction(Box::new(|conn| Box::pin(conn.batch_execute("SELECT"))));
    let pool = Pool::builder(AsyncDieselConnectionManager::new_with_config("", config))
        .max_size(POSTGRES_CONNECTIONS)
        .build()?;
    Ok(Backend::Postgres { pool, pooled })
}

fn migrate<C>(conn: C, migrations: EmbeddedMigrations) -> Result<C, Fault>
where
    C: AsyncConnection<Backend: DieselBackend>,
    AsyncMigrationHarness<C>: MigrationHarness<C::Backend>,
{
    let mut harness = AsyncMigrationHarness::new(conn);
    let known = MigrationSource::<C::Backend>::migrations(&migrations)?;
    let is_known = |version: &_| {
        known
            .iter()
            .any(|migration| migration.name().version() == *version)
    };
    if !harness.applied_migrations()?.iter().all(is_known) {
        return Err("a newer version of Hallpass wrote it; run that version or a later one".into());
    }
    harness.run_pending_migrations(migrations)?;
    Ok(harness.into_inner())
}
