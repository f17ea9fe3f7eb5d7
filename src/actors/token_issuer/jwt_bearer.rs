//! Enterprise-managed authorization: a tenant's identity provider decides, and its assertion
//! replaces user consent (draft-ietf-oauth-identity-assertion-authz-grant).

use std::sync::Arc;

use serde_json::{Value, json};

use super::approve::{self, Approve, GrantOrigin};
use super::grant_params::JwtBearerRequest;
use super::mint::{self, Outcome, Tokens};
use super::request::Request;
use crate::app::AppState;
use crate::crypto::secret::{sha256, uuid};
use crate::directory::federation::{self, FederatedIdentity};
use crate::protocol::assertion::unverified_part;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::ResourceId;
use crate::protocol::identity_assertion::IdentityAssertion;
use crate::protocol::scope::Scopes;
use crate::protocol::sign_in_rules::SsoProvider;
use crate::protocol::sso::Profile;
use crate::protocol::time::{Seconds, Timestamp};
use crate::protocol::{identity_scopes, scope_policy};
use crate::store::Db;
use crate::store::clients::Origin;
use crate::store::grants::Grant;
use crate::store::resources::Resource;
use crate::store::tenants::Tenant;

/// An assertion that has passed every check.
struct Asserted {
    digest: [u8; 32],
    ends: Timestamp,
    tenant: Tenant,
    person: FederatedIdentity,
    resource_id: ResourceId,
    /// All scopes that the assertion allows. A request may ask for a subset.
    scope: Scopes,
}

pub(super) async fn redeem(
    app: &Arc<AppState>,
    request: Request,
    params: JwtBearerRequest,
) -> Result<Tokens> {
    let asserted = check(app, &request, &params).await?;
    let resource = request
        .catalog
        .resource(&asserted.resource_id)
        .map(|resource| resource.spec.uri.clone());
    let outcome = app
        .write(async move |app, db| present(&app, db, request, &params, asserted).await)
        .await?;
    let mut tokens = outcome.into_tokens(app)?;
    tokens.resource = resource;
    Ok(tokens)
}

async fn check(app: &AppState, request: &Request, params: &JwtBearerRequest) -> Result<Asserted> {
    let jwt = params.assertion.expose();
    let said: Value = unverified_part(jwt, 1).unwrap_or_default();
    let (tenant, provider) = trusting_tenant(request, &said)?;
    let verified = app
        .outbound
        .issuer(&provider.issuer, provider.chosen_by, request.now)
        .verify::<IdentityAssertion>(jwt)
        .await?;
    let (typ, assertion) = verified.map_err(|fault| {
        Code::InvalidGrant.because(format!("The assertion is refused: {}.", fault.why()))
    })?;
    let ends = assertion.check(typ.as_deref(), &app.issuer, &request.client.id, request.now)?;
    require!(
        assertion
            .cnf
            .as_ref()
            .is_none_or(|bound| request.dpop_key.as_ref() == Some(&bound.jkt)),
        InvalidGrant,
        "The assertion is bound to a key. Send a DPoP proof by that key."
    );
    let resource = asserted_resource(request, &params.resource, &assertion)?;
    let may_hold = |scope: &str| {
        resource
            .spec
            .offers(scope, request.client.origin.is_trusted())
    };
    let scope = assertion
        .scope
        .unwrap_or_else(|| resource.spec.default_scopes.iter().collect())
        .keep(may_hold);
    require!(
        !scope.is_empty(),
        InvalidScope,
        "The assertion allows none of the scopes that this client may hold at the resource."
    );
    let subject = provider.subject_in(&said).ok_or_else(|| {
        Code::InvalidGrant.because(format!(
            "The assertion needs the claim `{}`.",
            provider.subject_claim()
        ))
    })?;
    Ok(Asserted {
        digest: sha256(&json!(["identity assertion", provider.issuer, assertion.jti]).to_string()),
        ends,
        tenant: tenant.clone(),
        person: FederatedIdentity {
            issuer: provider.namespace(),
            subject: subject.to_owned(),
            sub: assertion.sub,
            auth_time: assertion.auth_time.map_or(request.now, |at| {
                Timestamp::from_claim(at).clamp(Timestamp::EPOCH, request.now)
            }),
            session_id: None,
            stated_at: Timestamp::from_claim(assertion.iat).min(request.now),
            profile: Profile::read(&said),
            // An assertion need not repeat the claim. Without it, the groups stay as they are.
            groups: match &tenant.rules.sso_groups {
                Some(mapping) => mapping
                    .values_in(&said)
                    .map_err(|error| error.refusing_as(Code::InvalidGrant))?,
                None => None,
            },
        },
        resource_id: resource.id.clone(),
        scope,
    })
}

