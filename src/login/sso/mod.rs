//! Single sign-on: a tenant sends its people to an upstream OpenID provider (OpenID Connect Core
//! §3.1).

pub(crate) mod logout;

use std::sync::Arc;

use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::flow::{LoginFlow, LoginResult};
use super::sessions::{self, Visitor};
use crate::actors::Actors;
use crate::actors::rate_limiter::{Charge, Rule};
use crate::app::{AppState, Catalog};
use crate::crypto::secret::{Purpose, Secret, sha256};
use crate::directory::federation::{self, FederatedIdentity};
use crate::outbound::issuers::{ClientProof, RemoteIssuer};
use crate::protocol::assertion::unverified_part;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::params::{self, Params};
use crate::protocol::sign_in_rules::{Proof, SsoProvider};
use crate::protocol::sso::{Profile, ProviderClaims};
use crate::protocol::text::quoted;
use crate::protocol::time::Timestamp;
use crate::protocol::{json, pkce};
use crate::store::audit::Author;
use crate::store::tenants::Tenant;

/// The sign-in state stored in the database, keyed by `state`, while the user is at the provider.
#[derive(Serialize, Deserialize)]
struct Visit {
    flow: LoginFlow,
    issuer: String,
    nonce: Secret,
    verifier: Secret,
    left_at: Timestamp,
}

pub(crate) fn secret_name(tenant: &str) -> String {
    format!("single sign-on secret of {tenant}")
}

/// The tenant's redirect URI. Each tenant has its own, to prevent mix-up attacks between providers
/// (RFC 9700 §4.4.2.2).
pub(crate) fn redirect_uri(app: &AppState, tenant: &str) -> String {
    app.issuer.url(&format!("/sso/{tenant}/callback"))
}

pub(crate) fn logout_uri(app: &AppState, tenant: &str) -> String {
    app.issuer.url(&format!("/sso/{tenant}/logout"))
}

fn provider_of<'a>(catalog: &'a Catalog, tenant: &str) -> Result<(&'a Tenant, &'a SsoProvider)> {
    let found = catalog
        .enabled_tenant(tenant)
        .and_then(|tenant| Some((tenant, tenant.rules.sso.as_ref()?)));
    found.ok_or_else(|| {
        Code::InvalidRequest.because(format!(
            "No organization named {} has single sign-on here. Ask your admin for its name.",
            quoted(tenant)
        ))
    })
}

fn remote<'a>(app: &'a AppState, provider: &'a SsoProvider) -> RemoteIssuer<'a> {
    app.outbound
        .issuer(&provider.issuer, provider.chosen_by, app.now())
}

/// Binds a stored [`Visit`] to the browser that started it and to the tenant.
fn visit_owner(visitor: &Visitor, tenant: &str) -> String {
    format!("away {} {tenant}", visitor.browser.expose())
}

impl LoginFlow {
    /// Starts single sign-on, and returns the provider's authorization URL.
    pub(crate) async fn leave_for_provider(
        self,
        actors: &Actors,
        visitor: &Visitor,
        tenant: &str,
    ) -> Result<String> {
        let app = &actors.app;
        let catalog = actors.app.catalog().await?;
        let now = actors.app.now();
        let (tenant, provider) = provider_of(&catalog, &tenant.trim().to_lowercase())?;
        actors
            .limits
            .take(
                visitor.address,
                now,
                &[Rule::PendingRequests.of(visitor.address)],
            )
            .await?;
        let metadata = remote(app, provider).metadata().await?;
        let endpoint = metadata
            .authorization_endpoint
            .as_deref()
            .and_then(|url| app.outbound.check(url, provider.chosen_by).ok());
        let endpoint = endpoint.ok_or_else(|| {
            Code::BadGateway
                .because("The provider has no https `authorization_endpoint`. Tell an admin.")
        })?;
        let [state, nonce, verifier] = [(); 3].map(|()| Secret::generate(Purpose::SignIn));
        let redirect_uri = redirect_uri(app, &tenant.id);
        let challenge = pkce::challenge_for(verifier.expose());
        let request = [
            ("response_type", "code"),
            ("client_id", &provider.client_id),
            ("redirect_uri", &redirect_uri),
            ("scope", provider.scope.as_str()),
            ("state", state.expose()),
            ("nonce", nonce.expose()),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
        ];
        let anew = [("prompt", "login"), ("max_age", "0")]
            .into_iter()
            .filter(|_| self.fresh);
        let url = params::append(endpoint.as_str(), request.into_iter().chain(anew));
        let expires_at = self.expires_at;
        let visit = Visit {
            flow: Self {
                passed: None,
                ..self
            },
            issuer: provider.issuer.clone(),
            nonce,
            verifier,
            left_at: now,
        };
        let sealed = app
            .browser_vault
            .seal_value(&visit_owner(visitor, &tenant.id), &visit)?;
        app.store
            .write(async move |db| db.hold_request(&state.digest(), &sealed, expires_at).await)
            .await?;
        Ok(url)
    }
}

