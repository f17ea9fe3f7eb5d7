//! What the commands print. Untrusted text is made printable first.

use std::fmt::Display;
use std::io::Write;

use serde::Deserialize;
use serde_json::Value;

use crate::api::SECRET_FIELDS;
use crate::api::subscribers::{Holder, Receipt};
use crate::protocol::text::{date, printable, shell_word};
use crate::protocol::time::Timestamp;

/// Prints a line to standard output. Unlike `println!`, it does not panic on a closed pipe.
pub(super) fn say(text: impl Display) {
    writeln!(std::io::stdout(), "{text}").ok();
}

/// Prints a line to standard error, for the user rather than for a pipe.
pub(super) fn note(text: impl Display) {
    writeln!(std::io::stderr(), "{text}").ok();
}

/// Returns this program's name as it was invoked, so that a printed command works when pasted.
pub(super) fn program() -> String {
    std::env::args_os().next().map_or_else(
        || "hallpass".to_owned(),
        |path| shell_word(&path.to_string_lossy()),
    )
}

pub(super) fn cell(record: &Value, field: &str) -> String {
    let text = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned)
    };
    printable(&match record.get(field) {
        None => "-".to_owned(),
        Some(Value::Bool(flag)) => if *flag { "yes" } else { "no" }.to_owned(),
        Some(Value::Array(items)) => items.iter().map(text).collect::<Vec<_>>().join(" "),
        Some(Value::Number(time)) if is_time(field) => time
            .as_i64()
            .filter(|at| *at != 0)
            .map(Timestamp)
            .map_or("never".to_owned(), date),
        Some(value) => text(value),
    })
}

fn is_time(field: &str) -> bool {
    field == "at" || field.ends_with("_at") || field.ends_with("_since")
}

pub(super) fn table(records: &[Value], columns: &[&str]) {
    let heading: Vec<String> = columns.iter().map(|column| column.to_uppercase()).collect();
    let cells = records
        .iter()
        .map(|record| columns.iter().map(|column| cell(record, column)).collect());
    let rows: Vec<Vec<String>> = std::iter::once(heading).chain(cells).collect();
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..columns.len()).map(width).collect();
    for row in &rows {
        say(row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect::<String>()
            .trim_end());
    }
}

/// Prints one record, one field per line, and then its receipt.
pub(super) fn record(record: &Value) {
    let is_empty = |value: &Value| {
        value.as_array().is_some_and(Vec::is_empty)
            || value.as_object().is_some_and(|o| o.is_empty())
    };
    let fields = record
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, value)| {
            !is_empty(value) && !matches!(name.as_str(), "revocation" | "success" | "warnings")
        });
    let names: Vec<&String> = fields.map(|(name, _)| name).collect();
    let width = names.iter().map(|name| name.len() + 1).max().unwrap_or(0);
    for name in names {
        say(format_args!(
            "{:width$}  {}",
            format!("{name}:"),
            cell(record, name)
        ));
    }
    if SECRET_FIELDS
        .iter()
        .any(|secret| record.get(secret).is_some())
    {
        note("\nThe secret above is shown only this once.");
    }
    warnings(record);
    receipt(record);
}

pub(super) fn warnings(record: &Value) {
    let warnings = record.get("warnings").and_then(Value::as_array);
    for warning in warnings.into_iter().flatten().filter_map(Value::as_str) {
        note(format_args!("Warning: {}", printable(warning)));
    }
}

pub(super) fn receipt(answer: &Value) {
    let Some(Ok(receipt)) = answer.get("revocation").map(Receipt::deserialize) else {
        return;
    };
    say(format_args!(
        "Revocation {}: {} confirmed, {} pending",
        receipt.seq,
        receipt.confirmed.len(),
        receipt.pending.len()
    ));
    let who = |holder: &Holder| {
        printable(&format!(
            "{} ({}) at {}",
            holder.name.as_deref().unwrap_or("-"),
            holder.id,
            holder.resource
        ))
    };
    for holder in &receipt.confirmed {
        say(format_args!("  confirmed  {}", who(holder)));
    }
    for holder in &receipt.pending {
        say(format_args!(
            "  pending    {}, whose lease ends {}",
            who(holder),
            date(holder.lease_expires_at)
        ));
    }
}
