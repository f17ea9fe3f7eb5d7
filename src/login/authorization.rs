//! Handles an authorization request, from its arrival to the sign-in page.

use super::consent;
use super::flow::{LoginFlow, PostLoginAction};
use super::pending_authorization::Delivery;
pub(crate) use super::pending_authorization::PendingAuthorization;
use super::pushed_requests::{self, PREFIX};
use super::sessions::{self, Visitor};
use super::step::{Step, refuse};
use crate::actors::Actors;
use crate::actors::client_registry::{Found, Lookup};
use crate::app::{AppState, Catalog};
use crate::protocol::authorization::{AuthorizationRequest, ReturnAddress, SIGN_IN_TTL};
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::grant_type::GrantType;
use crate::protocol::id::ResourceId;
use crate::protocol::identity_scopes::{OFFLINE_ACCESS, OPENID};
use crate::protocol::params::Params;
use crate::protocol::scope::Scopes;
use crate::protocol::scope_policy;
use crate::protocol::time::Timestamp;
use crate::store::Db;
use crate::store::clients::Client;
use crate::store::resources::Resource;

impl PendingAuthorization {
    pub(super) async fn sign_in_step(
        self,
        app: &AppState,
        visitor: &Visitor,
        why: Option<Error>,
    ) -> Result<Step> {
        let flow = LoginFlow::new(
            app,
            PostLoginAction::Authorize(Box::new(Self { user: None, ..self })),
        );
        Ok(Step::SignIn(flow.form(app, visitor).await?, why))
    }
}

/// Starts an authorization request. An `Err` is shown to the user and never redirected, because the
/// client or its redirect URI cannot be trusted.
pub(crate) async fn begin(actors: &Actors, visitor: &Visitor, params: &Params) -> Result<Step> {
    let unverified_id = params.required("client_id")?.to_owned();
    let found = actors
        .clients
        .ask(Lookup {
            unverified_id,
            caller: visitor.address,
        })
        .await?;
    // RFC 9126 §4: with `request_uri`, other authorization parameters are ignored.
    let pushed = match params
        .get("request_uri")?
        .filter(|uri| uri.starts_with(PREFIX))
    {
        Some(request_uri) => {
            Some(pushed_requests::take(actors, &found.client.id, request_uri).await?)
        }
        None => None,
    };
    require!(
        pushed.is_some()
            || found
                .client
                .metadata
                .details
                .require_pushed_authorization_requests
                != Some(true),
        InvalidRequest,
        "This application must push its requests to `/oauth/par` first."
    );
    let params = pushed.as_ref().unwrap_or(params);
    let to = ReturnAddress::read(params, &found.client.metadata)?;
    match first_step(actors, visitor, params, &found, to.clone()).await {
        Err(error) if !error.is_transient() => Ok(refuse(&found, Some(to), error)),
        step => step,
    }
}

/// Runs every check that does not need a signed-in user.
pub(super) async fn check(
    app: &AppState,
    params: &Params,
    found: &Found,
    to: ReturnAddress,
) -> Result<(PendingAuthorization, AuthorizationRequest)> {
    let request = AuthorizationRequest::read(params, &found.client.metadata)?;
    let (resource_id, scope) = access_asked(app, params, &request.scope, &found.client).await?;
    let delivery = Delivery::Redirect {
        to,
        challenge: request.code_challenge.clone(),
        nonce: request.nonce.clone(),
        dpop_key: request.dpop_key.clone(),
    };
    let pending = PendingAuthorization {
        fresh: request.needs_fresh_sign_in(),
        prompt: request.prompt,
        expected_user: request.expected_user.clone(),
        ..PendingAuthorization::new(
            found,
            delivery,
            resource_id.map(ResourceId::from),
            scope,
            app.now() + SIGN_IN_TTL,
        )
    };
    Ok((pending, request))
}

