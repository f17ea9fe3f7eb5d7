//! Asks a signed-in user whether a client may act for them, and applies their decision.

use super::consent_scopes::Offer;
use super::consent_scopes::keep_accessible;
use super::pending_authorization::{
    AuthenticatedUser, Delivery, PendingAuthorization, display_name,
};
use super::sessions::{self, Visitor};
use super::step::{ErrorAudience, Question, Step, refuse};
use crate::actors::Actors;
use crate::actors::client_registry::Found;
use crate::actors::token_issuer::{Approve, GrantOrigin};
use crate::app::{AppState, Catalog};
use crate::protocol::authorization::CODE_TTL;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::scope::Scopes;
use crate::protocol::time::Timestamp;
use crate::protocol::{redirect_uri, scope_policy};
use crate::store::audit::Author;
use crate::store::clients::{Client, Origin};
use crate::store::devices::DeviceState;
use crate::store::grants::CodeTerms;
use crate::store::resources::Resource;
use crate::store::tenants::Tenant;
use crate::store::users::User;

pub(crate) enum Decision {
    Approve {
        tenant: Option<String>,
        /// `None` if the form had no checkboxes, which approves what was requested.
        ticked: Option<Scopes>,
    },
    Deny,
}

/// Asks for consent, or applies `decision` if there is one.
pub(crate) async fn proceed(
    actors: &Actors,
    visitor: &Visitor,
    mut pending: PendingAuthorization,
    decision: Option<Decision>,
) -> Result<Step> {
    let app = &actors.app;
    let signed_in = sessions::current(app, visitor).await?;
    let (asked, signed_in) = match (pending.user.clone(), signed_in) {
        (Some(asked), Some(current))
            if asked.id == current.user.id && asked.stamp == current.user.stamp =>
        {
            (asked, current)
        }
        _ => return pending.sign_in_step(app, visitor, None).await,
    };
    let user = &signed_in.user;
    let found = pending.client(actors, visitor).await?;
    let catalog = app.catalog().await?;
    let gone = || {
        Code::InvalidTarget.because("The server that the application asked for has been removed.")
    };
    let resource = pending
        .resource_id
        .as_deref()
        .map(|id| catalog.resource(id).ok_or_else(gone))
        .transpose()?;
    let ticked = match &decision {
        Some(Decision::Approve { ticked, .. }) => ticked.clone().filter(|_| resource.is_some()),
        _ => None,
    };
    let ticked = ticked.map(|ticked| ticked.keep(|scope| pending.offered.contains(scope)));
    if matches!(decision, Some(Decision::Deny)) || ticked.as_ref().is_some_and(Scopes::is_empty) {
        return deny(app, visitor, &pending, user).await;
    }
    if pending
        .expected_user
        .as_ref()
        .is_some_and(|expected| *expected != *user.id)
    {
        let error = Code::LoginRequired
            .because("Another person has signed in than the one that `id_token_hint` names.");
        return Ok(refuse(&found, pending.return_address(), error));
    }
    let eligible = async {
        let tenants = eligible_tenants(app, &catalog, user, &pending)?;
        Offer::read(app, &catalog, user, &found.client, resource, tenants).await
    };
    let mut offer = match eligible.await {
        Ok(offer) => offer,
        Err(error) if error.is_transient() => return Err(error),
        Err(error) if pending.prompt.none => {
            return Ok(refuse(&found, pending.return_address(), error));
        }
        // The person is told why, since the client could only say "access denied".
        Err(error) => {
            let audience = ErrorAudience::Person {
                form_token: pending.seal(app, visitor)?,
            };
            return Ok(Step::Refusal {
                error,
                to: pending.return_address(),
                audience,
            });
        }
    };
    let met = signed_in.tenants(&catalog, app.now());
    offer.retain(|tenant| met.iter().any(|met| met.id == tenant.id));
    let tenants = offer.tenants();
    if tenants.is_empty() {
        let why =
            "The way that you signed in does not meet your organization's rules. Sign in again.";
        require!(!pending.prompt.none, LoginRequired, "{why}");
        return pending
            .sign_in_step(app, visitor, Some(Code::AccessDenied.because(why)))
            .await;
    }

    // A decision covers what was shown, whatever rules have been added since.
    if decision.is_none() && app.settings.tokens.token_exchange {
        let ids: Vec<&str> = tenants.iter().map(|tenant| tenant.id.as_str()).collect();
        pending.downstream = catalog.downstream_of(resource, *found.client.origin, &ids);
        keep_accessible(app, &catalog, user, &ids, &mut pending.downstream).await?;
    }
    let requested = offer.requested(&pending.scope);
    let preapproved =
        offer.gives_access(&requested) && is_preapproved(&found.client, resource, &requested);
    let chosen = match (decision, tenants.as_slice()) {
        (
            Some(Decision::Approve {
                tenant: Some(id), ..
            }),
            _,
        ) => tenants.iter().find(|tenant| *tenant.id == *id),
        (Some(_), [only]) => Some(only),
        (Some(_), _) => None,
        (None, [only]) if preapproved && !pending.prompt.consent => Some(only),
        (None, _) if pending.prompt.none => {
            return Err(Code::ConsentRequired
                .because("The user must be asked. Ask again without `prompt=none`."));
        }
        (None, _) => {
            pending.offered = offer.scopes();
            return question(app, visitor, &pending, &found, user, &catalog, &offer);
        }
    };
    let tenant = chosen.ok_or_else(|| {
        Code::InvalidRequest.because("Go back, and choose one of your organizations.")
    })?;
    pending.scope = offer.granted(&requested, ticked.as_ref())?;
    let code = actors
        .tokens
        .ask(approval(
            &pending,
            &asked,
            found,
            tenant,
            visitor,
            app.now(),
        ))
        .await?;
    Ok(match pending.return_address() {
        Some(to) => Step::Redirect(to.with_code(code.expose(), &app.issuer)),
        None => Step::DeviceDecided { approved: true },
    })
}

