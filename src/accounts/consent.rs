//! Asks a signed-in person whether a client may act for them, and carries out their answer.

use super::authorization::{Step, Told, refuse};
use super::sessions::{self, Visitor};
use super::ticket::{Delivery, Ticket, TicketUser};
use crate::actors::Actors;
use crate::actors::client_registry::Found;
use crate::actors::token_issuer::{Approve, Pickup};
use crate::node::{Catalog, Node};
use crate::protocol::Timestamp;
use crate::protocol::authorization::CODE_TTL;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::redirect_uri::{self, Destination};
use crate::protocol::scope::Scopes;
use crate::protocol::scope_policy;
use crate::protocol::user_code::UserCode;
use crate::store::audit::Author;
use crate::store::clients::{Client, Origin};
use crate::store::devices::DeviceState;
use crate::store::grants::CodeTerms;
use crate::store::resources::Resource;
use crate::store::tenants::Tenant;
use crate::store::users::User;

/// All that the consent page says.
pub(crate) struct Question {
    pub(crate) ticket: String,
    pub(crate) username: String,
    pub(crate) client_name: String,
    pub(crate) verified: bool,
    pub(crate) origin: Origin,
    /// The host that publishes the client's metadata document.
    pub(crate) document_host: Option<String>,
    /// Where the browser is sent, unless a device asks.
    pub(crate) destination: Option<Destination>,
    pub(crate) user_code: Option<UserCode>,
    pub(crate) resource: Option<Resource>,
    /// Each scope, and what it allows.
    pub(crate) scopes: Vec<(String, String)>,
    /// The further resources that the first can reach as this person, each with its scopes.
    pub(crate) onward: Vec<(Resource, Vec<(String, String)>)>,
    pub(crate) tenants: Vec<Tenant>,
    /// Whether the person has several, and so must see which one this is for.
    pub(crate) names_tenant: bool,
}

pub(crate) enum Decision {
    Approve { tenant: Option<String> },
    Deny,
}

pub(super) fn display_name(client: &Client) -> String {
    client.name().unwrap_or("An unnamed application").to_owned()
}

/// Asks, or carries out the `decision` if there is one.
pub(crate) async fn proceed(
    actors: &Actors,
    visitor: &Visitor,
    mut ticket: Ticket,
    decision: Option<Decision>,
) -> Result<Step> {
    let node = &actors.node;
    let signed_in = sessions::current(node, visitor).await?;
    let (asked, signed_in) = match (ticket.user.clone(), signed_in) {
        (Some(asked), Some(current)) if asked.id == current.user.id && asked.stamp == current.user.stamp => {
            (asked, current)
        }
        _ => return ticket.sign_in_step(node, visitor, None).await,
    };
    let user = &signed_in.user;
    let (found, catalog) = (ticket.client(actors, visitor).await?, node.catalog().await?);
    let gone = || Code::InvalidTarget.because("The server that the application asked for has been removed.");
    let resource =
        ticket.resource_id.as_deref().map(|id| catalog.resource(id).ok_or_else(gone)).transpose()?;
    if matches!(decision, Some(Decision::Deny)) {
        return deny(node, visitor, &ticket, user).await;
    }
    if ticket.expected_user.as_ref().is_some_and(|expected| *expected != user.id) {
        let error = Code::LoginRequired
            .because("Another person has signed in than the one that `id_token_hint` names.");
        return Ok(refuse(&found, ticket.return_address(), error));
    }
    let mut tenants = match eligible_tenants(node, &catalog, user, &ticket) {
        Ok(tenants) => tenants,
        Err(error) if ticket.prompt.none => return Ok(refuse(&found, ticket.return_address(), error)),
        // The person is told why, since the client could only say "access denied".
        Err(error) => {
            let told = Told::Person { ticket: ticket.seal(node, visitor)? };
            return Ok(Step::Refusal { error, to: ticket.return_address(), told });
        }
    };
    let met = signed_in.tenants(&catalog, node.now());
    tenants.retain(|tenant| met.iter().any(|met| met.id == tenant.id));
    if tenants.is_empty() {
        let why = "The way that you signed in does not meet your organization's rules. Sign in again.";
        require!(!ticket.prompt.none, LoginRequired, "{why}");
        return ticket.sign_in_step(node, visitor, Some(Code::AccessDenied.because(why))).await;
    }

    // A decision covers what was shown, whatever rules have been added since.
    if decision.is_none() && node.settings.tokens.token_exchange {
        let ids: Vec<&str> = tenants.iter().map(|tenant| tenant.id.as_str()).collect();
        ticket.onward = catalog.onward_from(resource, *found.client.origin, &ids);
    }
    let preapproved = is_preapproved(&found.client, resource, &ticket.scope);
    let chosen = match (decision, tenants.as_slice()) {
        (Some(Decision::Approve { tenant: Some(id) }), _) => tenants.iter().find(|tenant| tenant.id == id),
        (Some(_), [only]) => Some(only),
        (Some(_), _) => None,
        (None, [only]) if preapproved && !ticket.prompt.consent => Some(only),
        (None, _) if ticket.prompt.none => {
            return Err(
                Code::ConsentRequired.because("The user must be asked. Ask again without `prompt=none`.")
            );
        }
        (None, _) => return question(node, visitor, &ticket, &found, user, &catalog, &tenants),
    };
    let tenant = chosen
        .ok_or_else(|| Code::InvalidRequest.because("Go back, and choose one of your organizations."))?;
    let code = actors.tokens.ask(approval(&ticket, &asked, found, tenant, visitor, node.now())).await?;
    Ok(match ticket.return_address() {
        Some(to) => Step::Redirect(to.with_code(code.expose(), &node.issuer)),
        None => Step::DeviceDecided { approved: true },
    })
}

