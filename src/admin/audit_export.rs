//! Streams the audit log as a file of any length, newest first, one page at a time.

use std::borrow::Cow;

use bytes::Bytes;
use futures_util::{Stream, stream};
use serde_json::{Value, json};

use super::{Admin, audit};
use crate::api::audit::{AuditQuery, AuditView, ExportFormat, ExportOptions};
use crate::protocol::error::{Error, Result};
use crate::store::{Page, Paged};

pub(crate) const MEDIA_TYPES: [&str; 2] = ["application/jsonl", "text/csv"];
const COLUMNS: [&str; 11] = [
    "id",
    "at",
    "actor",
    "actor_name",
    "action",
    "target",
    "target_name",
    "tenant",
    "address",
    "outcome",
    "detail",
];
const PAGE: i64 = 1000;

pub(crate) struct Export {
    admin: Admin,
    filters: AuditQuery,
    csv: bool,
    /// The first page. It is read before the response starts, so that a refusal or an outage still
    /// gets its HTTP status.
    first: Paged<AuditView>,
}

impl Export {
    pub(crate) async fn begin(
        admin: Admin,
        filters: AuditQuery,
        options: ExportOptions,
    ) -> Result<Self> {
        let csv = options.format == Some(ExportFormat::Csv);
        let first = audit::list(admin.clone(), filters.clone(), Page::first(PAGE)).await?;
        Ok(Self {
            admin,
            filters,
            csv,
            first,
        })
    }

    pub(crate) fn media_type(&self) -> &'static str {
        if self.csv {
            "text/csv; charset=utf-8"
        } else {
            "application/jsonl"
        }
    }

    pub(crate) fn file_name(&self) -> &'static str {
        if self.csv { "audit.csv" } else { "audit.jsonl" }
    }

    /// Streams the file. An error aborts the response, so that a partial file is not mistaken for a
    /// complete one.
    pub(crate) fn into_stream(self) -> impl Stream<Item = Result<Bytes>> {
        let Self {
            admin,
            filters,
            csv,
            first,
        } = self;
        stream::try_unfold(Some((first, true)), move |page| {
            let admin = admin.clone();
            let filters = filters.clone();
            async move {
                let Some((Paged { items, next }, is_first)) = page else {
                    return Ok(None);
                };
                let events = items.iter().map(|event| json!(event));
                let text = if csv {
                    as_csv(events, is_first)?
                } else {
                    events
                        .map(|event| format!("{event}\n"))
                        .collect::<String>()
                        .into()
                };
                let Some(cursor) = next else {
                    return Ok(Some((text, None)));
                };
                let following = audit::list(admin, filters, Page::at(PAGE, Some(&cursor))?).await?;
                Ok(Some((text, Some((following, false)))))
            }
        })
    }
}

fn as_csv(events: impl Iterator<Item = Value>, with_heading: bool) -> Result<Bytes> {
    // Every cell is quoted, since some spreadsheets also split at `;`.
    let mut writer = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Always)
        .from_writer(Vec::new());
    if with_heading {
        writer.write_record(COLUMNS).map_err(Error::internal)?;
    }
    for event in events {
        let text = |column| {
            event.get(column).map(|value| {
                value
                    .as_str()
                    .map_or_else(|| value.to_string(), str::to_owned)
            })
        };
        writer
            .write_record(
                COLUMNS.map(|column| inert(&text(column).unwrap_or_default()).into_owned()),
            )
            .map_err(Error::internal)?;
    }
    writer
        .into_inner()
        .map(Bytes::from)
        .map_err(Error::internal)
}

/// Prefixes an apostrophe to a cell that a spreadsheet would treat as a formula.
fn inert(cell: &str) -> Cow<'_, str> {
    let starts_formula = |c: char| c.is_whitespace() || "=+-@＝＋－＠".contains(c);
    if cell.starts_with(starts_formula) {
        format!("'{cell}").into()
    } else {
        cell.into()
    }
}
