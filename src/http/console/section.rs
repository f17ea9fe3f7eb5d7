//! How a collection of the admin API appears in the console. Records pass through as the API's
//! JSON.

use futures_util::future::LocalBoxFuture;
use serde::Serialize;
use serde_json::{Value, json};

use super::fields::Field;
use crate::admin::{Admin, Collection, Editable};
use crate::api::record::Record;
use crate::protocol::error::Result;
use crate::protocol::json;
use crate::protocol::params::Params;
use crate::revocation::Revoked;
use crate::store::{Page, Paged};

type Later<T> = LocalBoxFuture<'static, Result<T>>;
type List = fn(Admin, Params, Page) -> Later<Paged<Value>>;
type Get = fn(Admin, String) -> Later<Value>;
/// An action's handler. It takes a record's id, and the form as JSON.
pub(super) type Run = fn(Admin, String, Value) -> Later<(Value, Revoked)>;

pub(super) struct Section {
    pub(super) slug: &'static str,
    pub(super) title: &'static str,
    pub(super) intro: &'static str,
    pub(super) server_only: bool,
    /// The field that holds a record's id.
    pub(super) id: &'static str,
    /// Each column's field and heading. The first column names the record.
    pub(super) columns: &'static [(&'static str, &'static str)],
    /// Each filter's query parameter and label.
    pub(super) filters: &'static [(&'static str, &'static str)],
    /// Links from a record: the label, the other section, its filter, and the field that supplies
    /// the filter's value.
    pub(super) related: &'static [[&'static str; 4]],
    pub(super) list: List,
    /// The fields of its records, against which a test checks `id`, `columns` and `related`.
    #[cfg(test)]
    pub(super) fields: fn() -> Vec<crate::api::record::Field>,
    /// `None` if records have no page.
    pub(super) get: Option<Get>,
    pub(super) create: Option<Action>,
    pub(super) actions: &'static [Action],
}

#[derive(Clone, Copy)]
pub(super) struct Action {
    pub(super) name: &'static str,
    pub(super) label: &'static str,
    pub(super) help: &'static str,
    pub(super) done: &'static str,
    pub(super) fields: &'static [Field],
    pub(super) style: Style,
    /// If the form has a field for the admin's own password, the text that says when it is needed.
    pub(super) password_help: Option<&'static str>,
    /// Whether the action applies to a record.
    pub(super) when: fn(&Value) -> bool,
    pub(super) run: Run,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    /// The form is prefilled from the record, and only changed fields are sent.
    Edit,
    Plain,
    /// The action also has a button in the list, so that access can be ended in one step.
    Stop,
    Danger,
}

impl Section {
    /// Returns the defaults on which a section's definition builds.
    pub(super) const fn of<C: Collection>(title: &'static str, intro: &'static str) -> Self {
        Self {
            get: Some(|admin, id| {
                Box::pin(async move { Ok(json!(C::get(admin, id.into()).await?)) })
            }),
            ..Self::listing::<C::View>(title, intro, |admin, params, page| {
                listed(async move { C::list(admin, params.read()?, page).await })
            })
        }
    }

    pub(super) const fn listing<R: Record>(
        title: &'static str,
        intro: &'static str,
        list: List,
    ) -> Self {
        let filters = &[("search", "Search")];
        Self {
            slug: R::PATH.split_at(1).1,
            title,
            intro,
            server_only: false,
            id: "id",
            columns: &[],
            filters,
            related: &[],
            list,
            #[cfg(test)]
            fields: crate::api::record::fields_of::<R>,
            get: None,
            create: None,
            actions: &[],
        }
    }
}

impl Action {
    pub(super) const fn new(
        name: &'static str,
        label: &'static str,
        done: &'static str,
        run: Run,
    ) -> Self {
        Self {
            name,
            label,
            help: "",
            done,
            fields: &[],
            style: Style::Plain,
            password_help: None,
            when: |_| true,
            run,
        }
    }

    pub(super) const fn create<C: Editable>(label: &'static str, fields: &'static [Field]) -> Self {
        Self::new("create", label, "Created.", |admin, _, body| {
            revoking(async { C::create(admin, json::convert(body)?).await })
        })
        .with(fields)
    }

    pub(super) const fn edit<C: Editable>(fields: &'static [Field]) -> Self {
        let edit = Self::new("edit", "Edit", "Saved.", |admin, id, patch| {
            revoking(C::update(admin, id.into(), patch))
        });
        Self {
            style: Style::Edit,
            ..edit.with(fields)
        }
    }

    pub(super) const fn delete<C: Collection>(help: &'static str) -> Self {
        let delete = Self::new("delete", "Delete", "Deleted.", |admin, id, _| {
            revoking(C::delete(admin, id.into(), C::Deletion::default()))
        });
        Self {
            style: Style::Danger,
            help,
            ..delete
        }
    }

    pub(super) const fn stop(help: &'static str, run: Run) -> Self {
        Self {
            style: Style::Stop,
            help,
            ..Self::new("revoke", "Revoke", "Revoked.", run)
        }
    }

    /// The action for a collection whose DELETE revokes.
    pub(super) const fn revoke<C: Collection>(help: &'static str) -> Self {
        Self::stop(help, Self::delete::<C>(help).run)
    }

    pub(super) const fn with(self, fields: &'static [Field]) -> Self {
        Self { fields, ..self }
    }

    pub(super) const fn help(self, help: &'static str) -> Self {
        Self { help, ..self }
    }

    pub(super) const fn asking_for_password(self, help: &'static str) -> Self {
        Self {
            password_help: Some(help),
            ..self
        }
    }

    pub(super) fn only_ends_access(&self) -> bool {
        matches!(self.style, Style::Stop | Style::Danger)
    }

    pub(super) const fn when(self, when: fn(&Value) -> bool) -> Self {
        Self { when, ..self }
    }
}

pub(super) fn listed<T: Serialize>(
    list: impl Future<Output = Result<Paged<T>>> + 'static,
) -> Later<Paged<Value>> {
    Box::pin(async { Ok(list.await?.map(|record| json!(record))) })
}

pub(super) fn revoking<T: Serialize>(
    change: impl Future<Output = Result<(T, Revoked)>> + 'static,
) -> Later<(Value, Revoked)> {
    Box::pin(async {
        change
            .await
            .map(|(answer, revoked)| (json!(answer), revoked))
    })
}

pub(super) fn not_revoking<T: Serialize>(
    change: impl Future<Output = Result<T>> + 'static,
) -> Later<(Value, Revoked)> {
    revoking(async { Ok((change.await?, Revoked::default())) })
}

/// Whether the field is present and not `false`.
pub(super) fn is(record: &Value, key: &str) -> bool {
    record.get(key).is_some_and(|value| value != false)
}
