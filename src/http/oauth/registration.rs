//! Client registration (RFC 7591) and its management (RFC 7592).

use actix_web::HttpResponse;
use actix_web::http::Method;

use crate::actors::client_registry::{Manage, Management, Register};
use crate::api::clients::ClientInformation;
use crate::crypto::secret::{Purpose, Secret};
use crate::http::call::Call;
use crate::http::routes::{Audience, Routes};
use crate::protocol::attempt::Attempt;
use crate::protocol::client_metadata::RegistrationRequest;
use crate::protocol::endpoints::REGISTER_PATHS;
use crate::protocol::error::Result;

pub(super) fn routes(routes: &mut Routes) {
    (routes
        .add(Audience::Anyone, Method::POST, "/oauth/register", register)
        .also_at(&REGISTER_PATHS))
    .describe("Register a client (RFC 7591)")
    .secured_by(&["", "initial_access_token"])
    .body::<RegistrationRequest>()
    .answers::<ClientInformation>(201);
    (routes.add(
        Audience::Anyone,
        Method::POST,
        "/admin/register",
        register_protected,
    ))
    .describe("Register a client with an initial access token (RFC 7591)")
    .secured_by(&["initial_access_token"])
    .body::<RegistrationRequest>()
    .answers::<ClientInformation>(201);

    let paths = REGISTER_PATHS.map(|path| format!("{path}/{{client_id}}"));
    for (method, verb) in [
        (Method::GET, "Read"),
        (Method::PUT, "Replace"),
        (Method::DELETE, "Delete"),
    ] {
        let route = routes.add(
            Audience::Anyone,
            method.clone(),
            "/oauth/register/{client_id}",
            manage,
        );
        let description = route
            .also_at(&paths.each_ref().map(String::as_str))
            .describe(format!("{verb} a registration (RFC 7592)"));
        match method {
            Method::DELETE => description.answers_empty(204),
            Method::PUT => description
                .body::<RegistrationRequest>()
                .answers::<ClientInformation>(200),
            _ => description.answers::<ClientInformation>(200),
        }
        .secured_by(&["registration_token"]);
    }
}

async fn register(call: Call) -> Result<HttpResponse> {
    // Some clients send along a stale access token, which must not turn an open registration into a
    // refusal.
    let token = call.bearer().filter(|token| {
        token
            .expose()
            .starts_with(Purpose::InitialAccessToken.prefix())
    });
    register_with(call, token).await
}

async fn register_protected(call: Call) -> Result<HttpResponse> {
    let token = bearer_or_blank(&call);
    register_with(call, Some(token)).await
}

async fn register_with(mut call: Call, token: Option<Secret>) -> Result<HttpResponse> {
    let body = call.body().await;
    let register = async {
        call.actors
            .clients
            .ask(Register {
                body: body.clone()?,
                token,
                caller: call.caller(),
            })
            .await
    };
    let information = register
        .await
        .map_err(|error| call.refused(Attempt::registration(&body.unwrap_or_default()), error))?;
    Ok(HttpResponse::Created().json(information))
}

async fn manage(mut call: Call) -> Result<HttpResponse> {
    let action = match *call.request.method() {
        Method::PUT => Management::Update(call.body().await?),
        Method::DELETE => Management::Delete,
        _ => Management::Read,
    };
    let message = Manage {
        unverified_id: call.id()?,
        token: bearer_or_blank(&call),
        action,
        caller: call.caller(),
    };
    Ok(match call.actors.clients.ask(message).await? {
        Some(information) => HttpResponse::Ok().json(information),
        None => HttpResponse::NoContent().finish(),
    })
}

/// Returns the bearer token or an empty one, so that a missing token is refused like a wrong one.
fn bearer_or_blank(call: &Call) -> Secret {
    call.bearer().unwrap_or_else(|| String::new().into())
}
