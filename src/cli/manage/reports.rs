//! `hallpass subscriber`, `audit` and `refusal`, which only read.

use clap::Subcommand;
use reqwest::Method;
use serde_json::{Value, json};

use super::kinds::{AUDIT, REFUSALS, SUBSCRIBERS};
use super::session::{Session, with_filters};
use super::words::{Listing, pair};
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{self, say};
use crate::protocol::json::patched;

#[derive(Subcommand)]
pub(in crate::cli) enum Subscriber {
    /// List them, newest first
    List(Listing),
}

pub(super) async fn subscriber(session: Session, Subscriber::List(listing): Subscriber) -> Outcome {
    session.list(&SUBSCRIBERS, &listing).await
}

#[derive(Subcommand)]
pub(in crate::cli) enum Audit {
    /// List events, newest first
    List(Listing),
    /// Write every matching event to standard output
    Export {
        #[arg(value_name = "FILTER=VALUE", value_parser = pair)]
        filters: Vec<(String, String)>,
        #[arg(long, value_parser = ["jsonl", "csv"], default_value = "jsonl")]
        format: String,
    },
}

pub(super) async fn audit(session: Session, verb: Audit) -> Outcome {
    match verb {
        Audit::List(listing) => session.list(&AUDIT, &listing).await,
        Audit::Export { filters, format } => {
            session
                .api
                .download(&with_filters(
                    &format!("/audit/export?format={format}"),
                    &filters,
                ))
                .await
        }
    }
}

#[derive(Subcommand)]
pub(in crate::cli) enum Refusal {
    /// List them, newest first
    List(Listing),
    /// Show what one request sent, beside what was expected
    Show { request_id: String },
}

pub(super) async fn refusal(session: Session, verb: Refusal) -> Outcome {
    let request_id = match verb {
        Refusal::List(listing) => return session.list(&REFUSALS, &listing).await,
        Refusal::Show { request_id } => request_id,
    };
    let path = with_filters(REFUSALS.path, &[("request_id".to_owned(), request_id)]);
    let found = session
        .api
        .list(Method::GET, &path, REFUSALS.plural, 1)
        .await?
        .pop();
    let refusal = found.ok_or_else(|| {
        Failure::refused("no recent refusal has that request id; the server's log may have it")
    })?;
    match refusal
        .get("comparison")
        .and_then(Value::as_array)
        .filter(|_| !session.json)
    {
        Some(comparison) => {
            output::record(&patched(refusal.clone(), json!({"comparison": null})));
            say("");
            output::table(comparison, &["parameter", "sent", "expected"]);
        }
        None => say(refusal),
    }
    Ok(())
}
