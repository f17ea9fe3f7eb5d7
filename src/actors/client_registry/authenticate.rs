//! Client authentication (RFC 6749 §2.3).

use std::net::IpAddr;
use std::sync::Arc;

use super::state::Registry;
use crate::actors::rate_limiter::{Charge, Rule};
use crate::app::GUARD_SECRET_HASH;
use crate::crypto::secret::{Secret, same};
use crate::protocol::client_auth::{ClientCredentials, Proof};
use crate::protocol::client_metadata::AuthMethod;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::network::caller_key;
use crate::protocol::text::date;
use crate::protocol::time::Timestamp;
use crate::store::clients::{Client, Origin, StoredSecret};

/// A secret's lifetime is renewed once `1 / RENEWAL_STEPS` of it has passed, so that most uses
/// write nothing.
const RENEWAL_STEPS: i64 = 720;

pub(crate) struct Authenticate {
    pub(crate) credentials: ClientCredentials,
    pub(crate) caller: IpAddr,
}

pub(crate) struct Authenticated {
    pub(crate) client: Arc<Client>,
    /// The hash of the secret that the client authenticated with.
    pub(crate) secret_hash: Option<String>,
}

/// One possible decoding of the secret that was sent, with its keyed digest.
struct Reading<'a> {
    text: &'a str,
    digest: [u8; 32],
}

impl Registry {
    pub(super) async fn authenticate(
        &self,
        Authenticate {
            credentials,
            caller,
        }: Authenticate,
    ) -> Result<Authenticated> {
        let ClientCredentials {
            unverified_id: id,
            proof,
        } = &credentials;
        // A cached row may accept a request, but only a freshly read row may refuse one. The slow
        // paths are boxed to keep the future small for requests that the cache accepts.
        let given = self.given_secret(proof);
        let row = match self
            .cached_row(id)
            .filter(|row| self.accepts_at_once(row, proof, &given))
        {
            Some(row) => Some(row),
            None => Box::pin(self.read_row(id)).await?,
        };
        let client = self.resolve(id, row, caller).await?.client;
        let refuse = |description| Err(Code::InvalidClient.because(description));
        let secret_hash = match (client.metadata.token_endpoint_auth_method, proof) {
            (AuthMethod::None, Proof::None) => None,
            (AuthMethod::None, _) => {
                return refuse("This client registered with `none`. Send only `client_id`.");
            }
            (AuthMethod::PrivateKeyJwt, Proof::Assertion(assertion)) => {
                Box::pin(self.check_assertion(&client, assertion, caller)).await?;
                None
            }
            (AuthMethod::PrivateKeyJwt, _) => {
                return refuse("This client uses `private_key_jwt`. Send a `client_assertion`.");
            }
            (_, Proof::Secret(_)) => Some(self.check_secret(&client, &given, caller).await?),
            _ => {
                return refuse(
                    "This client has a secret. Send it as `client_secret`, or by HTTP Basic.",
                );
            }
        };
        Ok(Authenticated {
            client,
            secret_hash,
        })
    }