async fn first_step(
    actors: &Actors,
    visitor: &Visitor,
    params: &Params,
    found: &Found,
    to: ReturnAddress,
) -> Result<Step> {
    let app = &actors.app;
    let (pending, request) = check(app, params, found, to).await?;
    protect_from_sweep(app, found, pending.expires_at).await?;

    let signed_in = sessions::current(app, visitor).await?;
    match signed_in.filter(|signed_in| {
        request.accepts_sign_in(&signed_in.user.id, signed_in.session.auth_time, app.now())
    }) {
        Some(signed_in) => {
            consent::proceed(
                actors,
                visitor,
                pending.signed_in_as(app, &signed_in).await?,
                None,
            )
            .await
        }
        None if request.prompt.none => {
            Err(Code::LoginRequired
                .because("Nobody is signed in. Ask again without `prompt=none`."))
        }
        None => pending.sign_in_step(app, visitor, None).await,
    }
}

/// The resource id and the scopes that the user will be asked to approve.
pub(super) async fn access_asked(
    app: &AppState,
    params: &Params,
    asked: &Scopes,
    client: &Client,
) -> Result<(Option<String>, Scopes)> {
    let catalog = app.catalog().await?;
    catalog.check_not_blocked(client)?;
    let mut resource = choose_resource(app, &catalog, params, asked)?;
    // An admin-created client that only signs users in must not get the default resource added to
    // its consent page.
    let only_signs_in = params.all("resource").next().is_none()
        && asked.contains(OPENID)
        && asked.iter().all(|scope| {
            scope_policy::is_identity_at(scope, resource.map(|resource| &*resource.spec))
        });
    if only_signs_in && consent::is_preapproved(client, None, asked) {
        resource.take_if(|resource| !client.machine_access.resources.contains(&resource.spec.uri));
    }
    let asked = asked.keep(|scope| {
        scope != OFFLINE_ACCESS || client.metadata.has_grant(GrantType::RefreshToken)
    });
    let scope = scope_policy::for_consent(
        &asked,
        resource.map(|resource| &*resource.spec),
        client.origin.is_trusted(),
    )?;
    Ok((
        resource
            .map(|resource| resource.id.clone())
            .map(String::from),
        scope,
    ))
}

/// Chooses the resource. Returns `None` if only identity scopes are requested and no resource can
/// be chosen.
fn choose_resource<'a>(
    app: &AppState,
    catalog: &'a Catalog,
    params: &Params,
    scope: &Scopes,
) -> Result<Option<&'a Resource>> {
    if let Some(named) = catalog
        .requested_resource(&params.all("resource").collect::<Vec<_>>(), |resource| {
            !resource.disabled
        })?
    {
        return Ok(Some(named));
    }
    let mut enabled = catalog.enabled_resources();
    let first = enabled.next();
    if let (Some(only), None) = (first, enabled.next()) {
        return Ok(Some(only));
    }
    if let Some(default) = &app.settings.tokens.default_resource {
        return catalog
            .find_resource(default, |_| false)
            .map(Some)
            .map_err(|error| error.within("`tokens.default_resource`"));
    }
    let wants_a_resource = scope.iter().any(|scope| {
        catalog
            .enabled_resources()
            .any(|resource| resource.spec.has_scope(scope))
    });

    require!(
        scope.contains(OPENID) && !wants_a_resource,
        InvalidTarget,
        "{} To sign in without one, ask only for `{OPENID}`.",
        match first {
            Some(_) =>
                "There are several resources here. Send the MCP server's URL as `resource`, or \
                 have an admin set `tokens.default_resource`.",
            None => "No resource is registered here. Have an admin run `hallpass resource add`.",
        }
    );
    Ok(None)
}

/// Postpones the removal of an unclaimed client during a sign-in, but not indefinitely.
pub(super) async fn protect_from_sweep(
    app: &AppState,
    found: &Found,
    until: Timestamp,
) -> Result<()> {
    let client = &found.client;
    let until =
        until.min(client.created_at + app.settings.registration.unclaimed_ttl.0 + SIGN_IN_TTL);
    if !found.stored || client.unclaimed_from.is_none() || until <= client.signing_in_until {
        return Ok(());
    }
    let id = client.id.clone();
    let protect = async move |db: &mut Db| {
        let Some(mut client) = db.lock_client(&id).await? else {
            return Ok(());
        };
        client.signing_in_until = until;
        db.save_client(&client).await
    };
    app.store.write(protect).await
}
