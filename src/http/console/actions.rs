//! Runs the action of a console form, and reports the result.

use std::time::Duration;

use serde_json::Value;

use super::cells::{self, Cell};
use super::context::Console;
use super::fields::{self, Kind, plain};
use super::section::{Action, Section, Style};
use super::sections;
use crate::actors::revocation_broadcaster::AwaitReceipt;
use crate::api::SECRET_FIELDS;
use crate::api::subscribers::Receipt;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::params::Params;
use crate::protocol::text::{date, name_key, printable, quoted};
use crate::protocol::time::Timestamp;
use crate::store::Page;

pub(super) const RECEIPT_TIMEOUT: Duration = Duration::from_secs(3);

/// The result of submitting a form.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) done: &'static str,
    pub(super) answer: Value,
    pub(super) receipt: Option<Receipt>,
    /// The action that failed, whose form is shown again as it was typed.
    pub(super) failed: Option<(&'static str, Error)>,
}

impl Outcome {
    pub(super) fn problem(&self) -> Option<&Error> {
        self.failed.as_ref().map(|(_, problem)| problem)
    }

    pub(super) fn secrets(&self) -> Vec<(String, String)> {
        SECRET_FIELDS
            .iter()
            .filter_map(|key| Some((cells::secret_label(key), plain(self.answer.get(key)?))))
            .collect()
    }

    /// The differences that a comparison with a live server found.
    pub(super) fn tool_changes(&self) -> Vec<(&'static str, String)> {
        let names = |change| {
            Some(printable(&plain(self.answer.get(change)?))).map(|names| {
                if names.is_empty() {
                    "none".to_owned()
                } else {
                    names
                }
            })
        };
        ["added", "removed", "reworded"]
            .into_iter()
            .filter_map(|change| Some((change, names(change)?)))
            .collect()
    }

    /// Returns the answer to a question about access or membership, in words.
    pub(super) fn verdict(&self) -> Option<String> {
        if self.answer.get("sources") == Some(&serde_json::json!(["sso"])) {
            return Some("They are still a member through single sign-on.".to_owned());
        }
        let allowed = self.answer.get("allowed")?.as_bool()?;
        let verdict = if allowed { "Allowed" } else { "Denied" };
        Some(format!("{verdict}. {}", plain(self.answer.get("reason")?)))
    }

    pub(super) fn is_denial(&self) -> bool {
        self.answer.get("allowed") == Some(&false.into())
    }

    pub(super) fn date(&self, at: &Timestamp) -> String {
        date(*at)
    }
}

pub(super) fn no_such_form() -> Error {
    Code::NotFound.because("That is not something this page does. Press one of its buttons.")
}

pub(super) async fn run(
    console: &Console,
    section: &Section,
    action: &'static Action,
    id: String,
) -> Outcome {
    let change = async {
        let read = if action.style == Style::Edit {
            fields::changed
        } else {
            fields::filled
        };
        let mut body = read(action.fields, &console.params)?;
        for field in action.fields {
            if let (Kind::NameIn(slug), Some(name)) = (field.kind, body.get_mut(field.key)) {
                *name = id_of(console, slug, &plain(name)).await?;
            }
        }
        let mut admin = console.admin.clone();
        match console.params.owned("password")? {
            Some(password) if console.frame.has_password => {
                admin = admin
                    .reauthenticated(&console.jar.visitor, &console.signed_in, &password.into())
                    .await?;
            }
            // Any other action can create access that outlasts a stolen cookie.
            _ if console.frame.is_stale && !action.only_ends_access() => {
                admin.require_reauthentication()?
            }
            _ => {}
        }
        (action.run)(admin, id, body.into()).await
    };
    match change.await {
        Ok((answer, revoked)) => {
            let receipt = console
                .call
                .actors
                .broadcaster
                .ask(AwaitReceipt {
                    revoked,
                    wait: RECEIPT_TIMEOUT,
                })
                .await;
            let failed = receipt.as_ref().err().map(|error| {
                (
                    "",
                    error.clone().within("It is done, but there is no receipt"),
                )
            });
            Outcome {
                done: action.done,
                answer,
                receipt: receipt.ok().flatten(),
                failed,
            }
        }
        Err(problem) => {
            console
                .admin
                .clone()
                .note_refusal(
                    format!("console {} {}", section.slug, action.name),
                    &problem,
                )
                .await;
            Outcome {
                failed: Some((action.name, problem)),
                ..Outcome::default()
            }
        }
    }
}

/// Resolves a name or an id to a record's id. An id takes precedence, as on the command line.
pub(super) async fn id_of(console: &Console, slug: &str, name: &str) -> Result<Value> {
    let section = sections::ALL
        .iter()
        .find(|section| section.slug == slug)
        .ok_or_else(no_such_form)?;
    if let Some(get) = section.get
        && get(console.admin.clone(), name.to_owned()).await.is_ok()
    {
        return Ok(name.into());
    }
    let search = Params::default().with("search", name);
    let mut found = (section.list)(console.admin.clone(), search, Page::first(1000))
        .await?
        .items;
    found.retain(|record| name_key(&name_of(section, record).text) == name_key(name));
    match found.as_slice() {
        [only] => Ok(only.get(section.id).cloned().unwrap_or_default()),
        _ => Err(Code::InvalidRequest.because(format!(
            "{} must be the id, or the name of exactly one, of the {slug}.",
            quoted(name)
        ))),
    }
}

pub(super) fn name_of(section: &Section, record: &Value) -> Cell {
    let (key, label) = section.columns.first().copied().unwrap_or_default();
    let name = cells::cell(section.slug, record, key, label);
    let link = record
        .get(section.id)
        .filter(|_| section.get.is_some())
        .map(|id| cells::path_of(section.slug, id));
    Cell {
        link,
        text: if name.text.is_empty() {
            "(unnamed)".to_owned()
        } else {
            name.text
        },
        ..name
    }
}