/// Finds the tenant that trusts the assertion's issuer. Nothing is fetched from an issuer that no
/// admin has configured.
fn trusting_tenant<'a>(
    request: &'a Request,
    said: &Value,
) -> Result<(&'a Tenant, &'a SsoProvider)> {
    let mut trusting = request.catalog.tenants.values().filter_map(|tenant| {
        let provider = tenant
            .rules
            .sso
            .as_ref()
            .filter(|_| tenant.rules.enterprise_grants && !tenant.disabled)?;
        let fits = *said.get("iss")? == provider.issuer
            && provider.missing_claim(said).is_none()
            && said
                .get("aud_tenant")
                .is_none_or(|named| *named == *tenant.id)
            && request
                .client
                .tenant_id
                .as_ref()
                .is_none_or(|own| *own == tenant.id);
        fits.then_some((tenant, provider))
    });
    match (trusting.next(), trusting.next()) {
        (Some(only), None) => Ok(only),
        (Some(_), Some(_)) => Err(Code::InvalidGrant.because(
            "Several tenants trust this issuer. Have it name one in `aud_tenant`, or use a client \
             of one tenant.",
        )),
        (None, _) => Err(Code::InvalidGrant.because(
            "No tenant of this client trusts the assertion. Its `iss` must be the single-sign-on \
             provider of a tenant with `enterprise_grants`, and it needs the claims that the \
             tenant requires.",
        )),
    }
}

/// The resource that the assertion is for. The request can only choose among those that the
/// provider named.
fn asserted_resource<'a>(
    request: &'a Request,
    named: &[String],
    assertion: &IdentityAssertion,
) -> Result<&'a Resource> {
    let uris = assertion.resource.iter().flat_map(|uris| uris.as_slice());
    let allowed: Vec<&Resource> = uris
        .filter_map(|uri| request.catalog.find_resource(uri, |_| false).ok())
        .collect();
    require!(
        !allowed.is_empty(),
        InvalidGrant,
        "The assertion's `resource` must name a resource of this server."
    );
    let is_allowed = |resource: &Resource| allowed.iter().any(|allowed| allowed.id == resource.id);
    match (
        request.catalog.requested_resource(named, is_allowed)?,
        allowed.as_slice(),
    ) {
        (Some(asked), _) if is_allowed(asked) => Ok(asked),
        (None, [only]) => Ok(only),
        _ => Err(Code::InvalidTarget
            .because("Send as `resource` one of those that the assertion names.")),
    }
}

async fn present(
    app: &AppState,
    db: &mut Db,
    request: Request,
    params: &JwtBearerRequest,
    asserted: Asserted,
) -> Result<Outcome> {
    // The record of the assertion's use outlives the grant, which is deleted with its user.
    let grant = match db
        .use_assertion(&asserted.digest, asserted.ends + Seconds(60))
        .await?
    {
        true => match first_grant(app, db, &request, &asserted).await {
            // What the provider said about the person's groups stands, although it gives no access.
            Err(error) if error.code == Code::AccessDenied && asserted.person.groups.is_some() => {
                return Ok(Outcome::Refused(error.refusing_as(Code::InvalidGrant)));
            }
            grant => grant.map_err(|error| error.refusing_as(Code::InvalidGrant))?,
        },
        false => db.lock_grant_by_code(&asserted.digest).await?,
    };
    let Some(grant) = grant.filter(|grant| {
        grant.client_id == request.client.id && grant.tenant_id == asserted.tenant.id
    }) else {
        return Ok(Outcome::Refused(Code::InvalidGrant.because(
            "The user is disabled, or the access that this assertion gave was revoked.",
        )));
    };
    match give(app, db, request, params, grant, asserted.ends).await {
        Err(error) if error.code.status() < 500 && asserted.person.groups.is_some() => {
            Ok(Outcome::Refused(error))
        }
        outcome => outcome,
    }
}

async fn give(
    app: &AppState,
    db: &mut Db,
    request: Request,
    params: &JwtBearerRequest,
    mut grant: Grant,
    assertion_ends: Timestamp,
) -> Result<Outcome> {
    let mut valid = app
        .validate_grant(db, &request.catalog, &grant, &request.client)
        .await?;
    mint::check_resource(&request, &grant, &params.resource)?;

    valid.scope = scope_policy::narrow(&params.scope, &valid.scope, &valid.scope, |scope| {
        !identity_scopes::is_identity(scope)
    })?;
    let expires_at = mint::grant_expiry(app, &request, &grant).max(assertion_ends);
    db.advance_grant(&mut grant, request.now, expires_at)
        .await?;
    Ok(Outcome::granted(request, grant, valid, None))
}

/// Creates the grant at the assertion's first use. Returns `None` if the user is disabled.
async fn first_grant(
    app: &AppState,
    db: &mut Db,
    request: &Request,
    asserted: &Asserted,
) -> Result<Option<Grant>> {
    let client = &request.client;
    let tenant = &asserted.tenant;
    let person = &asserted.person;
    let Some(user) =
        federation::admit(app, db, tenant, person, Some(&client.id), request.caller).await?
    else {
        return Ok(None);
    };
    let approval = Approve {
        grant_id: uuid().into(),
        client: Arc::clone(client),
        client_stamp: (*client.origin != Origin::Document).then_some(client.stamp),
        user_id: user.id.clone(),
        user_stamp: user.stamp,
        auth_time: asserted.person.auth_time,
        tenant_id: tenant.id.clone(),
        tenant_stamp: tenant.stamp,
        resource_id: Some(asserted.resource_id.clone()),
        scope: asserted.scope.clone(),
        downstream: request.catalog.downstream_of(
            request.catalog.resource(&asserted.resource_id),
            *client.origin,
            &[&tenant.id],
        ),
        origin: GrantOrigin::Assertion,
        caller: request.caller,
    };
    let (grant, _) = approve::record(
        app,
        db,
        &request.catalog,
        approval,
        asserted.digest.to_vec(),
    )
    .await?;
    Ok(Some(grant))
}
