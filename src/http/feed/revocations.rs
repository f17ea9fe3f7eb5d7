//! The revocation feed. `docs/feed.md` is its contract.

use std::convert::Infallible;

use actix_web::HttpResponse;
use actix_web::http::{Method, header};
use futures_util::stream;

use crate::actors::client_registry::Authenticate;
use crate::actors::revocation_broadcaster::{
    Acknowledge, DenylistPage, ReadDenylist, Release, Subscribe,
};
use crate::crypto::secret::hex;
use crate::http::call::Call;
use crate::http::routes::{Audience, Routes};
use crate::protocol::client_auth::ClientCredentials;
use crate::protocol::error::{Code, Result};
use crate::protocol::feed::{Acknowledgement, Feature, Lease};
use crate::protocol::id::ClientId;
use crate::protocol::params::Params;
use crate::protocol::stamp::Stamp;

const EVENT_STREAM: &str = "text/event-stream";

/// The resource whose credentials a request has.
struct OwnResource {
    uri: String,
    client_id: ClientId,
    has_rules: bool,
    /// Rises when the resource's credentials are revoked, and not when they are only rotated.
    client_stamp: Stamp,
}

pub(super) fn routes(routes: &mut Routes) {
    routes.add(
        Audience::Servers,
        Method::GET,
        "/revocations/stream",
        subscribe,
    );
    routes
        .add(Audience::Servers, Method::GET, "/revocations", denylist)
        .describe("A resource's live denylist")
        .secured_by(&["client_secret"])
        .query(&["after", "limit"])
        .answers::<DenylistPage>(200);
    routes
        .add(
            Audience::Servers,
            Method::POST,
            "/revocations/ack",
            acknowledge,
        )
        .describe("Say what a verifier has applied, and renew its lease")
        .secured_by(&["client_secret"])
        .body::<Acknowledgement>()
        .answers::<Lease>(200);
    routes
        .add(
            Audience::Servers,
            Method::DELETE,
            "/revocations/ack/{instance}",
            release,
        )
        .describe("Give a lease back")
        .secured_by(&["client_secret"])
        .answers_empty(204);
}

/// Authenticates a resource server. Returns its resource, and the hash of the secret that it used.
async fn authenticate(call: &Call) -> Result<(OwnResource, String)> {
    let credentials =
        ClientCredentials::read(call.header(header::AUTHORIZATION), &Params::default())?;
    let proved = call
        .actors
        .clients
        .ask(Authenticate {
            credentials,
            caller: call.caller(),
        })
        .await?;
    let resource = call
        .app()
        .catalog()
        .await?
        .resource_of_client(&proved.client.id)
        .map(|resource| OwnResource {
            uri: resource.spec.uri.clone(),
            client_id: resource.client_id.clone(),
            has_rules: resource.spec.rules.is_some(),
            client_stamp: proved.client.stamp,
        });
    resource.zip(proved.secret_hash).ok_or_else(|| {
        Code::InvalidClient.because(
            "These are not the credentials of an enabled resource. Use those from `hallpass \
             resource add`.",
        )
    })
}

async fn subscribe(call: Call) -> Result<HttpResponse> {
    let (resource, secret_hash) = authenticate(&call).await?;
    let message = Subscribe {
        client_id: resource.client_id,
        secret_hash,
        last_event_id: call.header("last-event-id").and_then(|id| id.parse().ok()),
    };
    let subscription = call.actors.broadcaster.ask(message).await?;
    let events = stream::unfold(subscription, async |mut subscription| {
        Some((
            Ok::<_, Infallible>(subscription.next().await?),
            subscription,
        ))
    });
    // nginx would otherwise hold events back in its buffer.
    Ok(HttpResponse::Ok()
        .content_type(EVENT_STREAM)
        .insert_header(("x-accel-buffering", "no"))
        .force_close()
        .streaming(events))
}

async fn denylist(call: Call) -> Result<HttpResponse> {
    if call
        .header(header::ACCEPT)
        .is_some_and(|accept| accept.starts_with(EVENT_STREAM))
    {
        return subscribe(call).await;
    }
    let resource = authenticate(&call).await?.0;
    let query = call.query()?;
    // Admin lists call this parameter `cursor`, so both names are accepted.
    let after = query
        .whole_number("after")?
        .or(query.whole_number("cursor")?)
        .unwrap_or(0);
    let message = ReadDenylist {
        audience: resource.uri,
        after,
        limit: query.whole_number("limit")?,
    };
    Ok(HttpResponse::Ok().json(call.actors.broadcaster.ask(message).await?))
}

async fn acknowledge(mut call: Call) -> Result<HttpResponse> {
    let (resource, _) = authenticate(&call).await?;
    let acknowledgement: Acknowledgement = call.json().await?;
    let binding_key = Feature::Rules.is_in(&acknowledgement.enforces).then(|| {
        let stamp = resource.client_stamp.0.to_be_bytes();
        hex(&call
            .app()
            .refresh_key
            .tag(&[b"binding key", resource.client_id.as_bytes(), &stamp]))
    });
    let message = Acknowledge {
        has_rules: resource.has_rules,
        audience: resource.uri,
        client_id: resource.client_id,
        acknowledgement,
        caller: call.caller(),
    };
    let lease = call.actors.broadcaster.ask(message).await?;
    Ok(HttpResponse::Ok().json(Lease {
        binding_key,
        ..lease
    }))
}

async fn release(call: Call) -> Result<HttpResponse> {
    let audience = authenticate(&call).await?.0.uri;
    call.actors
        .broadcaster
        .ask(Release {
            audience,
            instance: call.id()?,
        })
        .await?;
    Ok(HttpResponse::NoContent().finish())
}
