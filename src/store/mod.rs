//! The database: the only place that knows SQL, or which kind of database it is.
//!
//! A caller passes [`Store::read`] or [`Store::write`] an async closure, which gets a [`Db`] whose
//! methods are the queries. The closure runs to completion on the store's own runtime. If the
//! caller has given up by then, the transaction is rolled back. A caller that gives up during the
//! commit cannot know the outcome.

/// Expands a query once for each kind of database.
macro_rules! query {
    ($db:expr, |$conn:ident| $body:expr) => {
        match &mut $db.link {
            $crate::store::db::Link::Sqlite($conn) => $body,
            $crate::store::db::Link::Postgres(pooled) => {
                let $conn = &mut ***pooled;
                $body
            }
        }
        .map_err($crate::store::db::failure)
    };
}

/// Narrows a boxed query to one [`Page`], newest first.
macro_rules! paged {
    ($query:expr, $table:ident, $page:expr) => {{
        let mut query = $query
            .order(($table::created_at.desc(), $table::id.desc()))
            .limit($page.limit + 1);
        if let Some((created_at, id)) = &$page.before {
            let older = $table::created_at.lt(created_at).or($table::id.lt(id));
            query = query
                .filter($table::created_at.le(created_at))
                .filter(older);
        }
        query
    }};
}

/// The condition that a column starts with some text, in a form that can use an index.
macro_rules! starts_with {
    ($column:expr, $start:expr) => {
        $column.between($start, format!("{}{}", $start, char::MAX))
    };
}

/// Narrows a boxed query by a value, if there is one.
macro_rules! filtered {
    ($query:expr, $value:expr, |$name:ident| $condition:expr) => {
        match $value {
            Some($name) => $query.filter($condition),
            None => $query,
        }
    };
}

pub(crate) mod account_links;
pub(crate) mod activity;
pub(crate) mod admin_tokens;
pub(crate) mod api_keys;
mod applications;
mod assertions;
pub(crate) mod audit;
pub(crate) mod badges;
mod changes;
pub(crate) mod clients;
pub(crate) mod closure;
mod column;
mod connect;
mod counters;
pub(crate) mod credentials;
mod db;
pub(crate) mod devices;
pub(crate) mod document_rules;
mod dump;
pub(crate) mod grants;
pub(crate) mod groups;
pub(crate) mod holders;
pub(crate) mod idps;
pub(crate) mod initial_access_tokens;
mod inline;
pub(crate) mod keys;
mod page;
mod peers;
mod pending;
mod postgres;
mod prelude;
mod prepared;
pub(crate) mod refusals;
pub(crate) mod resealing;
pub(crate) mod resources;
pub(crate) mod revocations;
mod runtime;
mod schema;
mod service_secrets;
pub(crate) mod services;
pub(crate) mod sessions;
pub(crate) mod signals;
mod sqlite;
pub(crate) mod subscribers;
mod sweep;
pub(crate) mod tenants;
#[cfg(test)]
mod tests;
mod transaction;
pub(crate) mod users;
pub(crate) mod vault;
mod work_locks;

pub(crate) use self::db::Db;
use std::sync::Arc;
use std::time::Duration;

use diesel_async::AsyncPgConnection;
use diesel_async::pooled_connection::deadpool::Pool;
use tokio::sync::{Semaphore, oneshot};

pub(crate) use self::changes::{Change, Changes};
pub(crate) use self::closure::{DbClosure, DbClosureWith};
use self::closure::{Erased, Output, erase, reveal};
pub(crate) use self::column::Json;
pub(crate) use self::connect::{Location, Opening};
use self::db::{TIMEOUT, outage};
pub(crate) use self::page::{Page, Paged};
pub(crate) use self::runtime::StoreRuntime;
use self::sqlite::{SqliteReaders, SqliteWriter};
use self::transaction::Job;
use crate::protocol::error::{Error, Result};

const MAX_OPERATIONS: usize = 8192;

