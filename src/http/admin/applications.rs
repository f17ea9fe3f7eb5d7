//! The admin API for resources, clients, and the rules for metadata documents.

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};

use super::answers::{list, list_schema, receipt_schema, with_receipt};
use super::collection::{editable, readable};
use crate::admin::Admin;
use crate::admin::applications::Applications;
use crate::admin::client_transfer::{self, MAX_IMPORT_BYTES};
use crate::admin::clients::Clients;
use crate::admin::document_rules::DocumentRules;
use crate::admin::resources::Resources;
use crate::admin::signal_streams::SignalStreams;
use crate::api::clients::{ClientView, Import, Imported, PortableClient, Rotation};
use crate::api::common::Removal;
use crate::http::call::Call;
use crate::http::routes::Routes;
use crate::protocol::error::Result;
use crate::protocol::json;
use crate::store::Page;

pub(super) fn routes(routes: &mut Routes) {
    editable::<Resources>(routes);
    editable::<Clients>(routes);
    editable::<DocumentRules>(routes);
    editable::<Applications>(routes);
    readable::<SignalStreams>(routes);
    routes
        .admin(Method::POST, "/clients/{id}/revoke", revoke_client)
        .describe("Revoke a client's tokens, for all its users")
        .query(&["wait"])
        .answers_with(200, receipt_schema::<Removal>);
    routes
        .admin(Method::POST, "/clients/{id}/rotate", rotate_secret)
        .describe("Give a client a new secret")
        .body::<Rotation>()
        .answers::<ClientView>(200);
    routes
        .admin(Method::POST, "/clients/export", export_clients)
        .describe("Export clients, with the hashes of their secrets")
        .query(&["limit", "cursor"])
        .answers_with(200, |components| {
            list_schema::<PortableClient>("clients", components)
        });
    routes
        .admin(Method::POST, "/clients/import", import_clients)
        .describe("Import clients, all or none")
        .body::<Import>()
        .answers::<Imported>(200);
}

async fn revoke_client(admin: Admin, call: Call) -> Result<HttpResponse> {
    with_receipt(&call, StatusCode::OK, Clients::revoke(admin, call.id()?)).await
}

async fn rotate_secret(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok()
        .json(Clients::rotate_secret(admin, call.id()?, call.json().await?).await?))
}

async fn export_clients(admin: Admin, call: Call) -> Result<HttpResponse> {
    Ok(list(
        "clients",
        client_transfer::export(admin, Page::read(&call.query()?)?).await?,
    ))
}

async fn import_clients(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    admin.require_server()?;
    let import = json::parse(&call.body_up_to(MAX_IMPORT_BYTES).await?)?;
    Ok(HttpResponse::Ok().json(client_transfer::import(admin, import).await?))
}