/// Handles the provider's callback. `answer` is the authorization response.
pub(crate) async fn come_back(
    actors: &Actors,
    visitor: &Visitor,
    tenant: &str,
    answer: &Params,
) -> Result<LoginResult> {
    let app = &actors.app;
    let catalog = actors.app.catalog().await?;
    let (tenant, provider) = provider_of(&catalog, tenant)?;
    let visit = take_visit(
        app,
        visit_owner(visitor, &tenant.id),
        answer.required("state")?,
    )
    .await?;
    let metadata = remote(app, provider).metadata().await?;
    // RFC 9207 §2.4
    let names_itself = answer.get("iss")?.map_or(
        !metadata.authorization_response_iss_parameter_supported,
        |iss| iss == provider.issuer,
    );
    require!(
        visit.issuer == provider.issuer && names_itself,
        AccessDenied,
        "This answer is not from your organization's provider. Start again."
    );
    if let Some(error) = answer.get("error")? {
        return Err(Code::AccessDenied.because(format!(
            "Your organization's provider did not sign you in. It said {}.",
            quoted(error)
        )));
    }
    let identity = redeem(app, tenant, provider, &visit, answer.required("code")?).await;
    if let Some(error) = identity
        .as_ref()
        .err()
        .filter(|error| !error.is_transient())
    {
        let event = Author::anonymous(visitor.address, app.now())
            .audit_event("sign_in", "unknown")
            .in_tenant(tenant.id.as_str());
        let event = event
            .with(serde_json::json!({"reason": error.description}))
            .refused();
        app.store
            .write(async move |db| db.audit(event).await)
            .await?;
    }
    let identity = identity?;
    let claims = provider.required_claims.clone();
    let browser = visitor.clone();
    let tenant = tenant.clone();
    let started = app.write(async move |app, db| {
        let user = federation::admit(&app, db, &tenant, &identity, None, browser.address).await?;
        let Some(user) = user else { return Ok(None) };
        let proof = Proof::Provider {
            tenant: tenant.id.into(),
            issuer: identity.issuer,
            claims,
        };
        sessions::start(&app, db, &browser, user, proof, identity.auth_time)
            .await
            .map(Some)
    });
    let started = started
        .await?
        .ok_or_else(|| Code::AccessDenied.because("This account is disabled. Ask an admin."))?;
    actors
        .limits
        .refund(Charge {
            buckets: vec![Rule::PendingRequests.of(visitor.address)],
            at: visit.left_at,
        })
        .await;
    visit.flow.complete_login(app, visitor, started).await
}

/// Consumes the [`Visit`] stored for `state`. An attempt from another browser is rolled back, so it
/// cannot use the `state` up.
async fn take_visit(app: &Arc<AppState>, owner: String, state: &str) -> Result<Visit> {
    let digest = sha256(state);
    app.write(async move |app, db| {
        let visit = db
            .take_request(&digest, app.now())
            .await?
            .and_then(|sealed| app.browser_vault.open_value(&owner, &sealed));
        visit.ok_or_else(|| {
            Code::AccessDenied.because(
                "This sign-in is over, or began in another browser. Start again from the \
                 application.",
            )
        })
    })
    .await
}

