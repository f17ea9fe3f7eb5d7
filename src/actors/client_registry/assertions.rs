//! `private_key_jwt` (RFC 7523 §2.2), and the key sets that are fetched for it.

use std::net::IpAddr;
use std::sync::Arc;

use jsonwebtoken::jwk::Jwk;

use super::documents::{LAST_GOOD_COPY_TTL, fetch_failure};
use super::state::{FetchedKeys, KeySource, Registry};
use crate::actors::rate_limiter::Rule;
use crate::crypto::foreign_jwt;
use crate::crypto::jwt::TokenFault;
use crate::crypto::secret::sha256;
use crate::protocol::assertion::{self, AssertionClaims, Expected};
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::json;
use crate::protocol::network::ChosenBy;
use crate::protocol::time::Seconds;
use crate::store::clients::{Client, Origin};

const MAX_KEY_SET_BYTES: usize = 64 * 1024;
/// The minimum time between key set refetches caused by an unknown `kid`.
const REFETCH_INTERVAL: Seconds = Seconds(10);

impl Registry {
    pub(super) async fn check_assertion(
        &self,
        client: &Client,
        assertion: &str,
        caller: IpAddr,
    ) -> Result<()> {
        let registered = client
            .metadata
            .details
            .token_endpoint_auth_signing_alg
            .as_deref()
            .and_then(assertion::algorithm);
        let allowed = registered
            .as_ref()
            .map_or(assertion::ALGORITHMS.as_slice(), std::slice::from_ref);
        let verify =
            |keys: &[Jwk]| foreign_jwt::verify::<AssertionClaims>(assertion, keys, allowed);
        let verified = match verify(&self.keys_of(client, caller, false).await?) {
            Err(TokenFault::UnknownKey) if client.metadata.details.jwks_uri.is_some() => {
                verify(&self.keys_of(client, caller, true).await?)
            }
            verified => verified,
        };
        // Each `jti` is stored as a row, and a client that no user has authorized has no need to
        // send one. So its assertions count as failures too.
        if verified.is_err() || is_unclaimed(client) {
            self.count_failure(client, caller).await?;
        }
        let (typ, claims) = verified.map_err(|fault| {
            Code::InvalidClient.because(format!(
                "The client assertion is refused: {}. It needs `iss`, `sub`, `aud`, `exp` and \
                 `jti`, and a signature by one of the client's keys.",
                fault.why()
            ))
        })?;
        let expected = Expected {
            client_id: &client.id,
            issuer: &self.app.issuer,
            issuer_audience_only: self.app.settings.tokens.assertion_audience_issuer_only,
            now: self.app.now(),
        };
        let remember_until = claims.check(typ.as_deref(), &expected)?;
        let id_digest = sha256(&format!("{} {}", client.id, claims.jti));
        let first_use = self
            .app
            .store
            .write(async move |db| db.use_assertion(&id_digest, remember_until).await)
            .await?;
        require!(
            first_use,
            InvalidClient,
            "This assertion has been used before. Sign a new one, with a new `jti`."
        );
        Ok(())
    }

    async fn keys_of(
        &self,
        client: &Client,
        caller: IpAddr,
        refetch: bool,
    ) -> Result<Arc<Vec<Jwk>>> {
        let details = &client.metadata.details;
        let Some(url) = &details.jwks_uri else {
            let keys = assertion::public_keys(details.jwks.as_ref().unwrap_or_default());
            return keys
                .map(Arc::new)
                .map_err(|error| error.refusing_as(Code::InvalidClient));
        };
        let by_server_admin = *client.origin == Origin::Admin && client.tenant_id.is_none();
        let chosen_by = if by_server_admin {
            ChosenBy::ServerAdmin
        } else {
            ChosenBy::Untrusted
        };
        let source = KeySource {
            url: url.clone(),
            chosen_by,
            client_id: client.id.clone(),
        };
        let is_current = |copy: &&FetchedKeys| copy.client_stamp == client.stamp;
        let now = self.app.now();
        let cached = self
            .key_sets
            .lock()
            .get(&source)
            .filter(is_current)
            .cloned();
        if let Some(cached) = &cached
            && now
                < if refetch {
                    cached.next_refetch_at
                } else {
                    cached.fresh_until
                }
        {
            return match refetch && cached.unreachable {
                true => Err(Error::unavailable(
                    "The client's key set cannot be fetched, and the last copy lacks this key. Try \
                     again.",
                )),
                false => Ok(Arc::clone(&cached.keys)),
            };
        }
        let fetch = async {
            let mut fetched = self.fetch_keys(&source, client, caller).await;
            let mut key_sets = self.key_sets.lock();
            // Read again, since another worker's fetch may have ended before this one began.
            let last_good = key_sets
                .get(&source)
                .filter(is_current)
                .filter(|copy| now < copy.fetched_at + LAST_GOOD_COPY_TTL)
                .cloned();
            let retry_at = now + REFETCH_INTERVAL;
            match (&mut fetched, last_good) {
                (Ok(keys), _) => {
                    keys.next_refetch_at = if refetch { retry_at } else { now };
                    key_sets.put(source.clone(), keys.clone());
                }
                // The holder of a withdrawn key must not keep it valid by exhausting their own rate
                // limit.
                (Err(error), _) if error.code == Code::RateLimited => {}
                (Err(error), Some(copy)) if error.is_transient() => {
                    let copy = FetchedKeys {
                        fresh_until: copy.fresh_until.max(retry_at),
                        next_refetch_at: retry_at,
                        unreachable: true,
                        ..copy
                    };
                    key_sets.put(source.clone(), copy.clone());
                    // The cached copy lacks the unknown `kid`, and an outage must not be reported
                    // as a wrong key.
                    fetched = if refetch { fetched } else { Ok(copy) };
                }
                (Err(_), _) => drop(key_sets.pop(&source)),
            }
            fetched
        };
        Ok(self
            .key_fetches
            .share((source.clone(), client.stamp), fetch)
            .await?
            .keys)
    }

    async fn fetch_keys(
        &self,
        KeySource { url, chosen_by, .. }: &KeySource,
        client: &Client,
        caller: IpAddr,
    ) -> Result<FetchedKeys> {
        let now = self.app.now();
        let charge = self
            .limits
            .take(caller, now, &[Rule::Fetches.of(caller)])
            .await?;
        let answer = self
            .app
            .outbound
            .get(url, *chosen_by, MAX_KEY_SET_BYTES)
            .await;
        let answer = answer.map_err(|error| fetch_failure("key set", url, &error))?;
        let keys = json::parse_object(&answer.body).and_then(|jwks| assertion::public_keys(&jwks));
        let keys = keys.map_err(|error| {
            error
                .within("The client's `jwks_uri`")
                .refusing_as(Code::InvalidClient)
        })?;
        if !is_unclaimed(client) {
            self.limits.refund(charge).await;
        }
        Ok(FetchedKeys {
            keys: Arc::new(keys),
            client_stamp: client.stamp,
            fetched_at: now,
            fresh_until: answer.fresh_until(now),
            next_refetch_at: now,
            unreachable: false,
        })
    }
}

fn is_unclaimed(client: &Client) -> bool {
    client.unclaimed_from.is_some()
}
