//! Token introspection (RFC 7662). A resource learns only of credentials addressed to it, a client
//! only of its own.

use std::sync::Arc;

use super::issuing::Issuing;
use super::request::{ClientForm, Request};
use crate::crypto::refresh_token::UnverifiedRefreshToken;
use crate::crypto::secret::sha256;
use crate::protocol::claims::{API_KEY_CACHE_SECONDS, API_KEY_PREFIX, Claims, Introspection};
use crate::protocol::error::{Result, require};
use crate::store::Db;

impl Issuing {
    pub(super) async fn introspect(&self, Introspect(form): Introspect) -> Result<Introspection> {
        let request = self.authenticate(form).await?;
        require!(
            request.client.metadata.is_confidential(),
            InvalidClient,
            "Introspection needs a client that authenticates. Use the resource's credentials."
        );
        let token = request.params.required("token")?.to_owned();
        let (token_type, claims) = if token.starts_with(API_KEY_PREFIX) {
            ("api_key", self.api_key(request, &token).await?)
        } else if let Some(token) = UnverifiedRefreshToken::parse(&token) {
            ("refresh_token", self.refresh_token(request, token).await?)
        } else {
            let claims = self.access_token(&request, &token).await?;
            // RFC 9449 §6.2
            (
                if claims.as_ref().is_some_and(|claims| claims.cnf.is_some()) {
                    "DPoP"
                } else {
                    "Bearer"
                },
                claims,
            )
        };
        Ok(Introspection {
            active: claims.is_some(),
            token_type: claims.as_ref().map(|_| token_type.to_owned()),
            claims,
        })
    }

    async fn access_token(&self, request: &Request, token: &str) -> Result<Option<Claims>> {
        let Some(claims) = unless_refused(self.app.live_access_token(token).await)? else {
            return Ok(None);
        };
        let is_ours = claims.aud == self.app.issuer.as_str()
            || claims.aud == self.app.issuer.userinfo_audience();
        let audience = request.catalog.find_resource(&claims.aud, |_| false).ok();
        let asked_by_audience = audience.is_some_and(|resource| {
            resource.client_id == request.client.id
                && (claims.stamp.is_some() || !resource.spec.delegated_only)
                && (claims.cnf.is_some() || !resource.spec.require_dpop)
                && resource.spec.serves_tenant(&claims.tenant)
        });
        let asked_by_holder = claims.client_id.as_deref() == Some(&request.client.id)
            && (is_ours || audience.is_some());
        Ok(Some(claims).filter(|_| asked_by_audience || asked_by_holder))
    }

    async fn api_key(&self, request: Request, key: &str) -> Result<Option<Claims>> {
        let app = Arc::clone(&self.app);
        let digest = sha256(key);
        let now = request.now;
        let read = async move |db: &mut Db| {
            let resource_id = request
                .catalog
                .resource_of_client(&request.client.id)
                .filter(|resource| !resource.spec.require_dpop)
                .map(|resource| &resource.id);
            let key = db
                .api_key_by_secret(&digest)
                .await?
                .filter(|key| Some(&key.resource_id) == resource_id);
            let Some(key) = key else { return Ok(None) };
            Ok(app
                .api_key_claims(db, &request.catalog, &key)
                .await?
                .map(|claims| (key, claims)))
        };
        let Some((key, claims)) = self.app.store.read(read).await? else {
            return Ok(None);
        };
        if key
            .last_used_at
            .is_none_or(|last| now >= last + API_KEY_CACHE_SECONDS)
        {
            self.app
                .store
                .write(async move |db| db.note_api_key_use(&key.id, now).await)
                .await?;
        }
        Ok(Some(claims))
    }

    async fn refresh_token(
        &self,
        request: Request,
        token: UnverifiedRefreshToken,
    ) -> Result<Option<Claims>> {
        let app = Arc::clone(&self.app);
        let read = async move |db: &mut Db| {
            let grant = db.grant(&token.grant_id).await?.filter(|grant| {
                grant.client_id == request.client.id
                    && token.verify(&app.refresh_key, &grant.salt) == Some(grant.generation)
            });
            let Some(grant) = grant else { return Ok(None) };
            let valid = unless_refused(
                app.validate_grant(db, &request.catalog, &grant, &request.client)
                    .await,
            )?;
            Ok(valid.map(|valid| Claims {
                iss: app.issuer.to_string(),
                sub: grant.user_id.into(),
                aud: app.issuer.to_string(),
                scope: valid.scope,
                iat: grant.last_used_at,
                exp: grant.expires_at,
                tenant: grant.tenant_id.into(),
                tenant_stamp: grant.tenant_stamp,
                client_id: Some(grant.client_id.into()),
                sid: Some(grant.id.into()),
                ..Claims::default()
            }))
        };
        self.app.store.read(read).await
    }
}

/// Maps a refusal to `None` ("not active"). An outage stays an error, so that it is not mistaken
/// for an inactive token.
fn unless_refused<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_transient() => Err(error),
        result => Ok(result.ok()),
    }
}

pub(crate) struct Introspect(pub(crate) ClientForm);
