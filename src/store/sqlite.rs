//! SQLite's threads: a few readers, and the one writer.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};

use super::transaction::{Done, Job};
use super::{Changes, Db, inline};
use crate::protocol::error::Result;

const MAX_BATCH: usize = 128;

/// A thread for each connection. Whichever is free takes the next job.
pub(super) struct SqliteReaders(Arc<Queue>);

/// The readers' job queue. A channel behind a lock would wake a second thread for each job.
struct Queue {
    /// Each job holds one of the store's permits, which bounds the queue.
    jobs: Mutex<VecDeque<Job>>,
    /// A permit for each of `jobs`.
    waiting: Semaphore,
}

impl Queue {
    async fn next(&self) -> Option<Job> {
        self.waiting.acquire().await.ok()?.forget();
        self.jobs.lock().pop_front()
    }
}

impl SqliteReaders {
    pub(super) fn start(connections: Vec<Db>) -> Self {
        let queue = Arc::new(Queue {
            jobs: Mutex::default(),
            waiting: Semaphore::new(0),
        });
        for mut db in connections {
            let queue = Arc::clone(&queue);
            inline::spawn(&Handle::current(), async move {
                while let Some(job) = queue.next().await {
                    job.run(&mut db).await.answer(Ok(()));
                }
            });
        }
        Self(queue)
    }

    pub(super) fn enqueue(&self, job: Job) {
        self.0.jobs.lock().push_back(job);
        self.0.waiting.add_permits(1);
    }
}

impl Drop for SqliteReaders {
    fn drop(&mut self) {
        self.0.waiting.close();
    }
}

/// SQLite's single writer. It commits all waiting jobs together, so that they share one fsync.
pub(super) struct SqliteWriter(mpsc::UnboundedSender<Job>);

impl SqliteWriter {
    pub(super) fn start(mut db: Db, changes: Arc<Changes>) -> Self {
        // Each job holds one of the store's permits, which bounds the channel.
        let (sender, mut jobs) = mpsc::unbounded_channel();
        inline::spawn(&Handle::current(), async move {
            let mut batch = Vec::new();
            while jobs.recv_many(&mut batch, MAX_BATCH).await > 0 {
                let mut done = Vec::with_capacity(batch.len());
                let committed =
                    commit_together(&mut db, std::mem::take(&mut batch), &mut done).await;
                if committed.is_err() {
                    // SQLite may have rolled back already.
                    db.execute("ROLLBACK").await.ok();
                }
                changes.publish(db.changed.drain(..));
                done.into_iter()
                    .for_each(|job| job.answer(committed.clone()));
            }
        });
        Self(sender)
    }

    pub(super) fn enqueue(&self, job: Job) {
        self.0.send(job).ok();
    }
}

async fn commit_together(db: &mut Db, batch: Vec<Job>, done: &mut Vec<Done>) -> Result<()> {
    let mut pending_sql = "BEGIN IMMEDIATE;";
    for job in batch {
        db.execute(&format!("{pending_sql} SAVEPOINT job")).await?;
        let job = job.run(db).await;
        pending_sql = if job.succeeded {
            "RELEASE job;"
        } else {
            "ROLLBACK TO job; RELEASE job;"
        };
        done.push(job);
    }
    db.execute(&format!("{pending_sql} COMMIT")).await
}
