//! Proves a service's identity at its provider, by verifying a token issued for the service's
//! credential.

use serde_json::Value;

use crate::actors::Actors;
use crate::actors::token_issuer::ServiceToken;
use crate::crypto::secret::Secret;
use crate::outbound::issuers::{ClientProof, RemoteIssuer};
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::time::Timestamp;
use crate::services::credentials;
use crate::services::providers::{self, Credential};
use crate::store::audit::Author;
use crate::store::services::Service;

/// Returns the provider's issuer, and the service's client id there.
pub(super) async fn obtain(
    actors: &Actors,
    by: &Author,
    service: &Service,
    supplied: Option<Secret>,
) -> Result<(String, String)> {
    let app = &actors.app;
    require!(
        service.own_keys == supplied.is_some(),
        InvalidRequest,
        "`token` is needed for a service with its own keys, and only for one: an access token that \
         it got from its provider."
    );
    let credential = credentials::current(app, &service.id)
        .await?
        .ok_or_else(|| Code::NotFound.because("The service has just been deleted."))?;
    let Some(idp_id) = &service.idp_id else {
        let request = ServiceToken {
            client_id: credential.client_id.into(),
            secret: credential.client_secret,
            resource_id: None,
            by: by.clone(),
        };
        let token = actors
            .tokens
            .ask(request)
            .await
            .map_err(|error| error.refusing_as(Code::Conflict))?;
        let claims = app
            .live_access_token(token.expose())
            .await
            .map_err(|error| error.refusing_as(Code::Conflict))?;
        return Ok((claims.iss, claims.sub));
    };
    let (idp, settings) = providers::stored(app, idp_id).await?;
    let provider = app
        .outbound
        .issuer(&credential.issuer, *idp.chosen_by, app.now());
    let assertion = credential.assertion(app.now())?;
    let token = match supplied {
        Some(token) => token,
        None => {
            let requested = [
                ("grant_type", Some("client_credentials")),
                ("scope", settings.scope.as_deref()),
                ("resource", settings.resource.as_deref()),
            ];
            let form: Vec<_> = requested
                .into_iter()
                .filter_map(|(name, value)| Some((name, value?)))
                .collect();
            let tokens = provider
                .request_tokens(
                    &credential.client_id,
                    proof_by(&credential, assertion.as_ref()),
                    &form,
                )
                .await?;
            tokens
                .get("access_token")
                .and_then(Value::as_str)
                .unwrap_or_default()
                .to_owned()
                .into()
        }
    };
    let refused = |why: &str| -> Error {
        let code = if service.own_keys {
            Code::InvalidRequest
        } else {
            Code::BadGateway
        };
        code.because(format!(
            "The provider's token for this service is refused: {why}."
        ))
    };
    let claims = claims_of(provider, &credential, &token, app.now())
        .await?
        .map_err(refused)?;
    if let Some(why) = objection_to(&claims, &credential, app.now()) {
        return Err(refused(why));
    }
    Ok((credential.issuer, credential.client_id))
}

fn proof_by<'a>(credential: &'a Credential, assertion: Option<&'a Secret>) -> ClientProof<'a> {
    match (&credential.client_secret, assertion) {
        (Some(secret), _) => ClientProof::Secret(secret),
        (None, assertion) => assertion.map_or(ClientProof::None, ClientProof::Assertion),
    }
}

/// Verifies a JWT by its signature, or any other token by introspection (RFC 7662), and returns its
/// claims. The inner error is the reason for a refusal.
async fn claims_of(
    provider: RemoteIssuer<'_>,
    credential: &Credential,
    token: &Secret,
    now: Timestamp,
) -> Result<Result<Value, &'static str>> {
    if token.expose().matches('.').count() == 2 && token.expose().starts_with("ey") {
        return Ok(match provider.verify::<Value>(token.expose()).await? {
            Ok((_, claims)) if claims.get("iss").is_some() && claims.get("exp").is_some() => {
                Ok(claims)
            }
            Ok(_) => Err("it lacks `iss` or `exp`"),
            Err(fault) => Err(fault.why()),
        });
    }
    let assertion = credential.assertion(now)?;
    let proof = proof_by(credential, assertion.as_ref());
    Ok(
        match provider
            .introspect(&credential.client_id, proof, token)
            .await?
        {
            Some(said) if said.get("active").is_some_and(|active| active == true) => Ok(said),
            Some(_) => Err("the provider says that it is not active"),
            None => Err("it is no JWT, and the provider has no introspection; have it issue JWTs"),
        },
    )
}

fn objection_to(claims: &Value, credential: &Credential, now: Timestamp) -> Option<&'static str> {
    // RFC 9068 has `client_id`. Okta has `cid`, and Keycloak `azp`.
    let holder = ["client_id", "cid", "azp", "sub"]
        .iter()
        .find_map(|name| claims.get(name));
    if claims
        .get("iss")
        .is_some_and(|iss| *iss != credential.issuer)
    {
        Some("it names another issuer")
    } else if claims.get("exp").is_some_and(|exp| {
        exp.as_f64()
            .is_none_or(|exp| Timestamp::from_claim(exp) <= now)
    }) {
        Some("it has expired")
    } else {
        holder
            .is_none_or(|holder| *holder != credential.client_id)
            .then_some("it is for another client")
    }
}
