//! A client reads, updates or deletes its own registration (RFC 7592 §2).

use std::net::IpAddr;

use bytes::Bytes;
use serde_json::Value;

use super::state::Registry;
use crate::actors::rate_limiter::Rule;
use crate::api::clients::ClientInformation;
use crate::app::AppState;
use crate::crypto::secret::{Secret, same};
use crate::protocol::client_metadata::ClientMetadata;
use crate::protocol::client_update::updated_by_client;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::grant_type::GrantType;
use crate::protocol::json;
use crate::protocol::reason::Reason;
use crate::revocation::{Revoked, Subject};
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::clients::{Client, Origin};

pub(crate) struct Manage {
    pub(crate) unverified_id: String,
    pub(crate) token: Secret,
    pub(crate) action: Management,
    pub(crate) caller: IpAddr,
}

pub(crate) enum Management {
    Read,
    Update(Bytes),
    Delete,
}

impl Registry {
    pub(super) async fn manage(
        &self,
        Manage {
            unverified_id,
            token,
            action,
            caller,
        }: Manage,
    ) -> Result<Option<ClientInformation>> {
        let row = self
            .read_row(&unverified_id)
            .await
            .map_err(|error| error.refusing_as(Code::InvalidToken))?;
        let client = owned_by(&token, row.map(|row| Client::clone(&row)))?;
        let by = Author::new("client", &client.id, caller, self.app.now());
        let information = match action {
            Management::Read => ClientInformation::new(&client, None),
            Management::Update(body) => {
                self.update(&client, &body, token.clone(), by, caller)
                    .await?
            }
            Management::Delete => {
                return self
                    .delete(client.id.into(), token, by)
                    .await
                    .map(|()| None);
            }
        };
        Ok(Some(information.managed_with(token, &self.app.issuer)))
    }

    async fn update(
        &self,
        client: &Client,
        body: &[u8],
        token: Secret,
        by: Author,
        caller: IpAddr,
    ) -> Result<ClientInformation> {
        // Rate-limited, because an update writes rows and anyone can obtain a registration token.
        self.limits
            .take(caller, by.now, &[Rule::ClientChanges.keyed(&client.id)])
            .await?;
        let body = json::without_blanks(json::parse_object(body)?);
        require!(
            body.get("client_id").is_some_and(|id| *id == *client.id),
            InvalidRequest,
            "The body must have this client's `client_id`, and all of its metadata."
        );
        // RFC 7592 §2.2: a client cannot choose its secret.
        if let Some(secret) = body.get("client_secret") {
            let secret = Secret::from(Value::as_str(secret).unwrap_or_default().to_owned());
            let current = client.secrets.first().map(|secret| secret.hash.as_str());
            let is_current = self.app.client_secrets.verify(&secret, current).await?;
            require!(
                is_current,
                InvalidRequest,
                "`client_secret` is not the current secret. Leave it out."
            );
        }
        let id = client.id.clone();
        (self.app)
            .write(async move |app, db| {
                let mut client = owned_by(&token, db.lock_client(&id).await?)?;
                let policy = app.client_policy(
                    *client.origin,
                    client.metadata.has_grant(GrantType::ClientCredentials),
                );
                let metadata =
                    updated_by_client(&client.metadata, body, &client.locked_fields(), &policy)?;
                let before = client.audited();
                keep_original_name(&mut client, &metadata);
                let (secret, _) = replace_metadata(&app, db, &by, &mut client, metadata).await?;
                client.check_not_among(&db.blocked_applications().await?)?;
                let event = by
                    .audit_event("client.update", &id)
                    .in_tenant(client.tenant_id.as_deref());
                db.audit(event.changing(&before, &client.audited())).await?;
                Ok(ClientInformation::new(&client, secret))
            })
            .await
    }

    async fn delete(&self, id: String, token: Secret, by: Author) -> Result<()> {
        (self.app)
            .write(async move |app, db| {
                let mut client = owned_by(&token, db.lock_client(&id.as_str().into()).await?)?;
                // An unclaimed client has no tokens, and unauthenticated callers must not be able
                // to write to every revocation feed.
                if client.unclaimed_from.is_none() {
                    app.revoke(db, &by, Subject::Client(&mut client), Reason::Deleted)
                        .await?;
                }
                db.delete_client(&client.id).await?;
                let event = by
                    .audit_event("client.delete", &id)
                    .in_tenant(client.tenant_id.as_deref());
                db.audit(event.deleting(&client.audited())).await
            })
            .await
    }
}

/// Remembers the name that an admin gave the client. Otherwise someone with a stolen registration
/// token could rename it, so that the admin's commands miss it or hit another client.
fn keep_original_name(client: &mut Client, metadata: &ClientMetadata) {
    if *client.origin == Origin::Admin || client.admin_decisions.fields.contains("client_name") {
        let current = client.name().unwrap_or_default().to_owned();
        let original = client
            .admin_decisions
            .original_name
            .take()
            .unwrap_or(current);
        let is_renamed = original != metadata.details.client_name.as_deref().unwrap_or_default();
        client.admin_decisions.original_name = is_renamed.then_some(original);
    }
}

/// Saves a locked client with new metadata. Returns a new secret if it needs one, and what was
/// revoked.
pub(crate) async fn replace_metadata(
    app: &AppState,
    db: &mut Db,
    by: &Author,
    client: &mut Client,
    metadata: ClientMetadata,
) -> Result<(Option<Secret>, Revoked)> {
    let voids_consent = metadata.outgrows_consent_to(&client.metadata);
    client.set_metadata(metadata);
    let secret = app.fit_secret(client).await?;
    if voids_consent && client.unclaimed_from.is_none() {
        return Ok((
            secret,
            app.revoke(db, by, Subject::Client(client), Reason::Changed)
                .await?,
        ));
    }
    // An unclaimed client has no tokens to revoke, but a sign-in in progress must not continue.
    if voids_consent {
        client.stamp.raise();
    }
    db.save_client(client).await?;
    Ok((secret, Revoked::default()))
}

/// Returns the client if `token` is its registration token. An unknown client and a wrong token get
/// the same error (RFC 7592 §2).
fn owned_by(token: &Secret, client: Option<Client>) -> Result<Client> {
    let matches = |client: &Client| {
        client
            .registration_token_digest
            .as_ref()
            .is_some_and(|digest| same(digest, &token.digest()))
    };
    let client = client.filter(matches).ok_or_else(|| {
        Code::InvalidToken.because(
            "Send this client's `registration_access_token` as a Bearer token. If the client is \
             gone, register again.",
        )
    })?;
    require!(
        !client.disabled,
        InvalidToken,
        "An admin has disabled this client."
    );
    Ok(client)
}