    fn given_secret<'a>(&self, proof: &'a Proof) -> Vec<Reading<'a>> {
        let Proof::Secret(texts) = proof else {
            return Vec::new();
        };
        texts
            .iter()
            .map(|text| Reading {
                text,
                digest: self.digest_key.tag(&[text.as_bytes()]),
            })
            .collect()
    }

    fn accepts_at_once(&self, row: &Client, proof: &Proof, readings: &[Reading]) -> bool {
        !row.disabled
            && match proof {
                Proof::None => !row.metadata.is_confidential(),
                Proof::Secret(_) => self
                    .remembered(row, readings)
                    .is_some_and(|secret| secret.is_live(self.app.now())),
                Proof::Assertion(_) => false,
            }
    }

    /// Returns the hash that the secret matches.
    async fn check_secret(
        &self,
        client: &Client,
        readings: &[Reading<'_>],
        caller: IpAddr,
    ) -> Result<String> {
        let own = self.app.guard_secret.expose().as_bytes();
        if *client.origin == Origin::Resource
            && readings.iter().any(|it| same(it.text.as_bytes(), own))
        {
            return Ok(GUARD_SECRET_HASH.to_owned());
        }
        let secret = match self.remembered(client, readings) {
            Some(secret) => secret,
            None => Box::pin(self.verify_slowly(client, readings, caller)).await?,
        };
        require!(
            secret.is_live(self.app.now()),
            InvalidClient,
            "The client secret expired at {}. Register again, or have an admin rotate it.",
            date(secret.expires_at)
        );
        if client.secrets.first() == Some(secret) {
            self.renew(client, secret).await?;
        }
        Ok(secret.hash.clone())
    }

    fn remembered<'a>(&self, client: &'a Client, readings: &[Reading]) -> Option<&'a StoredSecret> {
        let mut verified = self.verified_secrets.lock();
        let is_digest =
            |digest: &[u8; 32]| readings.iter().any(|reading| same(digest, &reading.digest));
        client
            .secrets
            .iter()
            .find(|secret| verified.get(&secret.hash).is_some_and(is_digest))
    }

    async fn verify_slowly<'a>(
        &self,
        client: &'a Client,
        readings: &[Reading<'_>],
        caller: IpAddr,
    ) -> Result<&'a StoredSecret> {
        let verify = async {
            let charge = self.count_failure(client, caller).await?;
            for (secret, reading) in client
                .secrets
                .iter()
                .flat_map(|secret| readings.iter().map(move |r| (secret, r)))
            {
                if self
                    .app
                    .client_secrets
                    .verify(&Secret::from(reading.text.to_owned()), Some(&secret.hash))
                    .await?
                {
                    self.verified_secrets
                        .lock()
                        .put(secret.hash.clone(), reading.digest);
                    self.limits.refund(charge).await;
                    break;
                }
            }
            Ok(())
        };
        // Simultaneous first uses of a secret share one bcrypt, and count as one attempt.
        let attempt: Vec<&[u8]> = std::iter::once(client.id.as_bytes())
            .chain(readings.iter().map(|r| r.text.as_bytes()))
            .collect();
        self.secret_checks
            .share(self.digest_key.tag(&attempt), verify)
            .await?;
        self.remembered(client, readings).ok_or_else(|| {
            Code::InvalidClient.because(
                "The client secret is wrong. Use the one from the registration, or register again.",
            )
        })
    }

    /// Counts a failure by address and client, so that one client's failures do not block others at
    /// a shared address.
    pub(super) async fn count_failure(&self, client: &Client, caller: IpAddr) -> Result<Charge> {
        let bucket = Rule::ClientFailures.keyed(&format!("{} {}", caller_key(caller), client.id));
        self.limits.take(caller, self.app.now(), &[bucket]).await
    }

    async fn renew(&self, client: &Client, secret: &StoredSecret) -> Result<()> {
        let ttl = self
            .app
            .secret_ttl(*client.origin)
            .filter(|_| self.app.settings.registration.renew_secret_on_use);
        let Some(ttl) = ttl else { return Ok(()) };
        let expires_at = self.app.now() + ttl;
        if secret.expires_at == Timestamp::EPOCH
            || expires_at - secret.expires_at <= ttl / RENEWAL_STEPS
        {
            return Ok(());
        }
        let id = client.id.clone();
        let hash = secret.hash.clone();
        (self.app.store)
            .write(async move |db| {
                let Some(mut client) = db.lock_client(&id).await? else {
                    return Ok(());
                };
                let Some(current) = client
                    .secrets
                    .first_mut()
                    .filter(|current| current.hash == hash)
                else {
                    return Ok(());
                };
                current.expires_at = expires_at;
                db.save_client(&client).await
            })
            .await
    }
}
