//! What every admin command does: find a record by its name, call the API, and print the response.

use reqwest::Method;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::kinds::Kind;
use super::words::{Browse, Common, Listing};
use crate::cli::api::{Api, Connection};
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{self, say};
use crate::protocol::params;
use crate::protocol::text::{name_key, quoted};

pub(super) struct Session {
    pub(super) api: Api,
    pub(super) json: bool,
}

impl Session {
    pub(super) fn open(connection: &Connection) -> Outcome<Self> {
        Ok(Self {
            api: Api::connect(connection)?,
            json: connection.json,
        })
    }

    pub(super) async fn browse(&self, kind: &Kind, command: Browse) -> Outcome {
        match command {
            Browse::List(listing) => self.list(kind, &listing).await,
            Browse::Show { which } => {
                self.show(&self.api.get(&self.path_of(kind, &which).await?).await?);
                Ok(())
            }
        }
    }

    pub(super) async fn common(&self, kind: &Kind, command: Common) -> Outcome {
        match command {
            Common::Browse(command) => self.browse(kind, command).await,
            Common::Set { which, fields } => {
                self.act(
                    Method::PATCH,
                    kind,
                    &which,
                    "",
                    Value::Object(fields_from(fields)),
                )
                .await
            }
            Common::Remove { which } => self.act(Method::DELETE, kind, &which, "", json!({})).await,
        }
    }

    pub(super) async fn list(&self, kind: &Kind, listing: &Listing) -> Outcome {
        self.list_at(kind.path, kind, listing).await
    }

    pub(super) async fn list_at(&self, path: &str, kind: &Kind, listing: &Listing) -> Outcome {
        let path = with_filters(path, &listing.filters);
        let records = self
            .api
            .list(Method::GET, &path, kind.plural, listing.limit)
            .await?;
        match self.json {
            true => say(json!({kind.plural: records, "count": records.len()})),
            false => output::table(&records, kind.columns),
        }
        if records.len() >= listing.limit {
            output::note("There may be more; raise --limit, or add a filter.");
        }
        Ok(())
    }

    pub(super) async fn create(&self, kind: &Kind, body: impl Serialize) -> Outcome<Value> {
        self.api
            .send(Method::POST, kind.path, &without_unset(json!(body)))
            .await
    }

    pub(super) async fn add(&self, kind: &Kind, body: impl Serialize) -> Outcome {
        self.show(&self.create(kind, body).await?);
        Ok(())
    }

    /// Calls the route of one record, or one below it.
    pub(super) async fn act(
        &self,
        method: Method,
        kind: &Kind,
        which: &str,
        below: &str,
        body: impl Serialize,
    ) -> Outcome {
        self.show(
            &self
                .api
                .send(
                    method,
                    &format!("{}{below}", self.path_of(kind, which).await?),
                    &json!(body),
                )
                .await?,
        );
        Ok(())
    }

    pub(super) fn show(&self, answer: &Value) {
        if self.json {
            say(answer)
        } else {
            output::record(answer)
        }
    }

    pub(super) async fn path_of(&self, kind: &Kind, which: &str) -> Outcome<String> {
        Ok(format!(
            "{}/{}",
            kind.path,
            params::encode(&self.id_of(kind, which).await?)
        ))
    }

    pub(super) async fn id_if_any(
        &self,
        kind: &Kind,
        which: Option<String>,
    ) -> Outcome<Option<String>> {
        let Some(which) = which else { return Ok(None) };
        self.id_of(kind, &which).await.map(Some)
    }

    /// Resolves a name or an id to a record's id. An id takes precedence, so that nobody can divert
    /// an admin's command by taking another record's id as their name.
    pub(super) async fn id_of(&self, kind: &Kind, which: &str) -> Outcome<String> {
        let by_id = self
            .api
            .get(&format!("{}/{}", kind.path, params::encode(which)))
            .await;
        let (Err(Failure::Refused(_)), Some(field)) = (&by_id, kind.name) else {
            return Ok(which.to_owned());
        };
        let path = params::append(kind.path, kind.filter.map(|filter| (filter, which)));
        let mut named = Vec::new();
        for group in kind.precedence {
            for filter in *group {
                let path = params::append(&path, filter.iter().copied());
                named.extend(
                    self.api
                        .list(Method::GET, &path, kind.plural, 10_000)
                        .await?,
                );
            }
            named.retain(|record| is_named(record, field, which));
            if !named.is_empty() {
                break;
            }
        }
        let ids: Vec<String> = named
            .iter()
            .map(|record| output::cell(record, kind.columns.first().unwrap_or(&"id")))
            .collect();
        match ids.as_slice() {
            [only] => Ok(only.clone()),
            [] => Err(Failure::refused(format!(
                "none of the {} has the id or the {field} {}",
                kind.plural.replace('_', " "),
                quoted(which)
            ))),
            _ => Err(Failure::refused(format!(
                "several have that {field}; give one of their ids: {}",
                ids.join(", ")
            ))),
        }
    }
}

/// Whether `which` names the record. A resource also matches by its aliases.
fn is_named(record: &Value, field: &str, which: &str) -> bool {
    let name = record
        .get("original_name")
        .or(record.get(field))
        .and_then(Value::as_str);
    let aliases = record.get("aliases").and_then(Value::as_array);
    name.is_some_and(|name| name_key(name) == name_key(which))
        || aliases.is_some_and(|aliases| aliases.iter().any(|alias| alias == which))
}

pub(super) fn with_filters(path: &str, filters: &[(String, String)]) -> String {
    params::append(
        path,
        filters
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str())),
    )
}

/// Builds a JSON object from pairs. A value that parses as JSON is JSON, and any other is a string.
fn fields_from(pairs: Vec<(String, String)>) -> Map<String, Value> {
    pairs
        .into_iter()
        .map(|(name, text)| {
            (
                name,
                serde_json::from_str(&text).unwrap_or(Value::String(text)),
            )
        })
        .collect()
}

/// Leaves out the flags that were not given, so that the server's defaults apply.
fn without_unset(mut body: Value) -> Value {
    if let Some(fields) = body.as_object_mut() {
        fields.retain(|_, value| !value.is_null() && !value.as_array().is_some_and(Vec::is_empty));
    }
    body
}
