//! The HTTP client for all outbound requests: https, no redirects, size and time limits, and no
//! special-use addresses unless an admin allowed them.

mod freshness;
pub(crate) mod issuer_cache;
pub(crate) mod issuers;
pub(crate) mod kv;
pub(crate) mod mcp;
pub(crate) mod tls;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{ACCEPT, HeaderMap};
use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::Value;
use tokio::sync::Semaphore;
use url::Url;

use self::issuer_cache::Cache;
use self::tls::Roots;
use crate::protocol::network::{ChosenBy, OutboundPolicy, literal_address};
use crate::protocol::text::is_plain_id;
use crate::startup::with_causes;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_IN_FLIGHT: usize = 256;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum FetchError {
    /// A permanent failure, which a retry will not fix.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Unreachable(String),
}

#[derive(Debug, thiserror::Error)]
#[error(
    "its address is private or special, or it is plain http; use a public https URL, or see \
     `outbound.allow_networks`"
)]
struct ForbiddenAddress;

pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    headers: HeaderMap,
    pub(crate) body: Vec<u8>,
}

impl Answer {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Parses the body, or returns `null` if it is not JSON.
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// Summarizes the response for an error message. The description is omitted, since some servers
    /// echo the request in it.
    pub(crate) fn status_and_error(&self) -> String {
        let status = self.status.as_u16();
        let body = self.json();
        let code = ["error", "errorCode"]
            .iter()
            .find_map(|field| body.get(field)?.as_str());
        match code.filter(|code| is_plain_id(code, 40)) {
            Some(code) => format!("{status} `{code}`"),
            None => status.to_string(),
        }
    }
}

pub(crate) struct Outbound {
    policy: OutboundPolicy,
    roots: Roots,
    /// A client for each set of permitted addresses, so that a pooled connection never crosses from
    /// one to another. Each is built at first use, since loading the system's roots is slow.
    clients: Mutex<HashMap<(ChosenBy, bool), reqwest::Client>>,
    in_flight: Semaphore,
    issuers: Cache,
}

impl Outbound {
    pub(crate) fn new(policy: OutboundPolicy, roots: Roots) -> Self {
        Self {
            policy,
            roots,
            clients: Mutex::default(),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            issuers: Cache::default(),
        }
    }

    /// Rejects a URL that is forbidden by its form alone. A host name's addresses are checked when
    /// it is resolved.
    pub(crate) fn check(&self, url: &str, chosen_by: ChosenBy) -> Result<Url, FetchError> {
        let url = Url::parse(url)
            .ok()
            .filter(|url| {
                matches!(url.scheme(), "http" | "https")
                    && url.username().is_empty()
                    && url.password().is_none()
            })
            .ok_or_else(|| {
                FetchError::Refused("it is not an https URL without a user".to_owned())
            })?;
        let https = url.scheme() == "https";
        let permitted = match literal_address(&url) {
            Some(address) => self.policy.permits(address, https, chosen_by),
            None => https || self.policy.may_permit_http(chosen_by),
        };
        if permitted {
            Ok(url)
        } else {
            Err(FetchError::Refused(ForbiddenAddress.to_string()))
        }
    }

    /// Fetches a JSON document. Any status but 200 is an error.
    pub(crate) async fn get(
        &self,
        url: &str,
        chosen_by: ChosenBy,
        max_bytes: usize,
    ) -> Result<Answer, FetchError> {
        let answer = self
            .send(Method::GET, url, chosen_by, max_bytes, |request| request)
            .await?;
        match answer.status.as_u16() {
            200 => Ok(answer),
            // 403 counts as transient, since a CDN's temporary bot check returns it.
            status @ (403 | 408 | 429 | 500..) => Err(FetchError::Unreachable(format!(
                "its host answered {status}"
            ))),
            status @ 300..400 => Err(FetchError::Refused(format!(
                "its host answered {status}, and redirects are not followed"
            ))),
            status => Err(FetchError::Refused(format!(
                "its host answered {status}, not 200"
            ))),
        }
    }

    pub(crate) async fn send(
        &self,
        method: Method,
        url: &str,
        chosen_by: ChosenBy,
        max_bytes: usize,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Answer, FetchError> {
        self.send_until(method, url, chosen_by, max_bytes, complete, |_| false)
            .await
    }

    /// Sends a request, and stops reading the body once `is_whole` returns true.
    async fn send_until(
        &self,
        method: Method,
        url: &str,
        chosen_by: ChosenBy,
        max_bytes: usize,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
        is_whole: impl Fn(&Answer) -> bool,
    ) -> Result<Answer, FetchError> {
        let url = self.check(url, chosen_by)?;
        let busy = |_| FetchError::Unreachable("too many fetches are under way".to_owned());
        let _place = self.in_flight.try_acquire().map_err(busy)?;
        let client = self.client(chosen_by, url.scheme() == "https")?;
        let request = complete(
            client
                .request(method, url)
                .header(ACCEPT, "application/json"),
        );
        let mut response = request.send().await.map_err(failure)?;
        let mut answer = Answer {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body: Vec::new(),
        };
        while !is_whole(&answer)
            && let Some(chunk) = response.chunk().await.map_err(failure)?
        {
            if answer.body.len() + chunk.len() > max_bytes {
                // An error page may be long, and its status says all that matters.
                if answer.status != StatusCode::OK {
                    break;
                }
                return Err(FetchError::Refused(format!(
                    "it is larger than the limit of {max_bytes} bytes"
                )));
            }
            answer.body.extend_from_slice(&chunk);
        }
        Ok(answer)
    }

    fn client(&self, chosen_by: ChosenBy, https: bool) -> Result<reqwest::Client, FetchError> {
        let mut clients = self.clients.lock();
        if let Some(client) = clients.get(&(chosen_by, https)) {
            return Ok(client.clone());
        }
        let client = (self.roots.client())
            // A proxy would resolve the name itself, bypassing the address policy.
            .no_proxy()
            .dns_resolver(Arc::new(GuardedResolver {
                policy: self.policy.clone(),
                chosen_by,
                https,
            }))
            .timeout(TIMEOUT)
            .pool_max_idle_per_host(2)
            .pool_idle_timeout(Duration::from_secs(10))
            .build()
            .map_err(failure)?;
        clients.insert((chosen_by, https), client.clone());
        Ok(client)
    }
}

fn failure(error: reqwest::Error) -> FetchError {
    let error = error.without_url();
    let mut causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
        error.source()
    });
    if causes.any(|cause| cause.is::<ForbiddenAddress>()) {
        FetchError::Refused(ForbiddenAddress.to_string())
    } else if error.is_timeout() {
        FetchError::Unreachable(format!(
            "its host did not answer within {} seconds",
            TIMEOUT.as_secs()
        ))
    } else {
        FetchError::Unreachable(with_causes(&error))
    }
}

/// A DNS resolver that returns only permitted addresses, so that the address that was checked is
/// the one connected to.
struct GuardedResolver {
    policy: OutboundPolicy,
    chosen_by: ChosenBy,
    https: bool,
}

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let policy = self.policy.clone();
        let chosen_by = self.chosen_by;
        let https = self.https;
        Box::pin(async move {
            let resolved = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let permitted: Vec<SocketAddr> = resolved
                .filter(|to| policy.permits(to.ip(), https, chosen_by))
                .collect();
            if permitted.is_empty() {
                return Err(ForbiddenAddress.into());
            }
            Ok(Box::new(permitted.into_iter()) as Addrs)
        })
    }
}
