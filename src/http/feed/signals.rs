//! OpenID Shared Signals: the transmitter's metadata, stream management and polling.

use actix_web::HttpResponse;
use actix_web::http::Method;
use utoipa::openapi::{ArrayBuilder, OneOfBuilder, RefOr, Schema};

use crate::http::call::Call;
use crate::http::openapi::{Components, Description, any_object, schema_of};
use crate::http::routes::{Audience, Routes};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::signals;
use crate::revocation::signals::Receiver;
use crate::revocation::signals::poll::{Poll, Polled};
use crate::revocation::signals::streams::{
    Status, StreamConfiguration, StreamRequest, VerificationRequest,
};

pub(super) fn routes(routes: &mut Routes) {
    routes
        .add(
            Audience::Anyone,
            Method::GET,
            "/.well-known/ssf-configuration",
            metadata,
        )
        .also_at_root()
        .describe("Shared Signals transmitter metadata")
        .answers_with(200, any_object);
    const STREAM: &str = "/ssf/stream";
    add(routes, Method::POST, STREAM, "Create a stream", create)
        .body::<StreamRequest>()
        .answers::<StreamConfiguration>(201);
    add(routes, Method::GET, STREAM, "Read one stream, or all", read)
        .query(&["stream_id"])
        .answers_with(200, one_or_all);
    add(routes, Method::PATCH, STREAM, "Change a stream", update)
        .body::<StreamRequest>()
        .answers::<StreamConfiguration>(200);
    add(routes, Method::PUT, STREAM, "Replace a stream", update)
        .body::<StreamRequest>()
        .answers::<StreamConfiguration>(200);
    add(routes, Method::DELETE, STREAM, "Delete a stream", delete)
        .query(&["stream_id"])
        .answers_empty(204);
    add(
        routes,
        Method::GET,
        "/ssf/status",
        "Read a stream's status",
        status,
    )
    .query(&["stream_id"])
    .answers::<Status>(200);
    add(
        routes,
        Method::POST,
        "/ssf/status",
        "Set a stream's status",
        set_status,
    )
    .body::<Status>()
    .answers::<Status>(200);
    add(
        routes,
        Method::POST,
        "/ssf/verify",
        "Ask for a verification event",
        verify,
    )
    .body::<VerificationRequest>()
    .answers_empty(204);
    add(
        routes,
        Method::POST,
        "/ssf/poll/{stream_id}",
        "Poll for events (RFC 8936)",
        poll,
    )
    .body::<Poll>()
    .answers::<Polled>(200);
}

fn add<'a>(
    routes: &'a mut Routes,
    method: Method,
    path: &str,
    summary: &str,
    handler: impl AsyncFn(Receiver, Call) -> Result<HttpResponse> + Copy + 'static,
) -> &'a mut Description {
    let authenticated = async move |call: Call| {
        let token = call.bearer().ok_or_else(|| {
            Code::InvalidToken.because("Send a Bearer token of scope `ssf.manage`.")
        })?;
        let receiver = Receiver::authenticate(
            call.app(),
            token.expose(),
            !call.request.method().is_safe(),
            call.caller(),
        )
        .await?;
        handler(receiver, call).await
    };
    routes
        .add(Audience::Servers, method, path, authenticated)
        .describe(summary)
        .secured_by(&["access_token"])
}

fn one_or_all(components: &mut Components) -> RefOr<Schema> {
    let stream = schema_of::<StreamConfiguration>(components);
    OneOfBuilder::new()
        .item(stream.clone())
        .item(ArrayBuilder::new().items(stream))
        .into()
}

async fn metadata(call: Call) -> Result<HttpResponse> {
    require!(
        call.app().settings.tokens.client_credentials,
        NotFound,
        "Shared Signals is off, because `tokens.client_credentials` is."
    );
    Ok(HttpResponse::Ok().json(signals::transmitter_metadata(&call.app().issuer)))
}

fn stream_id(call: &Call) -> Result<String> {
    call.query()?.required("stream_id").map(str::to_owned)
}

async fn create(receiver: Receiver, mut call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Created().json(receiver.create_stream(call.json().await?).await?))
}

async fn read(receiver: Receiver, call: Call) -> Result<HttpResponse> {
    Ok(match call.query()?.owned("stream_id")? {
        Some(id) => HttpResponse::Ok().json(receiver.stream(id).await?),
        None => HttpResponse::Ok().json(receiver.streams().await?),
    })
}

async fn update(receiver: Receiver, mut call: Call) -> Result<HttpResponse> {
    let replace = call.request.method() == Method::PUT;
    Ok(HttpResponse::Ok().json(receiver.update_stream(call.json().await?, replace).await?))
}

async fn delete(receiver: Receiver, call: Call) -> Result<HttpResponse> {
    receiver.delete_stream(stream_id(&call)?).await?;
    Ok(HttpResponse::NoContent().finish())
}

async fn status(receiver: Receiver, call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(receiver.status(stream_id(&call)?).await?))
}

async fn set_status(receiver: Receiver, mut call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(receiver.set_status(call.json().await?).await?))
}

async fn verify(receiver: Receiver, mut call: Call) -> Result<HttpResponse> {
    receiver.request_verification(call.json().await?).await?;
    Ok(HttpResponse::NoContent().finish())
}

async fn poll(receiver: Receiver, mut call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(receiver.poll(call.id()?, call.json().await?).await?))
}
