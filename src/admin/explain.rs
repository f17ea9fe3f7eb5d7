//! Says whether a call would pass, and why, by the functions that enforce it.

use serde_json::Value;

use super::Admin;
use super::access::{check_machine, machine_ceiling};
use super::names::Account;
use crate::access::entitlements::Holder;
use crate::access::grants::usable_tenant;
use crate::access::policy::Entitlement;
use crate::access::principal::Principal;
use crate::access::rules::{Arguments, RuleSet, Target};
use crate::access::tool_scopes::scopes_for_tools;
use crate::api::access::{ExplainQuery, Explanation};
use crate::app::Catalog;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::TenantId;
use crate::protocol::resource::ResourceSpec;
use crate::protocol::scope::Scopes;
use crate::protocol::text::quoted;
use crate::protocol::{json, metadata_document};
use crate::store::Db;
use crate::store::clients::Client;
use crate::store::resources::Resource;
use crate::store::users::User;

/// The caller that a question is about.
struct Caller {
    subject: String,
    tenant: TenantId,
    client: Option<String>,
    /// Whether the client may hold restricted scopes.
    is_trusted: bool,
    entitlement: Entitlement,
    /// The scopes to which an admin has limited a machine client.
    ceiling: Option<Scopes>,
    /// Why they get no credential, whatever `access` says.
    obstacle: Option<String>,
}

pub(crate) async fn explain(
    admin: Admin,
    resource: String,
    query: ExplainQuery,
) -> Result<Explanation> {
    let catalog = admin.app.catalog().await?;
    let arguments = query
        .args
        .as_ref()
        .map(|text| json::parse_object(text.as_bytes()));
    let arguments = arguments
        .transpose()
        .map_err(|error| error.within("`args`"))?;
    let explain = async move |admin: Admin, db: &mut Db| {
        let resource = admin.find_resource(&catalog, &resource)?;
        let target = target_of(&query)?;
        let mut caller = admin.caller(db, &catalog, resource, &query).await?;
        if usable_tenant(&catalog, &caller.tenant, Some(resource)).is_none() {
            caller.obstacle = Some(format!(
                "The resource is disabled or not open to the tenant `{}`, or that is disabled.",
                caller.tenant
            ));
        }
        Ok(caller.explain(&resource.spec, target, arguments.as_ref()))
    };
    admin.read(explain).await
}

fn target_of(query: &ExplainQuery) -> Result<Option<Target<'_>>> {
    let named = [
        query.tool.as_deref().map(Target::Tool),
        query.prompt.as_deref().map(Target::Prompt),
        query.uri.as_deref().map(Target::Uri),
    ];
    let mut named = named.into_iter().flatten();
    let target = named.next();
    require!(
        named.next().is_none(),
        InvalidRequest,
        "Give only one of `tool`, `prompt` and `uri`."
    );
    require!(
        query.args.is_none() || query.tool.is_some() || query.prompt.is_some(),
        InvalidRequest,
        "`args` needs a `tool` or a `prompt`."
    );
    Ok(target)
}

impl Admin {
    async fn caller(
        &self,
        db: &mut Db,
        catalog: &Catalog,
        resource: &Resource,
        query: &ExplainQuery,
    ) -> Result<Caller> {
        let named = query.user.as_deref();
        let named =
            named.ok_or_else(|| Code::InvalidRequest.because("`user` is missing. Add it."))?;
        let client = match self.find_account(db, named).await {
            Ok(Account::User(user)) => {
                return self.person(db, catalog, resource, &user, query).await;
            }
            Ok(Account::Service(service)) => db.client(&service.client_id).await?,
            Err(error) => {
                let client = db.client(&named.into()).await?;
                Some(
                    client
                        .filter(|it| self.sees(it.machine_tenant().as_str()))
                        .ok_or(error)?,
                )
            }
        };
        let client = client.ok_or_else(|| super::not_found("service", named))?;
        require!(
            query.client.as_ref().is_none_or(|id| *id == *client.id),
            InvalidRequest,
            "A machine calls through its own client. Leave `client` out."
        );
        let tenant = client.machine_tenant();
        Ok(Caller {
            entitlement: catalog
                .entitlement(db, resource, Holder::machine(&client, &tenant))
                .await?,
            obstacle: check_machine(resource, &client).err().map(str::to_owned),
            ceiling: machine_ceiling(resource, &client),
            subject: client.id.to_string(),
            client: Some(client.id.into()),
            is_trusted: true,
            tenant,
        })
    }

