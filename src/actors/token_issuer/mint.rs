//! Steps shared by all grant types: the final checks, and signing, which happens after the commit.

use serde::Serialize;
use utoipa::ToSchema;

use super::request::Request;
use crate::access::grants::ValidGrant;
use crate::access::policy::Entitlement;
use crate::app::AppState;
use crate::crypto::secret::{Secret, random_id};
use crate::crypto::{jwt, refresh_token};
use crate::protocol::claims::{ACCESS_TOKEN_TYPE, Claims, Confirmation};
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::grant_type::GrantType;
use crate::protocol::identity_scopes::{GROUPS, OFFLINE_ACCESS, OPENID};
use crate::protocol::reason::Reason;
use crate::protocol::resource::SigningAlg;
use crate::protocol::scope::Scopes;
use crate::protocol::time::{Seconds, Timestamp};
use crate::revocation::Subject;
use crate::store::Db;
use crate::store::clients::Client;
use crate::store::grants::Grant;
use crate::store::resources::Resource;
use crate::store::tenants::Tenant;
use crate::store::users::User;

/// RFC 6749 §5.1
#[derive(Serialize, ToSchema)]
pub(crate) struct Tokens {
    pub(super) access_token: Secret,
    token_type: &'static str,
    #[schema(value_type = i64)]
    expires_in: Seconds,
    scope: Scopes,
    #[serde(skip_serializing_if = "Option::is_none")]
    refresh_token: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    id_token: Option<Secret>,
    /// Present after a token exchange.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) issued_token_type: Option<&'static str>,
    /// Present after an identity assertion grant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) resource: Option<String>,
}

/// What the scopes let a client know about a user (OpenID Connect Core §5.4).
#[derive(Serialize, ToSchema)]
pub(crate) struct Identity {
    sub: String,
    tenant: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    preferred_username: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    email: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    email_verified: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    groups: Option<Vec<String>>,
}

impl Identity {
    /// `groups` are the user's, if the grant lets the client know them.
    pub(crate) fn new(
        user: &User,
        tenant: &str,
        scope: &Scopes,
        groups: Option<Vec<String>>,
    ) -> Self {
        let profile = scope.contains("profile");
        let email = user.email.clone().filter(|_| scope.contains("email"));
        Self {
            sub: user.id.clone().into(),
            tenant: tenant.to_owned(),
            preferred_username: profile.then(|| user.username.clone()),
            name: user.name.clone().filter(|_| profile),
            email_verified: email.as_ref().map(|_| user.email_verified),
            email,
            groups: groups.filter(|_| scope.contains(GROUPS)),
        }
    }
}

/// OpenID Connect Core §2
#[derive(Serialize)]
struct IdToken<'a> {
    iss: &'a str,
    aud: &'a str,
    iat: Timestamp,
    exp: Timestamp,
    auth_time: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    nonce: Option<String>,
    #[serde(flatten)]
    identity: Identity,
}

/// The outcome of a transaction that commits.
pub(super) enum Outcome {
    Granted(Box<Granted>),
    /// The request fails, but its changes, such as a revocation, are committed.
    Refused(Error),
}

pub(super) struct Granted {
    request: Request,
    grant: Grant,
    valid: ValidGrant,
    nonce: Option<String>,
}

impl Outcome {
    pub(super) fn granted(
        request: Request,
        grant: Grant,
        valid: ValidGrant,
        nonce: Option<String>,
    ) -> Self {
        Self::Granted(Box::new(Granted {
            request,
            grant,
            valid,
            nonce,
        }))
    }

