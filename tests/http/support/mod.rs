//! What the tests share.

mod access;
mod agent;
mod authenticator;
mod browser;
mod console;
mod feed;
mod keys;
mod process;
mod provider;
mod registrar;
mod reply;
mod stand_in;
mod stdio;
mod world;

use std::time::Duration;

pub use serde_json::{Value, json};

pub use self::access::*;
pub use self::agent::*;
pub use self::authenticator::*;
pub use self::browser::*;
pub use self::console::*;
pub use self::feed::*;
pub use self::keys::*;
pub use self::process::*;
pub use self::provider::*;
pub use self::registrar::*;
pub use self::reply::*;
pub use self::stand_in::*;
pub use self::stdio::*;
pub use self::world::*;

pub const DAY: u64 = 24 * 3600;

/// Only a failing test waits this long.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Waits for something that happens in the background.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(TIMEOUT, poll)
        .await
        .unwrap_or_else(|_| panic!("it never happened that {what}"));
}

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(TIMEOUT, future)
        .await
        .expect("it never completed")
}

/// `base`, with the members of `changes`. A `null` removes one.
pub fn with(mut base: Value, changes: Value) -> Value {
    for (name, value) in changes.as_object().unwrap() {
        match value {
            Value::Null => base.as_object_mut().unwrap().remove(name),
            _ => base
                .as_object_mut()
                .unwrap()
                .insert(name.clone(), value.clone()),
        };
    }
    base
}

/// An object as form fields. An array repeats its field.
pub fn fields(object: &Value) -> Vec<(String, String)> {
    let values = |value: &Value| {
        value
            .as_array()
            .cloned()
            .unwrap_or_else(|| vec![value.clone()])
    };
    let pairs = object
        .as_object()
        .unwrap()
        .iter()
        .flat_map(|(name, value)| values(value).into_iter().map(move |value| (name, value)));
    pairs
        .map(|(name, value)| {
            (
                name.clone(),
                value
                    .as_str()
                    .map_or_else(|| value.to_string(), str::to_owned),
            )
        })
        .collect()
}

pub fn text(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not a string"))
}

pub fn encoded(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect()
}