/// An admin who creates a confidential client consents for the organization: to the identity scopes, and to the
/// resources and scopes that they list.
pub(super) fn is_preapproved(client: &Client, resource: Option<&Resource>, scope: &Scopes) -> bool {
    let is_listed = |resource: &Resource| {
        let ceiling = client.scope_ceiling(&resource.spec);
        client.machine_access.resources.contains(&resource.spec.uri)
            && scope.iter().all(|scope| scope_policy::is_identity(scope) || ceiling.contains(scope))
    };
    *client.origin == Origin::Admin && client.metadata.is_confidential() && resource.is_none_or(is_listed)
}

/// The tenants for which this user may let this client use this resource. There is at least one.
fn eligible_tenants<'a>(
    node: &Node,
    catalog: &'a Catalog,
    user: &User,
    ticket: &Ticket,
) -> Result<Vec<&'a Tenant>> {
    node.check_may_delegate(user)?;
    let mut tenants = sessions::tenants_of(user, catalog);
    tenants.retain(|tenant| ticket.is_open_to(catalog, tenant));
    require!(
        !tenants.is_empty(),
        AccessDenied,
        "This application or this server is not open to your organization, or your organization is disabled. Ask an admin."
    );
    Ok(tenants)
}

async fn deny(node: &Node, visitor: &Visitor, ticket: &Ticket, user: &User) -> Result<Step> {
    let event = Author::new("user", &user.id, visitor.address, node.now()).did("consent", &ticket.grant_id);
    let detail = serde_json::json!({"client_id": ticket.client_id, "client_name": ticket.client_name, "reason": "denied"});
    let event = event.in_tenant(user.only_tenant()).with(detail).refused();
    let (to, now) = (ticket.return_address(), node.now());
    let device = to.is_none().then(|| ticket.grant_id.clone());
    let record = node.store.write(async move |db| {
        if let Some(id) = device {
            require!(
                db.decide_device(&id, DeviceState::Denied, now).await?,
                InvalidRequest,
                "This code has expired, or is already decided. If you allowed it, revoke its access on your account page."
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
            told: Told::Client,
        },
    })
}

fn question(
    node: &Node,
    visitor: &Visitor,
    ticket: &Ticket,
    Found { client, verified, .. }: &Found,
    user: &User,
    catalog: &Catalog,
    tenants: &[&Tenant],
) -> Result<Step> {
    let describe = |scopes: &Scopes, resource: Option<&Resource>| {
        let spec = resource.map(|resource| &*resource.spec);
        scopes.iter().map(|scope| (scope.to_owned(), scope_policy::describe(scope, spec))).collect()
    };
    let resource = ticket.resource_id.as_deref().and_then(|id| catalog.resource(id));
    let onward = ticket.onward.iter().filter_map(|further| {
        let resource = catalog.resource(&further.resource_id)?;
        Some((resource.clone(), describe(&further.scope, Some(resource))))
    });
    let (destination, user_code) = match &ticket.delivery {
        Delivery::Redirect { to, .. } => (Some(redirect_uri::destination(&to.redirect_uri)), None),
        Delivery::Device(code) => (None, Some(code.clone())),
    };
    Ok(Step::Consent(Box::new(Question {
        ticket: ticket.seal(node, visitor)?,
        username: user.username.clone(),
        client_name: display_name(client),
        verified: *verified,
        origin: *client.origin,
        document_host: (*client.origin == Origin::Document).then(|| redirect_uri::host_of(&client.id)),
        destination,
        user_code,
        resource: resource.cloned(),
        scopes: describe(&ticket.scope, resource),
        onward: onward.collect(),
        tenants: tenants.iter().copied().cloned().collect(),
        names_tenant: user.memberships.len() > 1,
    })))
}

fn approval(
    ticket: &Ticket,
    user: &TicketUser,
    found: Found,
    tenant: &Tenant,
    visitor: &Visitor,
    now: Timestamp,
) -> Approve {
    let stamp_then = user.tenant_stamps.iter().find(|(id, _)| *id == tenant.id).map(|(_, stamp)| *stamp);
    Approve {
        grant_id: ticket.grant_id.clone(),
        client: found.client,
        client_stamp: ticket.client_stamp,
        user_id: user.id.clone(),
        user_stamp: user.stamp,
        auth_time: user.auth_time,
        tenant_id: tenant.id.clone(),
        tenant_stamp: stamp_then.unwrap_or(tenant.stamp),
        resource_id: ticket.resource_id.clone(),
        scope: ticket.scope.clone(),
        onward: ticket.onward.clone(),
        pickup: match ticket.delivery.clone() {
            Delivery::Redirect { to, challenge, nonce, dpop_key } => Pickup::Code(CodeTerms {
                challenge,
                redirect_uri: to.redirect_uri,
                nonce,
                expires_at: now + CODE_TTL,
                dpop_key,
            }),
            Delivery::Device(_) => Pickup::DeviceCode,
        },
        caller: visitor.address,
    }
}