    pub(super) fn into_tokens(self, app: &AppState) -> Result<Tokens> {
        let Granted {
            request,
            grant,
            valid,
            nonce,
        } = match self {
            Self::Granted(granted) => *granted,
            Self::Refused(error) => return Err(error),
        };
        let ValidGrant {
            user,
            scope,
            entitlement,
            groups,
        } = valid;
        let audience = match resource_of(&request, &grant).zip(entitlement.as_ref()) {
            Some((resource, entitlement)) => Audience::Resource(resource, entitlement),
            None => Audience::Own(app.issuer.userinfo_audience()),
        };
        let claims = Claims {
            scope,
            client_stamp: Some(grant.client_stamp.after(request.client.claims_changes)),
            ..claims_of_grant(&request, &grant, &user)
        };
        let mut tokens = access_token(app, &request, audience, claims)?;
        if is_refreshable(app, &request, &grant) {
            tokens.refresh_token = Some(refresh_token::mint(
                &app.refresh_key,
                &grant.id,
                grant.generation,
                &grant.salt,
            ));
        }
        if tokens.scope.contains(OPENID) {
            let id_token = IdToken {
                iss: app.issuer.as_str(),
                aud: &request.client.id,
                iat: request.now,
                exp: request.now + tokens.expires_in,
                auth_time: grant.auth_time,
                nonce,
                identity: Identity::new(&user, &grant.tenant_id, &tokens.scope, groups),
            };
            tokens.id_token = Some(
                request
                    .catalog
                    .keys
                    .signer(SigningAlg::RS256)?
                    .sign("JWT", &id_token)?
                    .into(),
            );
        }
        Ok(tokens)
    }
}

/// The claims that identify the subject of a token without a user.
pub(super) fn claims_of_client(client: &Client, tenant: &Tenant) -> Claims {
    Claims {
        sub: client.id.clone().into(),
        tenant: tenant.id.clone().into(),
        tenant_stamp: tenant.token_stamp(),
        client_stamp: Some(client.token_stamp()),
        ..Claims::default()
    }
}

/// Returns the claims that say for whom a valid grant's token is.
pub(super) fn claims_of_grant(request: &Request, grant: &Grant, user: &User) -> Claims {
    let tenant = request.catalog.tenants.get(&grant.tenant_id);
    let changes = tenant.map_or(0, |tenant| tenant.claims_changes);
    Claims {
        sub: user.id.clone().into(),
        tenant: grant.tenant_id.clone().into(),
        tenant_stamp: grant.tenant_stamp.after(changes),
        sid: Some(grant.id.clone().into()),
        stamp: Some(user.token_stamp()),
        ..Claims::default()
    }
}

/// What a token is for. One for a resource cannot be issued without a decision on access.
pub(super) enum Audience<'a> {
    Resource(&'a Resource, &'a Entitlement),
    /// One of Hallpass's own endpoints.
    Own(String),
}

/// Completes `claims` and signs them (RFC 9068 §2).
pub(super) fn access_token(
    app: &AppState,
    request: &Request,
    audience: Audience<'_>,
    claims: Claims,
) -> Result<Tokens> {
    access_token_until(app, request, audience, claims, Timestamp::MAX)
}

pub(super) fn access_token_until(
    app: &AppState,
    request: &Request,
    audience: Audience<'_>,
    mut claims: Claims,
    latest: Timestamp,
) -> Result<Tokens> {
    let resource = match audience {
        Audience::Resource(resource, entitlement) => {
            entitlement
                .apply(&resource.spec, &mut claims)
                .map_err(|error| error.refusing_as(Code::InvalidScope))?;
            claims.aud.clone_from(&resource.spec.uri);
            Some(resource)
        }
        Audience::Own(uri) => {
            claims.aud = uri;
            None
        }
    };
    check_binding(request, resource)?;
    let expires_in = access_ttl(app, resource).min(latest - request.now);
    claims.cnf = request.dpop_key.clone().map(|jkt| Confirmation { jkt });
    claims.iss = app.issuer.to_string();
    claims.client_id = Some(request.client.id.clone().into());
    claims.jti = Some(random_id());
    claims.iat = request.now;
    claims.exp = request.now + expires_in;
    let key = request.catalog.keys.signer(
        resource
            .map(|resource| resource.spec.signing_alg)
            .unwrap_or_default(),
    )?;
    let access_token = key.sign(ACCESS_TOKEN_TYPE, &claims)?;
    require!(
        claims.groups.is_none() || access_token.len() <= jwt::MAX_BYTES,
        InvalidScope,
        "With its groups and scopes, the token would be too large. Ask for fewer scopes."
    );
    app.statistics.count_token(&claims.tenant);
    app.metrics.tokens.inc();
    Ok(Tokens {
        access_token: access_token.into(),
        token_type: if claims.cnf.is_some() {
            "DPoP"
        } else {
            "Bearer"
        },
        expires_in,
        scope: claims.scope,
        refresh_token: None,
        id_token: None,
        issued_token_type: None,
        resource: None,
    })
}

