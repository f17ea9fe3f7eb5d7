//! The endpoints to which a client posts a form, and userinfo.

use actix_web::HttpResponse;
use actix_web::http::{Method, header};
use strum::VariantArray;

use crate::access::dpop::Proofs;
use crate::actors::token_issuer::{
    ClientForm, Identity, Introspect, IssueTokens, RevokeToken, Tokens, UserInfo,
};
use crate::crypto::dpop;
use crate::http::call::Call;
use crate::http::reply;
use crate::http::routes::{Audience, Routes};
use crate::login::device::{self, DeviceCodes};
use crate::login::pushed::{self, Pushed};
use crate::protocol::attempt::Attempt;
use crate::protocol::claims::Introspection;
use crate::protocol::endpoints::TOKEN_PATHS;
use crate::protocol::error::{Code, Result};
use crate::protocol::grant_type::GrantType;
use crate::protocol::params::Params;

const CLIENT_FORM: &[&str] = &[
    "client_id",
    "client_secret",
    "client_assertion_type",
    "client_assertion",
];
const DEVICE_FORM: &[&str] = &["scope", "resource", "client_id", "client_secret"];
const PUSHED_FORM: &[&str] = &[
    "response_type",
    "redirect_uri",
    "code_challenge",
    "code_challenge_method",
    "scope",
    "resource",
    "state",
    "nonce",
    "dpop_jkt",
    "client_id",
    "client_secret",
];
const CLIENT: &[&str] = &["", "client_secret"];

pub(super) fn routes(routes: &mut Routes) {
    (routes
        .add(Audience::Anyone, Method::POST, "/oauth/token", token)
        .also_at(&TOKEN_PATHS))
    .describe("Get tokens (RFC 6749)")
    .secured_by(CLIENT)
    .form(["grant_type"])
    .form(
        GrantType::VARIANTS
            .iter()
            .flat_map(|grant_type| grant_type.parameters()),
    )
    .form(CLIENT_FORM)
    .answers::<Tokens>(200);
    (routes.add(
        Audience::Anyone,
        Method::POST,
        "/oauth/device",
        device_codes,
    ))
    .describe("Get a code for a person to enter (RFC 8628)")
    .secured_by(CLIENT)
    .form(DEVICE_FORM)
    .answers::<DeviceCodes>(200);
    (routes.add(Audience::Anyone, Method::POST, "/oauth/par", push))
        .describe("Push an authorization request (RFC 9126)")
        .secured_by(CLIENT)
        .form(PUSHED_FORM)
        .answers::<Pushed>(201);
    (routes.add(Audience::Anyone, Method::POST, "/oauth/revoke", revoke))
        .describe("Revoke a token (RFC 7009)")
        .secured_by(CLIENT)
        .form(["token"])
        .form(CLIENT_FORM)
        .answers_empty(200);
    (routes.add(
        Audience::Servers,
        Method::POST,
        "/oauth/introspect",
        introspect,
    ))
    .describe("Ask about a token or an API key (RFC 7662)")
    .secured_by(CLIENT)
    .form(["token"])
    .form(CLIENT_FORM)
    .answers::<Introspection>(200);
    for method in [Method::GET, Method::POST] {
        (routes.add(Audience::Anyone, method, "/oauth/userinfo", userinfo))
            .describe("Who the user is (OpenID Connect)")
            .secured_by(&["access_token"])
            .answers::<Identity>(200);
    }
}

async fn client_form(call: &mut Call) -> Result<ClientForm> {
    let body = call.form_body().await?;
    read_client_form(call, &body)
}

fn read_client_form(call: &Call, body: &[u8]) -> Result<ClientForm> {
    Ok(ClientForm {
        params: Params::parse(body)?,
        authorization: call.header(header::AUTHORIZATION).map(str::to_owned),
        proofs: proofs(call),
        caller: call.caller(),
    })
}

fn proofs(call: &Call) -> Proofs {
    let headers = call
        .request
        .headers()
        .get_all("dpop")
        .map(|value| value.to_str().unwrap_or_default().to_owned());
    Proofs {
        headers: headers.collect(),
        method: call.request.method().to_string(),
        path: call.request.path().to_owned(),
    }
}

async fn device_codes(mut call: Call) -> Result<HttpResponse> {
    let form = client_form(&mut call).await?;
    let attempt = Attempt::authorization(&form.params);
    Ok(HttpResponse::Ok().json(
        device::request(&call.actors, form)
            .await
            .map_err(|error| call.refused(attempt, error))?,
    ))
}

async fn push(mut call: Call) -> Result<HttpResponse> {
    let form = client_form(&mut call).await?;
    let attempt = Attempt::authorization(&form.params);
    Ok(HttpResponse::Created().json(
        pushed::push(&call.actors, form)
            .await
            .map_err(|error| call.refused(attempt, error))?,
    ))
}

async fn token(mut call: Call) -> Result<HttpResponse> {
    let body = call.form_body().await;
    let issue = async {
        call.actors
            .tokens
            .ask(IssueTokens(read_client_form(&call, &body.clone()?)?))
            .await
    };
    let tokens = issue.await.map_err(|error| {
        // A device that is still polling is not recorded as a refusal.
        if matches!(error.code, Code::AuthorizationPending | Code::SlowDown) {
            return error;
        }
        let params = Params::parse(&body.unwrap_or_default()).unwrap_or_default();
        call.refused(
            Attempt::token(&params, call.header(header::AUTHORIZATION)),
            error,
        )
    })?;
    // RFC 6749 §5.1
    Ok(HttpResponse::Ok()
        .insert_header((header::PRAGMA, "no-cache"))
        .json(tokens))
}

async fn revoke(mut call: Call) -> Result<HttpResponse> {
    let form = client_form(&mut call).await?;
    call.actors.tokens.ask(RevokeToken(form)).await?;
    Ok(HttpResponse::Ok().finish())
}

async fn introspect(mut call: Call) -> Result<HttpResponse> {
    let form = client_form(&mut call).await?;
    Ok(HttpResponse::Ok().json(call.actors.tokens.ask(Introspect(form)).await?))
}

async fn userinfo(call: Call) -> Result<HttpResponse> {
    if let Some(token) = dpop::token_in("DPoP", call.header(header::AUTHORIZATION)) {
        let asked = UserInfo {
            token: token.to_owned().into(),
            proofs: Some(proofs(&call)),
        };
        let answer = call.actors.tokens.ask(asked).await;
        return Ok(answer.map_or_else(
            |error| reply::dpop_error(&error),
            |identity| HttpResponse::Ok().json(identity),
        ));
    }
    let token = call.bearer().ok_or_else(|| {
        Code::InvalidToken.because("Send an access token as `Authorization: Bearer TOKEN`.")
    })?;
    Ok(HttpResponse::Ok().json(
        call.actors
            .tokens
            .ask(UserInfo {
                token,
                proofs: None,
            })
            .await?,
    ))
}
