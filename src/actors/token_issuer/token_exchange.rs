//! Token exchange (RFC 8693): a resource exchanges a user's token for one at a downstream resource.

use std::sync::Arc;

use super::grant_params::TokenExchangeRequest;
use super::mint::{self, Audience, Tokens};
use super::request::Request;
use crate::access::downstream::MAX_HOPS;
use crate::access::entitlements::Holder;
use crate::access::grants::usable_tenant;
use crate::access::policy::{Entitlement, no_access};
use crate::app::{AppState, Catalog};
use crate::protocol::claims::{ACCESS_TOKEN_URN, Actor, Ancestor, Claims, Credential, Kind};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::scope::Scopes;
use crate::protocol::{denylist, scope_policy};
use crate::store::clients::{Client, Origin};
use crate::store::grants::Grant;
use crate::store::resources::Resource;
use crate::store::users::User;

pub(super) async fn exchange(
    app: &Arc<AppState>,
    request: Request,
    params: TokenExchangeRequest,
) -> Result<Tokens> {
    let source = request
        .catalog
        .resource_of_client(&request.client.id)
        .ok_or_else(|| {
            Code::UnauthorizedClient
                .because("Only an enabled resource can exchange a token. Use its credentials.")
        })?;
    // §2.2.2: whatever is wrong with the subject token is `invalid_request`.
    let unacceptable = |error: crate::protocol::error::Error| {
        error
            .refusing_as(Code::InvalidRequest)
            .within("`subject_token`")
    };
    let parent = app
        .live_credential(subject_token(&params)?)
        .await
        .map_err(unacceptable)?;
    check_parent(&request, source, &parent.claims).map_err(unacceptable)?;
    let chain = Chain::read(app, &request, &parent, &params)
        .await
        .map_err(unacceptable)?;
    let Chain {
        grant,
        user,
        first_client,
        entitlement,
    } = &chain;
    let (target, ceiling) = offer(
        &request.catalog,
        &params,
        source,
        grant,
        *first_client.origin,
    )?;
    let entitlement = entitlement
        .as_ref()
        .filter(|entitlement| ceiling.iter().any(|scope| entitlement.allows(scope)))
        .ok_or_else(|| no_access(&target.spec).refusing_as(Code::InvalidTarget))?;
    let ceiling = ceiling.keep(|scope| entitlement.allows(scope));

    let claims = Claims {
        scope: scope_policy::narrow(&params.scope, &ceiling, &ceiling, |_| true)?,
        client_stamp: Some(request.client.token_stamp()),
        act: Some(Box::new(Actor {
            sub: request.client.id.clone().into(),
            act: parent.claims.act.clone(),
        })),
        ancestors: chain.ancestors_through(&parent),
        ..mint::claims_of_grant(&request, grant, user)
    };
    let audience = Audience::Resource(target, entitlement);
    let mut tokens = mint::access_token_until(app, &request, audience, claims, parent.claims.exp)?;
    tokens.issued_token_type = Some(ACCESS_TOKEN_URN);
    Ok(tokens)
}

fn subject_token(params: &TokenExchangeRequest) -> Result<&str> {
    require!(
        params.subject_token_type == ACCESS_TOKEN_URN,
        InvalidRequest,
        "`subject_token_type` must be `{ACCESS_TOKEN_URN}`."
    );
    require!(
        params
            .requested_token_type
            .as_ref()
            .is_none_or(|wanted| wanted == ACCESS_TOKEN_URN),
        InvalidRequest,
        "`requested_token_type` must be `{ACCESS_TOKEN_URN}`, or absent."
    );
    require!(
        params.actor_token.is_none() && params.actor_token_type.is_none(),
        InvalidRequest,
        "The actor is the resource that authenticates. Leave `actor_token` and its type out."
    );
    Ok(params.subject_token.expose())
}

fn check_parent(request: &Request, source: &Resource, parent: &Claims) -> Result<()> {
    require!(
        parent.aud == source.spec.uri,
        InvalidRequest,
        "It is addressed to another resource."
    );
    require!(
        usable_tenant(&request.catalog, &parent.tenant, Some(source)).is_some()
            && (parent.cnf.is_some() || !source.spec.require_dpop),
        InvalidRequest,
        "This resource no longer takes it."
    );
    require!(
        parent.actors().count() < MAX_HOPS,
        InvalidRequest,
        "It has been exchanged {MAX_HOPS} times, which is the limit."
    );
    Ok(())
}

