//! The admin API for groups, and for questions about access.

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};

use super::answers::{list, list_schema, receipt_schema, with_receipt};
use super::collection::editable;
use crate::admin::groups::Groups;
use crate::admin::tenants::Tenants;
use crate::admin::{Admin, access, explain};
use crate::api::access::{AccessView, ExplainQuery, Explanation};
use crate::api::groups::{MemberView, Membership};
use crate::api::record::Record;
use crate::api::tenants::TenantView;
use crate::http::call::Call;
use crate::http::routes::Routes;
use crate::protocol::error::Result;
use crate::protocol::group_mapping::GroupMapping;
use crate::store::Page;

pub(super) fn routes(routes: &mut Routes) {
    editable::<Groups>(routes);
    routes
        .admin(Method::GET, "/groups/{id}/members", list_members)
        .describe("List a group's members")
        .query(&["limit", "cursor"])
        .answers_with(200, |components| {
            list_schema::<MemberView>(MemberView::PLURAL, components)
        });
    routes
        .admin(Method::PUT, "/groups/{id}/members/{member_id}", join)
        .describe("Add a user or a service to a group")
        .query(&["wait"])
        .answers_with(200, receipt_schema::<Membership>);
    routes
        .admin(Method::DELETE, "/groups/{id}/members/{member_id}", leave)
        .describe("Remove a user or a service from a group")
        .query(&["wait"])
        .answers_with(200, receipt_schema::<Membership>);
    routes
        .admin(Method::PUT, "/tenants/{id}/sso/groups", map_groups)
        .describe("Fill a tenant's groups from a claim of its provider")
        .query(&["wait"])
        .body::<GroupMapping>()
        .answers_with(200, receipt_schema::<TenantView>);
    routes
        .admin(Method::DELETE, "/tenants/{id}/sso/groups", unmap_groups)
        .describe("Stop filling groups from the provider, and end the memberships that it gave")
        .query(&["wait"])
        .answers_with(200, receipt_schema::<TenantView>);
    routes
        .admin(Method::GET, "/resources/{id}/explain", explain_call)
        .describe("Say whether a call would pass, and why")
        .typed_query::<ExplainQuery>()
        .answers::<Explanation>(200);
    routes
        .admin(
            Method::GET,
            "/resources/{id}/access",
            list_access_to_resource,
        )
        .describe("List everyone who has access to a resource")
        .query(&["limit", "cursor"])
        .answers_with(200, |components| {
            list_schema::<AccessView>(AccessView::PLURAL, components)
        });
    routes
        .admin(Method::GET, "/users/{id}/access", list_access_of_user)
        .describe("List everything that a user or a service can reach")
        .answers_with(200, |components| {
            list_schema::<AccessView>(AccessView::PLURAL, components)
        });
}

async fn list_members(admin: Admin, call: Call) -> Result<HttpResponse> {
    let members = Groups::members(admin, call.id()?, Page::read(&call.query()?)?).await?;
    Ok(list(MemberView::PLURAL, members))
}

async fn join(admin: Admin, call: Call) -> Result<HttpResponse> {
    let (group, member) = call.two_ids()?;
    with_receipt(&call, StatusCode::OK, Groups::join(admin, group, member)).await
}

async fn leave(admin: Admin, call: Call) -> Result<HttpResponse> {
    let (group, member) = call.two_ids()?;
    with_receipt(&call, StatusCode::OK, Groups::leave(admin, group, member)).await
}

async fn map_groups(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    let change = Tenants::map_groups(admin, call.id()?, Some(call.json().await?));
    with_receipt(&call, StatusCode::OK, change).await
}

async fn unmap_groups(admin: Admin, call: Call) -> Result<HttpResponse> {
    with_receipt(
        &call,
        StatusCode::OK,
        Tenants::map_groups(admin, call.id()?, None),
    )
    .await
}

async fn explain_call(admin: Admin, call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(explain::explain(admin, call.id()?, call.query()?.read()?).await?))
}

async fn list_access_to_resource(admin: Admin, call: Call) -> Result<HttpResponse> {
    let access = access::to_resource(admin, call.id()?, Page::read(&call.query()?)?).await?;
    Ok(list(AccessView::PLURAL, access))
}

async fn list_access_of_user(admin: Admin, call: Call) -> Result<HttpResponse> {
    Ok(list(
        AccessView::PLURAL,
        access::of_user(admin, call.id()?).await?,
    ))
}