/// Whether consent can be skipped. An admin who creates a confidential client consents for the
/// organization: to the identity scopes, and to the resources and scopes that they list.
pub(super) fn is_preapproved(client: &Client, resource: Option<&Resource>, scope: &Scopes) -> bool {
    let is_listed = |resource: &Resource| {
        let ceiling = client.scope_ceiling(&resource.spec);
        client.machine_access.resources.contains(&resource.spec.uri)
            && scope
                .iter()
                .all(|scope| resource.spec.leaves_to_identity(scope) || ceiling.contains(scope))
    };
    *client.origin == Origin::Admin
        && client.metadata.is_confidential()
        && resource.is_none_or(is_listed)
}

/// The tenants for which this user may let this client use this resource. There is at least one.
fn eligible_tenants<'a>(
    app: &AppState,
    catalog: &'a Catalog,
    user: &User,
    pending: &PendingAuthorization,
) -> Result<Vec<&'a Tenant>> {
    app.check_may_delegate(user)?;
    let mut tenants = sessions::tenants_of(user, catalog);
    tenants.retain(|tenant| pending.is_open_to(catalog, tenant));
    require!(
        !tenants.is_empty(),
        AccessDenied,
        "This application or this server is not open to your organization, or your organization is \
         disabled. Ask an admin."
    );
    Ok(tenants)
}

async fn deny(
    app: &AppState,
    visitor: &Visitor,
    pending: &PendingAuthorization,
    user: &User,
) -> Result<Step> {
    let event = Author::new("user", &user.id, visitor.address, app.now())
        .audit_event("consent", &pending.grant_id);
    let detail = serde_json::json!({"client_id": pending.client_id, "client_name": pending.client_name, "reason": "denied"});
    let event = event.in_tenant(user.only_tenant()).with(detail).refused();
    let to = pending.return_address();
    let now = app.now();
    let device = to.is_none().then(|| pending.grant_id.clone());
    let record = app.store.write(async move |db| {
        if let Some(id) = device {
            require!(
                db.decide_device(&id, DeviceState::Denied, now).await?,
                InvalidRequest,
                "This code has expired, or is already decided. If you allowed it, revoke its \
                 access on your account page."
            );
        }
        db.audit(event).await
    });
    record.await?;
    Ok(match to {
        None => Step::DeviceDecided { approved: false },
        to => Step::Refusal {
            error: Code::AccessDenied.because("The user denied the request."),
            to,
            audience: ErrorAudience::Client,
        },
    })
}

fn question(
    app: &AppState,
    visitor: &Visitor,
    pending: &PendingAuthorization,
    Found {
        client, verified, ..
    }: &Found,
    user: &User,
    catalog: &Catalog,
    offer: &Offer<'_>,
) -> Result<Step> {
    let describe = |scopes: &Scopes, resource: Option<&Resource>| {
        let spec = resource.map(|resource| &*resource.spec);
        scopes
            .iter()
            .map(|scope| (scope.to_owned(), scope_policy::describe(scope, spec)))
            .collect()
    };
    let resource = pending
        .resource_id
        .as_deref()
        .and_then(|id| catalog.resource(id));
    let downstream = pending.downstream.iter().filter_map(|further| {
        let resource = catalog.resource(&further.resource_id)?;
        Some((resource.clone(), describe(&further.scope, Some(resource))))
    });
    let (destination, user_code) = match &pending.delivery {
        Delivery::Redirect { to, .. } => (Some(redirect_uri::destination(&to.redirect_uri)), None),
        Delivery::Device(code) => (None, Some(code.clone())),
    };
    Ok(Step::Consent(Box::new(Question {
        form_token: pending.seal(app, visitor)?,
        username: user.username.clone(),
        client_name: display_name(client),
        verified: *verified,
        origin: *client.origin,
        document_host: (*client.origin == Origin::Document)
            .then(|| redirect_uri::host_of(&client.id)),
        destination,
        user_code,
        resource: resource.cloned(),
        scopes: describe(&offer.identity_scopes(&pending.scope), resource),
        choices: offer.choices(&pending.scope),
        downstream: downstream.collect(),
        tenants: offer.tenants().into_iter().cloned().collect(),
        names_tenant: user.memberships.len() > 1,
    })))
}

fn approval(
    pending: &PendingAuthorization,
    user: &AuthenticatedUser,
    found: Found,
    tenant: &Tenant,
    visitor: &Visitor,
    now: Timestamp,
) -> Approve {
    let stamp_then = user
        .tenant_stamps
        .iter()
        .find(|(id, _)| *id == tenant.id)
        .map(|(_, stamp)| *stamp);
    Approve {
        grant_id: pending.grant_id.clone(),
        client: found.client,
        client_stamp: pending.client_stamp,
        user_id: user.id.clone(),
        user_stamp: user.stamp,
        auth_time: user.auth_time,
        tenant_id: tenant.id.clone(),
        tenant_stamp: stamp_then.unwrap_or(tenant.stamp),
        resource_id: pending.resource_id.clone(),
        scope: pending.scope.clone(),
        downstream: pending.downstream.clone(),
        origin: match pending.delivery.clone() {
            Delivery::Redirect {
                to,
                challenge,
                nonce,
                dpop_key,
            } => GrantOrigin::Code(CodeTerms {
                challenge,
                redirect_uri: to.redirect_uri,
                nonce,
                expires_at: now + CODE_TTL,
                dpop_key,
            }),
            Delivery::Device(_) => GrantOrigin::DeviceCode,
        },
        caller: visitor.address,
    }
}
