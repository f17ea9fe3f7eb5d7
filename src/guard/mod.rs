//! The guard: a reverse proxy that lets through only what the verifier accepts. It runs alone, or
//! within the authorization server.

mod admission;
mod answer;
mod browser;
mod call_rules;
mod calls;
mod cutoff;
mod endpoint_watch;
mod event_filter;
mod exchange;
mod forward;
mod gate;
mod gates;
mod handler;
mod header_names;
mod headers;
mod health;
mod json;
mod keys;
mod list_filter;
pub(crate) mod mcp_body;
mod metrics;
pub(crate) mod normalize;
mod options;
mod own_routes;
mod paths;
mod request_body;
mod result_keys;
mod route;
pub(crate) mod rules;
mod sessions;
mod socket;
mod spec;
mod standalone;
mod stdio;
mod tasks;
mod upstream;
mod upstreams;

use std::sync::Arc;

use actix_web::guard::fn_guard;
use actix_web::middleware::from_fn;
use actix_web::web;

pub(crate) use self::cutoff::CallerConnection;
pub(crate) use self::gates::Gates;
pub(crate) use self::health::check;
pub(crate) use self::options::{Limits, Options, Placement};
pub(crate) use self::own_routes::UPSTREAM_CHECK_PATH;
pub(crate) use self::spec::{BackendSpec, ServerSpec, read_tables};
pub use self::standalone::{Guard, GuardSettings};
use crate::verifier::METADATA_PATH;

/// Adds the built-in guard's routes to the authorization server's, whose own path is `base`.
pub(crate) fn mount(gates: &Arc<Gates>, app: &mut web::ServiceConfig, base: &str) {
    let scope = |path: &str, route| {
        let gates = Arc::clone(gates);
        web::scope(path)
            .guard(fn_guard(move |_| !gates.is_empty()))
            .wrap(browser::cors())
            .wrap(from_fn(browser::finish))
            .default_service(route)
    };
    app.app_data(web::Data::from(Arc::clone(gates)))
        .app_data(web::Data::new(upstreams::Upstreams::default()))
        .service(scope(&format!("{base}/mcp"), web::to(handler::handle)))
        .service(scope(
            METADATA_PATH,
            own_routes::get().to(own_routes::metadata),
        ))
        .service(scope(
            UPSTREAM_CHECK_PATH,
            own_routes::get().to(own_routes::upstream_health),
        ));
}