/// What a parent token rests on, as it is now.
struct Chain {
    grant: Grant,
    user: User,
    /// The client to which the user gave the grant.
    first_client: Client,
    /// What the user may hold at the target through the exchanging resource, if the request names
    /// a target.
    entitlement: Option<Entitlement>,
}

impl Chain {
    async fn read(
        app: &Arc<AppState>,
        request: &Request,
        parent: &Arc<Credential>,
        params: &TokenExchangeRequest,
    ) -> Result<Self> {
        let id = parent.claims.sid.clone().ok_or_else(|| {
            Code::InvalidRequest.because("Only a token that acts for a user can be exchanged.")
        })?;
        let target = params
            .resource
            .iter()
            .chain(&params.audience)
            .next()
            .cloned();
        let actor = request.client.id.clone();
        let catalog = Arc::clone(&request.catalog);
        let parent = Arc::clone(parent);
        app.read(async move |app, db| {
            let ended = || Code::InvalidRequest.because("Its authorization has ended.");
            let grant = db.grant(&id.into()).await?.ok_or_else(ended)?;
            let first_client = db.client(&grant.client_id).await?.ok_or_else(ended)?;
            let user = app
                .validate_grant(db, &catalog, &grant, &first_client)
                .await?
                .user;
            // Checked after the stamps were read. The child gets those, so an entry that came
            // between the first check and now would not reach it.
            if db.is_revoked(&parent).await? {
                return Err(ended());
            }
            let holder = Holder::user(&user, &grant.tenant_id, Some(&actor));
            let entitlement = match target.map(|uri| catalog.find_resource(&uri, |_| false)) {
                Some(Ok(target)) => Some(catalog.entitlement(db, target, holder).await?),
                _ => None,
            };
            Ok(Self {
                grant,
                user,
                first_client,
                entitlement,
            })
        })
        .await
    }

    /// The denylist subjects that match the parent token but would not match the exchanged one, which
    /// inherits only the user, the tenant and the grant.
    fn ancestors_through(&self, parent: &Credential) -> Vec<Ancestor> {
        let mut ancestors = Vec::new();
        for (kind, id, mut stamp) in denylist::names(parent)
            .filter(|(kind, ..)| matches!(kind, Kind::Token | Kind::Client | Kind::Key))
        {
            // The target may have an entry for the client's own access, which the parent predates.
            if kind == Kind::Client && *id == *self.first_client.id {
                stamp = Some(self.first_client.token_stamp());
            }
            let ancestor = Ancestor {
                kind,
                id: id.to_owned(),
                stamp,
            };
            if !ancestors.contains(&ancestor) {
                ancestors.push(ancestor);
            }
        }
        ancestors
    }
}

/// The target resource, and the scopes there that the exchange rule, the user's consent and the
/// original client's trust level all allow.
fn offer<'a>(
    catalog: &'a Catalog,
    params: &TokenExchangeRequest,
    source: &Resource,
    grant: &Grant,
    origin: Origin,
) -> Result<(&'a Resource, Scopes)> {
    let named = params.resource.iter().chain(&params.audience);
    let targets = named
        .map(|uri| catalog.find_resource(uri, |_| false))
        .collect::<Result<Vec<_>>>()?;
    let wanted = targets
        .first()
        .filter(|first| targets.iter().all(|target| target.id == first.id));
    let wanted =
        wanted.ok_or_else(|| Code::InvalidTarget.because("Name exactly one `resource`."))?;
    let mut offers = source
        .spec
        .may_exchange
        .iter()
        .filter_map(|rule| catalog.exchange_offer(rule, origin));
    let (target, offered) = offers
        .find(|(target, _)| target.id == wanted.id)
        .ok_or_else(|| {
            Code::InvalidTarget.because(
                "No rule lets this resource reach that one. Ask an admin to set `may_exchange`.",
            )
        })?;
    require!(
        usable_tenant(catalog, &grant.tenant_id, Some(target)).is_some(),
        InvalidTarget,
        "That resource is not open to the user's tenant."
    );
    let shown = grant
        .terms
        .downstream
        .iter()
        .find(|shown| shown.resource_id == target.id);
    let ceiling = offered.keep(|scope| shown.is_some_and(|shown| shown.scope.contains(scope)));
    require!(
        !ceiling.is_empty(),
        InvalidTarget,
        "The user's consent covers none of the rule's scopes at that resource. They must authorize \
         the client again."
    );
    Ok((target, ceiling))
}