fn check_binding(request: &Request, resource: Option<&Resource>) -> Result<()> {
    require!(
        request.dpop_key.is_some() || resource.is_none_or(|resource| !resource.spec.require_dpop),
        InvalidDpopProof,
        "The resource takes only tokens that are bound to a key. Send a `DPoP` header (RFC 9449)."
    );
    Ok(())
}

pub(super) fn check_key(request: &Request, bound_to: Option<&String>, what: &str) -> Result<()> {
    require!(
        bound_to.is_none() || bound_to == request.dpop_key.as_ref(),
        InvalidGrant,
        "The {what} is bound to a key. Send a DPoP proof by that key."
    );
    Ok(())
}

/// Rotates a locked grant's refresh token. A public client's new token is bound to its DPoP key
/// (RFC 9449 §5).
pub(super) async fn advance(
    app: &AppState,
    db: &mut Db,
    request: &Request,
    grant: &mut Grant,
) -> Result<()> {
    if !request.client.metadata.is_confidential() && grant.terms.dpop_key.is_none() {
        grant.terms.dpop_key = request
            .dpop_key
            .clone()
            .map(|key| (key, grant.generation + 1));
    }
    db.advance_grant(grant, request.now, grant_expiry(app, request, grant))
        .await
}

/// Revokes the grant after a code or refresh token is replayed. A second use means that someone has
/// a copy, and the server cannot tell which party is legitimate.
pub(super) async fn replayed(
    app: &AppState,
    db: &mut Db,
    request: &Request,
    grant: &Grant,
    reason: Reason,
) -> Result<Outcome> {
    if !grant.revoked {
        app.revoke(db, &request.author(), Subject::Grant(grant), reason)
            .await?;
    }
    let description = format!(
        "{} The authorization is revoked; send the user to sign in again.",
        reason.sentence()
    );
    Ok(Outcome::Refused(Code::InvalidGrant.because(description)))
}

/// RFC 8707 §2.2: a token request may name only the resource that was authorized.
pub(super) fn check_resource<'a>(
    request: &'a Request,
    grant: &Grant,
    named: &[String],
) -> Result<Option<&'a Resource>> {
    let is_granted = |resource: &Resource| grant.resource_id.as_ref() == Some(&resource.id);
    let granted = resource_of(request, grant);
    // Also checked here, so that a request without a DPoP proof does not consume its code or token.
    check_binding(request, granted)?;
    if request
        .catalog
        .requested_resource(named, is_granted)?
        .is_none_or(is_granted)
    {
        return Ok(granted);
    }
    Err(Code::InvalidTarget
        .because(
            "`resource` is not the one that the user authorized. Leave it out, or start a new \
             authorization for it.",
        )
        .expecting(
            "resource",
            granted.map_or("none", |resource| &resource.spec.uri),
        ))
}

pub(super) fn grant_expiry(app: &AppState, request: &Request, grant: &Grant) -> Timestamp {
    request.now
        + match is_refreshable(app, request, grant) {
            true => app.settings.tokens.refresh_ttl.0,
            false => access_ttl(app, resource_of(request, grant)),
        }
}

fn is_refreshable(app: &AppState, request: &Request, grant: &Grant) -> bool {
    request.client.metadata.has_grant(GrantType::RefreshToken)
        && !grant.terms.asserted
        && (!app.settings.tokens.refresh_requires_offline_access
            || grant.scope.contains(OFFLINE_ACCESS))
}

fn resource_of<'a>(request: &'a Request, grant: &Grant) -> Option<&'a Resource> {
    request.catalog.resource(grant.resource_id.as_deref()?)
}

fn access_ttl(app: &AppState, resource: Option<&Resource>) -> Seconds {
    resource
        .and_then(|resource| resource.spec.access_ttl)
        .unwrap_or(app.settings.tokens.access_ttl.0)
}