    async fn person(
        &self,
        db: &mut Db,
        catalog: &Catalog,
        resource: &Resource,
        user: &User,
        query: &ExplainQuery,
    ) -> Result<Caller> {
        let tenant = self.tenant_meant(query.tenant.as_deref())?;
        let tenant = tenant.or(user.only_tenant().map(TenantId::from));
        let tenant = tenant.filter(|id| user.belongs_to(id)).ok_or_else(|| {
            Code::InvalidRequest.because("`tenant` must name one of the user's tenants.")
        })?;
        let mut obstacle = self.app.check_may_delegate(user).err();
        let mut is_trusted = query.client.is_none();
        if let Some(id) = &query.client {
            let client = self.client_in_sight(db, id).await?;
            require!(
                client.is_some() || metadata_document::is_url(id),
                InvalidRequest,
                "No client has the id {}. Give an id, or the URL of a metadata document.",
                quoted(id)
            );
            if let Some(client) = client {
                is_trusted = client.origin.is_trusted();
                obstacle = obstacle.or(check_usable(catalog, &client, &tenant).err());
            }
        }
        let holder = Holder::user(user, &tenant, query.client.as_deref());
        Ok(Caller {
            entitlement: catalog.entitlement(db, resource, holder).await?,
            obstacle: obstacle.map(|error| error.description.to_string()),
            ceiling: None,
            subject: user.id.to_string(),
            client: query.client.clone(),
            is_trusted,
            tenant,
        })
    }

    /// Returns the client if it is shared by all tenants, or is one of this admin's.
    async fn client_in_sight(&self, db: &mut Db, id: &str) -> Result<Option<Client>> {
        let client = db.client(&id.into()).await?;
        Ok(client.filter(|it| it.tenant_id.as_deref().is_none_or(|own| self.sees(own))))
    }
}

fn check_usable(catalog: &Catalog, client: &Client, tenant: &TenantId) -> Result<()> {
    require!(
        !client.disabled && client.tenant_id.as_ref().is_none_or(|own| own == tenant),
        AccessDenied,
        "The client is disabled, or belongs to another tenant."
    );
    catalog.check_not_blocked(client)
}

impl Caller {
    fn explain(
        self,
        spec: &ResourceSpec,
        target: Option<Target<'_>>,
        arguments: Option<&Value>,
    ) -> Explanation {
        let entitlement = &self.entitlement;
        let too_large = entitlement
            .check_size()
            .err()
            .map(|error| error.to_string());
        if let Some(reason) = self.obstacle.clone().or(too_large) {
            return Explanation {
                reason,
                ..Explanation::default()
            };
        }
        let may_hold = |scope: &&String| {
            entitlement.allows(scope)
                && spec.offers(scope, self.is_trusted)
                && self.ceiling.as_ref().is_none_or(|it| it.contains(scope))
        };
        let mut answer = Explanation {
            scopes: spec.scopes.iter().filter(may_hold).cloned().collect(),
            groups: entitlement.groups().unwrap_or_default().to_vec(),
            entries: entitlement
                .matched_entries()
                .iter()
                .map(|at| at + 1)
                .collect(),
            ..Explanation::default()
        };
        answer.allowed = !answer.scopes.is_empty();
        let mut reasons = vec![self.about_access(spec, &answer)];
        if let Some(target) = target.filter(|_| answer.allowed) {
            reasons.push(self.check_rules(spec, target, arguments, &mut answer));
        }
        if let Some(Target::Tool(name)) = target.filter(|_| answer.allowed) {
            let needed = scopes_for_tools(&spec.tool_scopes, &[name.to_owned()]);
            answer.allowed = needed
                .iter()
                .all(|it| answer.scopes.iter().any(|own| own == it));
            let may = if answer.allowed { "may" } else { "may not" };
            if !needed.is_empty() {
                reasons.push(format!(
                    "`tool_scopes` requires `{needed}`, which they {may} hold."
                ));
            }
        }
        answer.reason = reasons.join(" ");
        answer
    }

    fn about_access(&self, spec: &ResourceSpec, answer: &Explanation) -> String {
        let numbers: Vec<String> = answer.entries.iter().map(usize::to_string).collect();
        let names_clients = || spec.access.iter().flatten().any(|it| it.clients.is_some());
        match numbers.as_slice() {
            _ if answer.scopes.is_empty() && !self.entitlement.is_empty() => {
                "This client may hold none of the scopes that they could have.".to_owned()
            }
            _ if spec.access.is_none() => {
                "The resource has no `access`, so everyone may hold its scopes.".to_owned()
            }
            [] if self.client.is_none() && names_clients() => {
                "No entry of `access` matches. Give `client` to try those with `clients`."
                    .to_owned()
            }
            [] => "No entry of `access` matches.".to_owned(),
            [only] => format!("Entry {only} of `access` matches."),
            _ => format!("Entries {} of `access` match.", numbers.join(", ")),
        }
    }

    fn check_rules(
        &self,
        spec: &ResourceSpec,
        target: Target<'_>,
        arguments: Option<&Value>,
        answer: &mut Explanation,
    ) -> String {
        let Some(rules) = &spec.rules else {
            return "The resource has no `rules`.".to_owned();
        };
        let who = Principal {
            client: self.client.as_deref(),
            ..Principal::without_client(&self.subject, self.entitlement.group_ids())
        };
        let verdict = RuleSet::new(rules)
            .of(who)
            .decide(target, arguments.map_or(Arguments::Any, Arguments::Given));
        answer.allowed = verdict.is_allowed();
        answer.rule = verdict.rule();
        let is_open =
            answer.allowed && arguments.is_none() && rules.iter().any(|it| it.when.is_some());
        match is_open {
            true => format!(
                "Of the `rules`, {verdict}, unless a `when` decides otherwise. Give `args` to find out."
            ),
            false => format!("Of the `rules`, {verdict}."),
        }
    }
}
