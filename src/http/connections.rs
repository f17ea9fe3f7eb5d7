//! The connection limit. At its own limit actix just stops accepting, which tells a caller nothing,
//! so extra connections are accepted and given an error.

use std::any::Any;
use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::dev::Extensions;
use tokio::sync::Semaphore;

use crate::protocol::error::{Error, Result};

/// How many connections over the limit may be open, only to be refused. Further ones wait.
pub(crate) const SURPLUS: usize = 1000;

struct Surplus {
    limit: usize,
}

/// Returns the `on_connect` callback. A connection counts toward the limit until it closes.
pub(crate) fn counter(limit: usize) -> impl Fn(&dyn Any, &mut Extensions) + Send + Sync {
    let places = Arc::new(Semaphore::new(limit));
    move |_, connection| match Arc::clone(&places).try_acquire_owned() {
        Ok(place) => drop(connection.insert(place)),
        Err(_) => drop(connection.insert(Surplus { limit })),
    }
}

pub(crate) fn check(request: &HttpRequest) -> Result<()> {
    request.conn_data().map_or(Ok(()), |Surplus { limit }| {
        Err(Error::unavailable(format!(
            "The limit of {limit} connections (`server.max_connections`) is reached. Try again \
             soon."
        )))
    })
}