enum Backend {
    /// An in-memory database has no readers: it is one connection, which the writer holds.
    Sqlite {
        writer: SqliteWriter,
        readers: Option<SqliteReaders>,
    },
    Postgres {
        pool: Pool<AsyncPgConnection>,
        pooled: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Read,
    Write,
}

pub(crate) struct Store {
    backend: Arc<Backend>,
    /// The store's own runtime. actix's is not used, since its threads must not block.
    runtime: tokio::runtime::Handle,
    operations: Arc<Semaphore>,
    pub(crate) changes: Arc<Changes>,
}

impl Store {
    /// Runs `closure` for reading. Each query sees what was committed before it, so several queries
    /// may see different states.
    pub(crate) async fn read<T: Send + 'static>(&self, closure: impl DbClosure<T>) -> Result<T> {
        reveal(self.run(Mode::Read, erase(closure)).await)
    }

    pub(crate) async fn long_read<T: Send + 'static>(
        &self,
        timeout: Duration,
        closure: impl DbClosure<T>,
    ) -> Result<T> {
        reveal(self.run_within(timeout, Mode::Read, erase(closure)).await)
    }

    /// Whether other nodes may be using the database.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(*self.backend, Backend::Postgres { .. })
    }

    /// Updates the cache versions with everything that other nodes committed before the call.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        if self.is_shared() {
            let asked_at = std::time::Instant::now();
            self.changes
                .learn(self.read(async |db| db.update().await).await?);
            self.changes.confirm(asked_at);
        }
        Ok(())
    }

    /// Runs `closure` in a transaction, which commits if it returns `Ok` and is durable when this
    /// returns.
    pub(crate) async fn write<T: Send + 'static>(&self, closure: impl DbClosure<T>) -> Result<T> {
        reveal(self.run(Mode::Write, erase(closure)).await)
    }

    pub(crate) async fn long_write<T: Send + 'static>(
        &self,
        timeout: Duration,
        closure: impl DbClosure<T>,
    ) -> Result<T> {
        reveal(self.run_within(timeout, Mode::Write, erase(closure)).await)
    }

    /// Runs a closure that a wrapper has already type-erased.
    pub(crate) async fn run(&self, mode: Mode, closure: Erased<()>) -> Result<Output> {
        self.run_within(TIMEOUT, mode, closure).await
    }

    async fn run_within(
        &self,
        timeout: Duration,
        mode: Mode,
        closure: Erased<()>,
    ) -> Result<Output> {
        let (job, answer) = Job::new(closure, self.admit()?);
        self.spawn(job, mode == Mode::Write, timeout);
        within(timeout, answer).await
    }

    fn admit(&self) -> Result<tokio::sync::OwnedSemaphorePermit> {
        Arc::clone(&self.operations)
            .try_acquire_owned()
            .map_err(|_| {
                Error::unavailable("The database has too much waiting work. Try again in a moment.")
            })
    }

    fn spawn(&self, job: Job, writes: bool, timeout: Duration) {
        match &*self.backend {
            Backend::Sqlite {
                readers: Some(readers),
                ..
            } if !writes => {
                readers.enqueue(job);
            }
            Backend::Sqlite { writer, .. } => writer.enqueue(job),
            Backend::Postgres { pool, pooled } => {
                let changes = writes.then(|| Arc::clone(&self.changes));
                let run = transaction::run_on_postgres(pool.clone(), job, changes, *pooled);
                // An unresponsive connection must not keep its slot in the pool.
                self.runtime
                    .spawn(async move { tokio::time::timeout(timeout + TIMEOUT, run).await.ok() });
            }
        }
    }
}

async fn within<T>(timeout: Duration, answer: oneshot::Receiver<Result<T>>) -> Result<T> {
    match tokio::time::timeout(timeout, answer).await {
        Ok(Ok(result)) => result,
        Ok(Err(_)) => Err(outage("the operation was abandoned")),
        Err(_) => Err(outage("the operation timed out")),
    }
}
