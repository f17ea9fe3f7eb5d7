//! Revocation: the change, its denylist entry, its Shared Signals events and its audit event, in
//! one transaction.

pub(crate) mod access_change;
mod entry_writer;
pub(crate) mod signals;

use serde_json::json;

use crate::access::downstream;
use crate::app::{AppState, CACHE_STALENESS};
use crate::crypto::secret::random_id;
use crate::protocol::claims::{API_KEY_CACHE_SECONDS, Claims, Kind};
use crate::protocol::client_metadata::name_of;
use crate::protocol::denylist::Entry;
use crate::protocol::error::Result;
use crate::protocol::id::ResourceId;
use crate::protocol::reason::Reason;
use crate::protocol::signals::Signal;
use crate::protocol::stamp::Stamp;
use crate::protocol::time::Seconds;
use crate::store::Db;
use crate::store::api_keys::ApiKey;
use crate::store::audit::Author;
use crate::store::clients::Client;
use crate::store::grants::Grant;
use crate::store::revocations::EVERYONE;
use crate::store::tenants::Tenant;
use crate::store::users::User;

/// How far behind ours a verifier's clock may run.
const CLOCK_LEEWAY: Seconds = Seconds(60);

/// What is revoked. The caller must have locked a user, client or tenant, which is saved with its
/// stamp incremented.
pub(crate) enum Subject<'a> {
    Token(&'a Claims),
    Grant(&'a Grant),
    ApiKey(&'a ApiKey),
    User(&'a mut User),
    Client(&'a mut Client),
    Tenant(&'a mut Tenant),
    SigningKey(&'a str),
}

/// The entries that one call wrote, each with its audiences, for the receipt.
#[derive(Clone, Default)]
pub(crate) struct Revoked(Vec<(i64, Vec<String>)>);

impl Revoked {
    pub(crate) fn add(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    /// The last entry's `seq`, if there was one.
    pub(crate) fn seq(&self) -> Option<i64> {
        self.0.last().map(|(seq, _)| *seq)
    }

    /// The resources that the entries concern. `None` is all.
    pub(crate) fn audiences(&self) -> Option<Vec<String>> {
        let all: std::collections::BTreeSet<&String> =
            self.0.iter().flat_map(|(_, audiences)| audiences).collect();
        all.into_iter()
            .map(|audience| (audience != EVERYONE).then(|| audience.clone()))
            .collect()
    }

    /// The `seq` that a subscriber of this resource must have applied. `None` if no entry concerns
    /// the resource.
    pub(crate) fn seq_for(&self, audience: &str) -> Option<i64> {
        let concerns = |audiences: &[String]| {
            audiences
                .iter()
                .any(|own| own == audience || own == EVERYONE)
        };
        self.0
            .iter()
            .rev()
            .find(|(_, audiences)| concerns(audiences))
            .map(|(seq, _)| *seq)
    }
}

/// The subject of a denylist entry, and the audiences that receive it.
#[derive(Default)]
struct EntryTarget {
    id: String,
    stamp: Option<Stamp>,
    /// The URIs of the resources that must be notified. `None` means all.
    audiences: Option<Vec<String>>,
    /// The `sub` of every credential that the entry revokes, if they share one.
    owner: Option<String>,
    tenant: Option<String>,
}

/// Returns the retention period: how long after a revocation, or after a key stops signing, an
/// earlier credential could still be accepted.
pub(crate) async fn entry_retention(db: &mut Db) -> Result<Seconds> {
    Ok(db.longest_access_ttl().await?.max(API_KEY_CACHE_SECONDS) + CACHE_STALENESS + CLOCK_LEEWAY)
}

impl AppState {
    pub(crate) async fn revoke(
        &self,
        db: &mut Db,
        by: &Author,
        subject: Subject<'_>,
        reason: Reason,
    ) -> Result<Revoked> {
        let (kind, target) = self.withdraw(db, subject).await?;
        let only = match target.audiences {
            Some(audiences) => Some(downstream::with_downstream(db, audiences).await?),
            None => None,
        };
        let expires_at = (kind != Kind::Key).then_some(self.now() + entry_retention(db).await?);
        let seq = db.next_seq().await?;
        let entry = Entry {
            seq,
            kind,
            id: target.id,
            stamp: target.stamp,
            reason: reason.name().to_owned(),
            expires_at,
        };

        let signals = Signal::for_entry(
            &entry,
            target.owner.as_deref(),
            reason,
            &self.issuer,
            by.now,
        );
        self.enqueue_signals(db, only.as_deref(), &signals).await?;
        let audiences = only.unwrap_or_else(|| vec![EVERYONE.to_owned()]);
        db.append_entry(&entry, &audiences).await?;
        let event = by
            .audit_event(&format!("{}.revoke", name_of(kind)), &entry.id)
            .in_tenant(target.tenant.as_deref());
        db.audit(event.with(json!({"reason": entry.reason, "seq": seq})))
            .await?;
        Ok(Revoked(vec![(seq, audiences)]))
    }

    /// Updates the subject's row so that no more credentials are issued for it.
    async fn withdraw(&self, db: &mut Db, subject: Subject<'_>) -> Result<(Kind, EntryTarget)> {
        let single = |id: &str, audience: String, owner: &str, tenant: &str| EntryTarget {
            id: id.to_owned(),
            stamp: None,
            audiences: Some(vec![audience]),
            owner: Some(owner.to_owned()),
            tenant: Some(tenant.to_owned()),
        };
        Ok(match subject {
            Subject::Token(claims) => {
                let jti = claims.jti.as_deref().unwrap_or_default();
                (
                    Kind::Token,
                    single(jti, claims.aud.clone(), &claims.sub, &claims.tenant),
                )
            }
            Subject::Grant(grant) => {
                db.mark_grant_revoked(&grant.id).await?;
                let audience = self.audience(db, grant.resource_id.as_ref()).await?;
                (
                    Kind::Grant,
                    single(&grant.id, audience, &grant.user_id, &grant.tenant_id),
                )
            }
            Subject::ApiKey(key) => {
                db.mark_api_key_revoked(&key.id).await?;
                let service = db
                    .service(&key.service_id.clone().unwrap_or_default())
                    .await?;
                let owner = key
                    .user_id
                    .clone()
                    .map(String::from)
                    .or(service.map(|service| service.client_id.into()))
                    .unwrap_or_default();
                let audience = self.audience(db, Some(&key.resource_id)).await?;
                (
                    Kind::ApiKey,
                    single(&key.id, audience, &owner, &key.tenant_id),
                )
            }
            Subject::User(user) => {
                user.stamp.raise();
                db.save_user(user).await?;
                let id = user.id.clone();
                let stamp = Some(user.token_stamp());
                let audiences = Some(self.audiences(db, &user.id).await?);
                let tenant = user.only_tenant().map(str::to_owned);
                (
                    Kind::User,
                    EntryTarget {
                        owner: Some(id.clone().into()),
                        id: id.into(),
                        stamp,
                        audiences,
                        tenant,
                    },
                )
            }
            Subject::Client(client) => {
                client.stamp.raise();
                // The stored copy of its metadata document may hold the very key that was stolen.
                client.fetched_at = None;
                db.save_client(client).await?;
                let id = client.id.clone();
                let stamp = Some(client.token_stamp());
                let audiences = Some(self.audiences(db, &client.id).await?);
                (
                    Kind::Client,
                    EntryTarget {
                        id: id.into(),
                        stamp,
                        audiences,
                        owner: None,
                        tenant: client.tenant_id.clone().map(String::from),
                    },
                )
            }
            Subject::Tenant(tenant) => {
                tenant.stamp.raise();
                db.save_tenant(tenant).await?;
                let id = tenant.id.clone();
                let stamp = Some(tenant.token_stamp());
                (
                    Kind::Tenant,
                    EntryTarget {
                        tenant: Some(id.clone().into()),
                        id: id.into(),
                        stamp,
                        ..EntryTarget::default()
                    },
                )
            }
            Subject::SigningKey(kid) => {
                db.delete_signing_key(kid).await?;
                (
                    Kind::Key,
                    EntryTarget {
                        id: kid.to_owned(),
                        ..EntryTarget::default()
                    },
                )
            }
        })
    }

    /// Returns the subject's audiences. A subject that has used no resource still gets an entry,
    /// for the server's own userinfo endpoint.
    async fn audiences(&self, db: &mut Db, subject: &str) -> Result<Vec<String>> {
        let audiences = db.audiences(subject).await?;
        Ok(if audiences.is_empty() {
            vec![self.issuer.userinfo_audience()]
        } else {
            audiences
        })
    }

    async fn audience(&self, db: &mut Db, resource_id: Option<&ResourceId>) -> Result<String> {
        let resource = db
            .resource(&resource_id.cloned().unwrap_or_default())
            .await?;
        Ok(resource.map_or_else(
            || self.issuer.userinfo_audience(),
            |resource| resource.spec.0.uri,
        ))
    }

    async fn enqueue_signals(
        &self,
        db: &mut Db,
        audiences: Option<&[String]>,
        signals: &[Signal],
    ) -> Result<()> {
        for stream in db.signal_streams(audiences).await? {
            for signal in signals.iter().filter(|it| stream.wants(it.event_type)) {
                self.enqueue_signal(db, &stream, signal).await?;
            }
        }
        Ok(())
    }

    pub(crate) async fn enqueue_signal(
        &self,
        db: &mut Db,
        stream: &crate::store::signals::SignalStream,
        signal: &Signal,
    ) -> Result<()> {
        let jti = random_id();
        let now = self.now();
        db.enqueue_signal(
            &stream.id,
            &jti,
            &signal.claims(&self.issuer, &stream.audience, &jti, now),
            now,
        )
        .await
    }
}
