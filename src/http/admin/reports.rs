//! The read-only parts of the admin API: subscribers, the audit log, refusals and activity.

use actix_web::HttpResponse;
use actix_web::http::{Method, header};

use super::answers::{list, list_schema};
use crate::admin::audit_export::{self, Export};
use crate::admin::{Admin, activity, audit, refusals, subscribers};
use crate::api::activity::{Activity, ActivityQuery};
use crate::api::audit::{AuditQuery, AuditView, ExportOptions};
use crate::api::refusals::{RefusalQuery, RefusalView};
use crate::api::subscribers::SubscriberView;
use crate::http::call::Call;
use crate::http::routes::Routes;
use crate::protocol::error::Result;
use crate::store::Page;

pub(super) fn routes(routes: &mut Routes) {
    routes
        .admin(Method::GET, "/subscribers", list_subscribers)
        .describe("List the verifiers that hold leases")
        .answers_with(200, |components| {
            list_schema::<SubscriberView>("subscribers", components)
        });
    routes
        .admin(Method::GET, "/audit", list_audit)
        .describe("List audit events")
        .query(&["limit", "cursor"])
        .typed_query::<AuditQuery>()
        .answers_with(200, |components| {
            list_schema::<AuditView>("events", components)
        });
    routes
        .admin(Method::GET, "/audit/export", export_audit)
        .describe("Export audit events; `format` is jsonl or csv")
        .typed_query::<ExportOptions>()
        .typed_query::<AuditQuery>()
        .answers_file(&audit_export::MEDIA_TYPES);
    routes
        .admin(Method::GET, "/refusals", list_refusals)
        .describe("List recent refused requests, and why")
        .query(&["limit", "cursor"])
        .typed_query::<RefusalQuery>()
        .answers_with(200, |components| {
            list_schema::<RefusalView>("refusals", components)
        });
    routes
        .admin(Method::GET, "/activity", read_activity)
        .describe("Counts for each `step`: hour or day")
        .typed_query::<ActivityQuery>()
        .answers::<Activity>(200);
}

async fn list_subscribers(admin: Admin, _: Call) -> Result<HttpResponse> {
    Ok(list("subscribers", subscribers::list(admin).await?))
}

async fn list_audit(admin: Admin, call: Call) -> Result<HttpResponse> {
    let query = call.query()?;
    Ok(list(
        "events",
        audit::list(admin, query.read()?, Page::read(&query)?).await?,
    ))
}

pub(in crate::http) async fn export_audit(admin: Admin, call: Call) -> Result<HttpResponse> {
    let query = call.query()?;
    let export = Export::begin(admin, query.read()?, query.read()?).await?;
    let attachment = format!("attachment; filename=\"{}\"", export.file_name());
    Ok(HttpResponse::Ok()
        .content_type(export.media_type())
        .insert_header((header::CONTENT_DISPOSITION, attachment))
        .streaming(export.into_stream()))
}

async fn list_refusals(admin: Admin, call: Call) -> Result<HttpResponse> {
    let query = call.query()?;
    Ok(list(
        "refusals",
        refusals::list(admin, query.read()?, Page::read(&query)?).await?,
    ))
}

async fn read_activity(admin: Admin, call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(activity::read(admin, call.query()?.read()?).await?))
}
