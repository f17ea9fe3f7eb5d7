//! How nodes that share a PostgreSQL database learn of each other's changes. The source of truth is
//! three counters, which the changing transaction increments. NOTIFY delivers updates at once, and
//! polling is the fallback.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use tokio_postgres::{AsyncMessage, SimpleQueryMessage};

use super::changes::PeerUpdate;
use super::counters::LOG_HEAD;
use super::postgres::{Connector, Fault};
use super::prelude::*;
use super::{Change, Changes};

const POLL: Duration = Duration::from_millis(500);
const POLL_TIMEOUT: Duration = Duration::from_secs(3);
const CATALOG_EPOCH: &str = "catalog_epoch";
const CLIENTS_EPOCH: &str = "clients_epoch";

impl Db {
    /// Increments the counters and notifies the other nodes. Call it last in a transaction, so that
    /// the counters' locks are held briefly and taken in a consistent order.
    pub(super) async fn notify_peers(&mut self) -> Result<Option<PeerUpdate>> {
        let mut catalog = false;
        let mut log = false;
        let mut clients = Vec::new();
        for change in &self.changed {
            match change {
                Change::Catalog => catalog = true,
                Change::Log => log = true,
                Change::Client(id) => clients.push(Some(id.clone())),
                Change::AllClients => clients.push(None),
                Change::NewClient(_) | Change::Leases | Change::Signals => {}
            }
        }
        if !catalog && !log && clients.is_empty() {
            return Ok(None);
        }
        clients.dedup();
        let update = PeerUpdate {
            log: if log {
                Some(self.log_head().await?)
            } else {
                None
            },
            catalog: if catalog {
                Some(self.increment(CATALOG_EPOCH).await?)
            } else {
                None
            },
            clients: if clients.is_empty() {
                None
            } else {
                Some(self.increment(CLIENTS_EPOCH).await?)
            },
            client: clients.pop().flatten().filter(|_| clients.is_empty()),
        };
        let notify = || {
            diesel::sql_query("SELECT pg_notify('hallpass', $1)")
                .bind::<diesel::sql_types::Text, _>(serde_json::json!(update).to_string())
        };
        query!(self, |conn| notify().execute(conn).await)?;
        Ok(Some(update))
    }

    pub(super) async fn update(&mut self) -> Result<PeerUpdate> {
        let counters: Vec<(String, i64)> = query!(self, |conn| counters::table.load(conn).await)?;
        Ok(PeerUpdate::of(counters))
    }
}

impl PeerUpdate {
    fn of(counters: Vec<(String, i64)>) -> Self {
        let value = |wanted: &str| {
            counters
                .iter()
                .find(|(name, _)| name == wanted)
                .map(|(_, value)| *value)
        };
        Self {
            catalog: value(CATALOG_EPOCH),
            clients: value(CLIENTS_EPOCH),
            client: None,
            log: value(LOG_HEAD),
        }
    }
}

/// Follows other nodes' changes. It uses a dedicated connection, so that a busy pool does not cause
/// the node to distrust its caches.
pub(super) async fn follow(connector: Connector, changes: Arc<Changes>) {
    let mut last_fault = String::new();
    loop {
        let Err(fault) = follow_once(&connector, &changes, &mut last_fault).await;
        if std::mem::replace(&mut last_fault, fault.to_string()) != last_fault {
            tracing::warn!(
                %fault,
                "cannot follow the database; caches are not trusted until it is back"
            );
        }
        tokio::time::sleep(POLL).await;
    }
}

async fn follow_once(
    connector: &Connector,
    changes: &Changes,
    last_fault: &mut String,
) -> Result<std::convert::Infallible, Fault> {
    let (client, mut messages) = connector.raw().await?;
    let listen = async {
        while let Some(message) = messages.next().await {
            if let AsyncMessage::Notification(notification) = message? {
                changes.learn(serde_json::from_str(notification.payload()).unwrap_or_default());
            }
        }
        Err("the connection was closed".into())
    };
    let poll = async {
        let mut is_first = true;
        loop {
            let listen = if is_first && !connector.pooled {
                "LISTEN hallpass;"
            } else {
                ""
            };
            let asked_at = Instant::now();
            let sql = format!("{listen} SELECT name, value FROM counters");
            let rows = tokio::time::timeout(POLL_TIMEOUT, client.simple_query(&sql))
                .await
                .map_err(|_| "it does not answer")??;
            let counter = |message: &SimpleQueryMessage| match message {
                SimpleQueryMessage::Row(row) => {
                    Some((row.get(0)?.to_owned(), row.get(1)?.parse().ok()?))
                }
                _ => None,
            };
            let update = PeerUpdate::of(rows.iter().filter_map(counter).collect());
            match std::mem::take(&mut is_first) {
                true => changes.start_over(&update),
                false => changes.learn(update),
            }
            changes.confirm(asked_at);
            if !std::mem::take(last_fault).is_empty() {
                tracing::info!("following the database again");
            }
            tokio::time::sleep(POLL).await;
        }
    };
    tokio::select! {
        ended = listen => ended,
        ended = poll => ended,
    }
}