async fn redeem(
    app: &Arc<AppState>,
    tenant: &Tenant,
    provider: &SsoProvider,
    visit: &Visit,
    code: &str,
) -> Result<FederatedIdentity> {
    let name = secret_name(&tenant.id);
    let secret: Option<Secret> = app
        .read(async move |app, db| app.secret(db, &name).await)
        .await?;
    let redirect_uri = redirect_uri(app, &tenant.id);
    let form = [
        ("grant_type", "authorization_code"),
        ("code", code),
        ("redirect_uri", &redirect_uri),
        ("code_verifier", visit.verifier.expose()),
    ];
    let proof = secret
        .as_ref()
        .map_or(ClientProof::None, ClientProof::Secret);
    let tokens = remote(app, provider)
        .request_tokens(&provider.client_id, proof, &form)
        .await?;
    let token = |name: &str| tokens.get(name).and_then(Value::as_str).unwrap_or_default();
    let refused = |why: &str| -> Error {
        Code::AccessDenied.because(format!(
            "The provider's ID token is refused: {why}. Tell an admin."
        ))
    };
    let verified = remote(app, provider)
        .verify::<ProviderClaims>(token("id_token"))
        .await?;
    let (typ, claims) = verified.map_err(|fault| refused(fault.why()))?;
    let asked_at = visit.flow.fresh.then_some(visit.left_at);
    let sub = claims
        .check_id_token(
            typ.as_deref(),
            provider,
            visit.nonce.expose(),
            asked_at,
            app.now(),
        )
        .map_err(|error| refused(&error.description))?;
    let mut said: Value = unverified_part(token("id_token"), 1).unwrap_or_default();
    if let Some(claim) = provider.missing_claim(&said) {
        return Err(Code::AccessDenied.because(format!(
            "That account is not one of this organization's: its `{claim}` is not the one required."
        )));
    }
    let subject = provider.subject_in(&said).map(str::to_owned);
    let subject =
        subject.ok_or_else(|| refused(&format!("it has no `{}`", provider.subject_claim())))?;
    let mapping = tenant.rules.sso_groups.as_ref();
    let mut groups = mapping.map(|it| it.values_in(&said)).transpose()?;
    let lacks_groups = groups == Some(None);
    let lacks_email = said.get("email_verified").is_none();
    if lacks_groups || lacks_email {
        let fetched = userinfo(app, provider, token("access_token"), sub).await;
        if lacks_groups {
            // Going on without them could lift a `deny` rule.
            let fetched = fetched.as_ref().ok_or_else(|| {
                Code::BadGateway.because(
                    "Your organization's provider did not say which groups you are in, because \
                     its userinfo endpoint failed. Try again, or tell an admin.",
                )
            })?;
            groups = mapping.map(|it| it.values_in(fetched)).transpose()?;
        }
        if lacks_email {
            // The ID token's address must not pass for the one that userinfo calls verified.
            said = json::patched(said, serde_json::json!({"email": null}));
            said = json::patched(said, fetched.unwrap_or_default());
        }
    }
    let profile = Profile::read(&said);
    Ok(FederatedIdentity {
        issuer: provider.namespace(),
        subject,
        sub: sub.to_owned(),
        auth_time: claims.auth_time(provider, app.now()),
        session_id: claims.sid,
        stated_at: app.now(),
        profile,
        groups: groups.map(Option::unwrap_or_default),
    })
}

/// Fetches the UserInfo claims, since a provider may leave the profile out of the ID token (OpenID
/// Connect Core §5.4). `None` is a failure, and `null` a provider without the endpoint.
async fn userinfo(
    app: &AppState,
    provider: &SsoProvider,
    access_token: &str,
    subject: &str,
) -> Option<Value> {
    let metadata = remote(app, provider).metadata().await.ok()?;
    let Some(url) = &metadata.userinfo_endpoint else {
        return Some(Value::Null);
    };
    let answer = app
        .outbound
        .send(
            Method::GET,
            url,
            provider.chosen_by,
            256 * 1024,
            |request| request.bearer_auth(access_token),
        )
        .await;
    let answer = answer.ok().filter(|answer| answer.status.is_success())?;
    let claims = json::parse_object(&answer.body).ok()?;
    // §5.3.2
    (claims.get("sub")? == subject).then_some(claims)
}
