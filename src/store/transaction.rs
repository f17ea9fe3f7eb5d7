//! Runs callers' closures in transactions, and sends each result once the outcome is known.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use diesel_async::pooled_connection::deadpool::Pool;
use diesel_async::{AnsiTransactionManager, AsyncPgConnection, TransactionManager};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tracing::Instrument;

use super::closure::{Erased, Output};
use super::db::{Link, outage};
use super::{Changes, Db};
use crate::protocol::error::{Error, Result};

/// A caller's closure, with its result type erased.
pub(super) struct Job(Box<ErasedClosure>);

type ErasedClosure = dyn for<'a> FnOnce(&'a mut Db) -> BoxFuture<'a, Done> + Send;

/// A job that has run, but whose result has not been sent to its caller.
pub(super) struct Done {
    pub(super) succeeded: bool,
    answer: Box<dyn FnOnce(Result<()>) + Send>,
}

impl Job {
    pub(super) fn new(
        closure: Erased<()>,
        permit: OwnedSemaphorePermit,
    ) -> (Self, oneshot::Receiver<Result<Output>>) {
        let (sender, receiver) = oneshot::channel();
        let span = tracing::Span::current();
        let job = Self(Box::new(move |db| {
            Box::pin(async move {
                let result = AssertUnwindSafe(closure((), db))
                    .catch_unwind()
                    .instrument(span)
                    .await;
                let result = result
                    .unwrap_or_else(|_| Err(Error::internal("a database operation panicked")));
                Done {
                    // A caller that already got a 503 will retry, and must not find its code or
                    // token used up.
                    succeeded: result.is_ok() && !sender.is_closed(),
                    answer: Box::new(move |committed| {
                        drop(permit);
                        sender.send(committed.and(result)).ok();
                    }),
                }
            })
        }));
        (job, receiver)
    }

    pub(super) async fn run(self, db: &mut Db) -> Done {
        (self.0)(db).await
    }
}

impl Done {
    pub(super) fn answer(self, committed: Result<()>) {
        (self.answer)(committed);
    }
}

/// Runs `job`, in a transaction if there are `changes` to publish to. The caller of a dropped job
/// gets 503.
pub(super) async fn run_on_postgres(
    pool: Pool<AsyncPgConnection>,
    job: Job,
    changes: Option<Arc<Changes>>,
    behind_pooler: bool,
) {
    // The timeout keeps a node that dies while holding the log's lock from blocking the others.
    const BEGIN: &str = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'";
    let mut pooled = match tokio::time::timeout(super::db::TIMEOUT, pool.get()).await {
        Ok(Ok(pooled)) => pooled,
        Ok(Err(cause)) => return tracing::error!(%cause, "cannot connect to the database"),
        // After a failover every idle connection is dead, and each would cost a request a full
        // timeout, so all are dropped.
        Err(_) => return drop(pool.retain(|_, _| false)),
    };
    if changes.is_none() && !behind_pooler {
        return job
            .run(&mut Db::new(Link::Postgres(Box::new(pooled))))
            .await
            .answer(Ok(()));
    }
    if let Err(cause) = AnsiTransactionManager::begin_transaction_sql(&mut *pooled, BEGIN).await {
        return tracing::error!(%cause, "cannot begin a transaction");
    }
    let mut db = Db::new(Link::Postgres(Box::new(pooled)));
    let done = job.run(&mut db).await;
    let update = if done.succeeded {
        db.notify_peers().await
    } else {
        Ok(None)
    };
    let Link::Postgres(pooled) = &mut db.link else {
        return;
    };
    let ended = match done.succeeded && update.is_ok() {
        true => AnsiTransactionManager::commit_transaction(&mut ***pooled).await,
        false => AnsiTransactionManager::rollback_transaction(&mut ***pooled).await,
    };
    // Publish after a failure too, since a commit whose response was lost may have succeeded.
    if let Some(changes) = &changes {
        changes.publish(db.changed.drain(..));
    }
    done.answer(ended.map_err(outage).and(update).map(|update| {
        if let Some((changes, update)) = changes.zip(update) {
            changes.learn(update);
        }
    }));
}
