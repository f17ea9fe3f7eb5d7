//! An authorization request's way from the client to the sign-in page.

use super::consent::{self, Question};
use super::journey::{Errand, Form, Journey};
use super::pushed;
use super::sessions::{self, Visitor};
use super::ticket::Delivery;
pub(crate) use super::ticket::Ticket;
use crate::actors::Actors;
use crate::actors::client_registry::{Found, Lookup};
use crate::node::{Catalog, Node};
use crate::protocol::authorization::{AuthorizationRequest, ReturnAddress, SIGN_IN_TTL};
use crate::protocol::client_metadata::GrantType;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::params::Params;
use crate::protocol::scope::Scopes;
use crate::protocol::scope_policy::{self, OFFLINE_ACCESS, OPENID};
use crate::protocol::{Timestamp, redirect_uri};
use crate::store::Db;
use crate::store::clients::Client;
use crate::store::resources::Resource;

/// What the browser is shown next.
pub(crate) enum Step {
    /// With the reason, if someone is signed in and that will not do.
    SignIn(Form, Option<Error>),
    Consent(Box<Question>),
    Redirect(String),
    DeviceDecided {
        approved: bool,
    },
    Refusal {
        error: Error,
        /// A device has none.
        to: Option<ReturnAddress>,
        told: Told,
    },
}

/// Who is told why a request is refused.
pub(crate) enum Told {
    /// By a redirect.
    Client,
    /// On a page, with a link that tells the client too.
    Both,
    /// On a page, since the reason lies in their account. They can go on as someone else with this ticket.
    Person { ticket: String },
}

impl Ticket {
    pub(super) async fn sign_in_step(
        self,
        node: &Node,
        visitor: &Visitor,
        why: Option<Error>,
    ) -> Result<Step> {
        let journey = Journey::new(node, Errand::Authorize(Box::new(Self { user: None, ..self })));
        Ok(Step::SignIn(journey.form(node, visitor).await?, why))
    }
}

/// An `Err` is shown to the person and never redirected: the client or its redirect URI is not to be trusted.
pub(crate) async fn begin(actors: &Actors, visitor: &Visitor, params: &Params) -> Result<Step> {
    let unverified_id = params.required("client_id")?.to_owned();
    let found = actors.clients.ask(Lookup { unverified_id, caller: visitor.address }).await?;
    // RFC 9126 §4: beside `request_uri`, no other parameter counts.
    let pushed = match params.get("request_uri")?.filter(|uri| uri.starts_with(pushed::PREFIX)) {
        Some(request_uri) => Some(pushed::take(actors, &found.client.id, request_uri).await?),
        None => None,
    };
    require!(
        pushed.is_some() || found.client.metadata.details.require_pushed_authorization_requests != Some(true),
        InvalidRequest,
        "This application must push its requests to `/oauth/par` first."
    );
    let params = pushed.as_ref().unwrap_or(params);
    let to = ReturnAddress::read(params, &found.client.metadata)?;
    match first_step(actors, visitor, params, &found, to.clone()).await {
        Err(error) if !error.is_passing() => Ok(refuse(&found, Some(to), error)),
        step => step,
    }
}

/// RFC 9700 §4.11.2: anyone can register, so an error goes straight back only where that cannot serve a phisher.
pub(super) fn refuse(found: &Found, to: Option<ReturnAddress>, error: Error) -> Step {
    let is_local = to.as_ref().is_some_and(|to| redirect_uri::is_loopback(&to.redirect_uri));
    let told = if found.verified || is_local { Told::Client } else { Told::Both };
    Step::Refusal { error, to, told }
}

/// All that can be checked before a person is there.
pub(super) async fn check(
    node: &Node,
    params: &Params,
    found: &Found,
    to: ReturnAddress,
) -> Result<(Ticket, AuthorizationRequest)> {
    let request = AuthorizationRequest::read(params, &found.client.metadata)?;
    let (resource_id, scope) = access_asked(node, params, &request.scope, &found.client).await?;
    let delivery = Delivery::Redirect {
        to,
        challenge: request.code_challenge.clone(),
        nonce: request.nonce.clone(),
        dpop_key: request.dpop_key.clone(),
    };
    let ticket = Ticket {
        fresh: request.needs_fresh_sign_in(),
        prompt: request.prompt,
        expected_user: request.expected_user.clone(),
        ..Ticket::new(found, delivery, resource_id, scope, node.now() + SIGN_IN_TTL)
    };
    Ok((ticket, request))
}

