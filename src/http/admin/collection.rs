//! The routes that every collection has.

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};

use super::answers::{self, list_schema, receipt_schema, with_receipt};
use crate::admin::{Admin, Collection, Editable};
use crate::api::common::Removal;
use crate::api::record::Record;
use crate::http::call::Call;
use crate::http::routes::Routes;
use crate::protocol::error::Result;
use crate::store::Page;

/// The paths of the collection and of one record, and the collection's name in words.
fn names<C: Collection>() -> (String, String, String) {
    let path = C::View::PATH.to_owned();
    (
        path.clone(),
        format!("{path}/{{id}}"),
        C::View::PLURAL.replace('_', " "),
    )
}

pub(super) fn readable<C: Collection>(routes: &mut Routes) {
    let (all, one, words) = names::<C>();
    routes
        .admin(Method::GET, &all, list::<C>)
        .describe(format!("List {words}"))
        .query(&["limit", "cursor"])
        .typed_query::<C::Query>()
        .answers_with(200, |components| {
            list_schema::<C::View>(C::View::PLURAL, components)
        });
    routes
        .admin(Method::GET, &one, get::<C>)
        .describe(format!("Read one of the {words}"))
        .answers::<C::View>(200);
    routes
        .admin(Method::DELETE, &one, delete::<C>)
        .describe(format!("Delete or revoke one of the {words}"))
        .query(&["wait"])
        .typed_query::<C::Deletion>()
        .answers_with(200, receipt_schema::<Removal>);
}

pub(super) fn editable<C: Editable>(routes: &mut Routes) {
    readable::<C>(routes);
    let (all, one, words) = names::<C>();
    routes
        .admin(Method::POST, &all, create::<C>)
        .describe(format!("Add to the {words}"))
        .query(&["wait"])
        .body::<C::New>()
        .answers_with(201, receipt_schema::<C::View>);
    routes
        .admin(Method::PATCH, &one, update::<C>)
        .describe(format!("Change one of the {words}"))
        .query(&["wait"])
        .body::<C::Patch>()
        .answers_with(200, receipt_schema::<C::View>);
}

async fn list<C: Collection>(admin: Admin, call: Call) -> Result<HttpResponse> {
    let query = call.query()?;
    let page = Page::read(&query)?;
    Ok(answers::list(
        C::View::PLURAL,
        C::list(admin, query.read()?, page).await?,
    ))
}

async fn get<C: Collection>(admin: Admin, call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(C::get(admin, call.id()?).await?))
}

async fn delete<C: Collection>(admin: Admin, call: Call) -> Result<HttpResponse> {
    with_receipt(
        &call,
        StatusCode::OK,
        C::delete(admin, call.id()?, call.query()?.read()?),
    )
    .await
}

async fn create<C: Editable>(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    let change = C::create(admin, call.json().await?);
    with_receipt(&call, StatusCode::CREATED, change).await
}

async fn update<C: Editable>(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    let change = C::update(admin, call.id()?, call.json().await?);
    with_receipt(&call, StatusCode::OK, change).await
}
