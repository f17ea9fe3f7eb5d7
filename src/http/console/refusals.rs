//! The console's view of refused requests, which tells an admin why a request failed.

use actix_web::HttpResponse;
use askama::Template;

use super::context::{Console, Frame};
use crate::admin::refusals;
use crate::api::refusals::RefusalView;
use crate::http::pages;
use crate::protocol::client_metadata::name_of;
use crate::protocol::error::Result;
use crate::protocol::params::Params;
use crate::protocol::text::date;
use crate::store::{Page, Paged};

#[derive(Template)]
#[template(path = "console/refusals.html")]
struct RefusalsPage<'a> {
    frame: &'a Frame,
    query: &'a Params,
    refusals: Paged<RefusalView>,
}

impl RefusalsPage<'_> {
    fn here(&self) -> &str {
        "refusals"
    }

    fn heading(&self, refusal: &RefusalView) -> String {
        format!(
            "{} · {} · from {}",
            name_of(refusal.stage).replace('_', " "),
            date(refusal.at),
            refusal.address
        )
    }
}

pub(super) async fn list(
    Console {
        admin,
        params,
        frame,
        ..
    }: Console,
) -> Result<HttpResponse> {
    let refusals =
        refusals::list(admin, params.read()?, Page::at(25, params.get("cursor")?)?).await?;
    pages::render_with(
        None,
        &RefusalsPage {
            frame: &frame,
            query: &params,
            refusals,
        },
    )
}
