//! The same sliding windows in Redis, shared by all nodes. While Redis is unavailable, each node
//! counts on its own.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{Client, FromRedisValue, Script, ScriptInvocation};
use tokio::sync::Mutex;

use super::{Bucket, Charge, Rule};
use crate::app::AppState;
use crate::crypto::secret::{hex, random_id, sha256};
use crate::protocol::time::Seconds;

const TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The Lua script that counts an attempt. ARGV holds the time, an id for the attempt, and then each
/// key's limit and window. Returns the 1-based index of the key with the longest wait and that
/// wait, or 0 if the attempt was counted in all keys.
const TAKE: &str = "
local now, refuser, longest = tonumber(ARGV[1]), 0, 0
for i, key in ipairs(KEYS) do
  local limit, window = tonumber(ARGV[2 * i + 1]), tonumber(ARGV[2 * i + 2])
  redis.call('ZREMRANGEBYSCORE', key, '-inf', now - window)
  if redis.call('ZCARD', key) >= limit then
    local wait = redis.call('ZRANGE', key, 0, 0, 'WITHSCORES')[2] + window - now
    if wait > longest then refuser, longest = i, wait end
  end
end
if refuser == 0 then
  for i, key in ipairs(KEYS) do
    redis.call('ZADD', key, now, ARGV[2])
    redis.call('EXPIRE', key, ARGV[2 * i + 2])
  end
end
return {refuser, longest}";

const REFUND: &str = "
for _, key in ipairs(KEYS) do
  local attempt = redis.call('ZRANGEBYSCORE', key, ARGV[1], ARGV[1], 'LIMIT', 0, 1)[1]
  if attempt then redis.call('ZREM', key, attempt) end
end";

pub(super) struct SharedBuckets {
    app: Arc<AppState>,
    client: Client,
    /// The key prefix, which separates installations that share a Redis.
    prefix: String,
    take: Script,
    refund: Script,
    connection: Mutex<Option<MultiplexedConnection>>,
    /// When to try Redis again. Set only while it is unavailable.
    retry_at: Cell<Option<Instant>>,
}

impl SharedBuckets {
    pub(super) fn new(app: Arc<AppState>, client: Client) -> Self {
        let prefix = format!(
            "hallpass:{}",
            hex(&sha256(app.issuer.as_str()))
                .chars()
                .take(8)
                .collect::<String>()
        );
        let take = Script::new(TAKE);
        let refund = Script::new(REFUND);
        Self {
            app,
            client,
            prefix,
            take,
            refund,
            connection: Mutex::default(),
            retry_at: Cell::default(),
        }
    }

    /// Counts the attempt in Redis. Returns `None` if Redis is unavailable. The inner value is the
    /// time to wait and the rule, if the attempt is refused.
    pub(super) async fn take(&self, charge: &Charge) -> Option<Option<(Seconds, Rule)>> {
        let mut call = self.about(&self.take, charge);
        call.arg(random_id());
        for terms in charge
            .buckets
            .iter()
            .map(|bucket| bucket.rule.terms(&self.app.settings.rate_limit))
        {
            call.arg(terms.limit).arg(terms.window.0);
        }
        let (refuser, wait): (usize, i64) = self.run(&call).await?;
        Some(
            refuser
                .checked_sub(1)
                .and_then(|at| charge.buckets.get(at))
                .map(|bucket| (Seconds(wait), bucket.rule)),
        )
    }

    pub(super) async fn refund(&self, charge: &Charge) {
        self.run::<()>(&self.about(&self.refund, charge)).await;
    }

    fn about<'a>(&self, script: &'a Script, charge: &Charge) -> ScriptInvocation<'a> {
        let mut call = script.prepare_invoke();
        for Bucket { rule, key } in &charge.buckets {
            call.key(format!("{}:{rule:?}:{}", self.prefix, hex(key)));
        }
        call.arg(charge.at.0);
        call
    }

    async fn run<T: FromRedisValue>(&self, call: &ScriptInvocation<'_>) -> Option<T> {
        if let Some(retry_at) = self.retry_at.get() {
            if Instant::now() < retry_at {
                return None;
            }
            // Only one caller retries Redis, and the others do not wait for it.
            self.retry_at
                .set(Some(Instant::now() + TIMEOUT + RETRY_INTERVAL));
        }
        let attempt = async { call.invoke_async(&mut self.connected().await?).await };
        let fault = match tokio::time::timeout(TIMEOUT, attempt).await {
            Ok(Ok(answer)) => {
                if self.retry_at.take().is_some() {
                    tracing::info!("Redis is back, and rate limits are shared again");
                }
                self.app.metrics.limits_shared.set(1);
                return Some(answer);
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => "it does not answer".to_owned(),
        };
        if self
            .retry_at
            .replace(Some(Instant::now() + RETRY_INTERVAL))
            .is_none()
        {
            tracing::warn!(
                fault,
                "Redis cannot be used, so each node limits on its own until it is back"
            );
        }
        self.app.metrics.limits_shared.set(0);
        self.connection
            .try_lock()
            .map(|mut connection| connection.take())
            .ok();
        None
    }

    async fn connected(&self) -> redis::RedisResult<MultiplexedConnection> {
        let mut connection = self.connection.lock().await;
        match &*connection {
            Some(connection) => Ok(connection.clone()),
            None => {
                let config =
                    redis::AsyncConnectionConfig::new().set_response_timeout(Some(TIMEOUT));
                Ok(connection
                    .insert(
                        self.client
                            .get_multiplexed_async_connection_with_config(&config)
                            .await?,
                    )
                    .clone())
            }
        }
    }
}