async fn first_step(
    actors: &Actors,
    visitor: &Visitor,
    params: &Params,
    found: &Found,
    to: ReturnAddress,
) -> Result<Step> {
    let node = &actors.node;
    let (ticket, request) = check(node, params, found, to).await?;
    protect_from_sweep(node, found, ticket.expires_at).await?;

    let signed_in = sessions::current(node, visitor).await?;
    match signed_in.filter(|signed_in| {
        request.accepts_sign_in(&signed_in.user.id, signed_in.session.auth_time, node.now())
    }) {
        Some(signed_in) => {
            consent::proceed(actors, visitor, ticket.signed_in_as(node, &signed_in).await?, None).await
        }
        None if request.prompt.none => {
            Err(Code::LoginRequired.because("Nobody is signed in. Ask again without `prompt=none`."))
        }
        None => ticket.sign_in_step(node, visitor, None).await,
    }
}

/// The id of the resource, and the scopes, that the person will be asked about.
pub(super) async fn access_asked(
    node: &Node,
    params: &Params,
    asked: &Scopes,
    client: &Client,
) -> Result<(Option<String>, Scopes)> {
    let catalog = node.catalog().await?;
    let mut resource = choose_resource(node, &catalog, params, asked)?;
    // An admin's application that only signs people in must not drag the default resource into a consent page.
    let only_signs_in = params.all("resource").next().is_none()
        && asked.contains(OPENID)
        && asked.iter().all(scope_policy::is_identity);
    if only_signs_in && consent::is_preapproved(client, None, asked) {
        resource.take_if(|resource| !client.machine_access.resources.contains(&resource.spec.uri));
    }
    let asked =
        asked.keep(|scope| scope != OFFLINE_ACCESS || client.metadata.has_grant(GrantType::RefreshToken));
    let scope = scope_policy::for_consent(
        &asked,
        resource.map(|resource| &*resource.spec),
        client.origin.is_vouched_for(),
    )?;
    Ok((resource.map(|resource| resource.id.clone()), scope))
}

/// `None` for identity scopes alone, where no resource can be chosen.
fn choose_resource<'a>(
    node: &Node,
    catalog: &'a Catalog,
    params: &Params,
    scope: &Scopes,
) -> Result<Option<&'a Resource>> {
    if let Some(named) = catalog.requested_resource(params, |resource| !resource.disabled)? {
        return Ok(Some(named));
    }
    let mut enabled = catalog.enabled_resources();
    let first = enabled.next();
    if let (Some(only), None) = (first, enabled.next()) {
        return Ok(Some(only));
    }
    if let Some(default) = &node.settings.tokens.default_resource {
        return catalog
            .find_resource(default, |_| false)
            .map(Some)
            .map_err(|error| error.within("`tokens.default_resource`"));
    }
    let wants_a_resource =
        scope.iter().any(|scope| catalog.enabled_resources().any(|resource| resource.spec.has_scope(scope)));

    require!(
        scope.contains(OPENID) && !wants_a_resource,
        InvalidTarget,
        "{} To sign in without one, ask only for `{OPENID}`.",
        match first {
            Some(_) =>
                "There are several resources here. Send the MCP server's URL as `resource`, or have an admin set `tokens.default_resource`.",
            None => "No resource is registered here. Have an admin run `hallpass resource add`.",
        }
    );
    Ok(None)
}

/// An unclaimed client is not removed while someone signs in for it, but it cannot stay for ever that way.
pub(super) async fn protect_from_sweep(node: &Node, found: &Found, until: Timestamp) -> Result<()> {
    let client = &found.client;
    let until = until.min(client.created_at + node.settings.registration.unclaimed_ttl.0 + SIGN_IN_TTL);
    if !found.stored || client.unclaimed_from.is_none() || until <= client.signing_in_until {
        return Ok(());
    }
    let id = client.id.clone();
    let protect = async move |db: &mut Db| {
        let Some(mut client) = db.lock_client(&id).await? else { return Ok(()) };
        client.signing_in_until = until;
        db.save_client(&client).await
    };
    node.store.write(protect).await
}
