//! The pages of a section: its list, one record, and the result of a form.

use actix_web::HttpResponse;
use askama::Template;
use serde::Deserialize;
use serde_json::Value;

use super::actions::{Outcome, name_of, no_such_form, run};
use super::cells::{self, Cell};
use super::context::{Console, Frame};
use super::fields::{Field, Kind};
use super::section::{Action, Section, Style};
use super::snippets::{self, Snippet};
use crate::http::pages;
use crate::protocol::error::{Code, Result};
use crate::protocol::feed::Feature;
use crate::protocol::params::{self, Params};
use crate::store::Page;

const PAGE: i64 = 50;

struct Form {
    action: &'static Action,
    inputs: Vec<Input>,
    open: bool,
}

struct Input {
    field: &'static Field,
    text: String,
    /// The record's value when the form was first shown.
    was: String,
}

struct Row {
    name: Cell,
    badges: Vec<(&'static str, &'static str)>,
    cells: Vec<Cell>,
    stop: Option<&'static Action>,
}

#[derive(Template)]
#[template(path = "console/list.html")]
struct ListPage<'a> {
    frame: &'a Frame,
    section: &'static Section,
    outcome: &'a Outcome,
    query: &'a Params,
    form: Option<Form>,
    rows: Vec<Row>,
    /// The active filters, as a query string.
    narrowed: String,
    next: Option<String>,
}

#[derive(Template)]
#[template(path = "console/record.html")]
struct RecordPage<'a> {
    frame: &'a Frame,
    section: &'static Section,
    outcome: &'a Outcome,
    path: String,
    name: String,
    badges: Vec<(&'static str, &'static str)>,
    facts: Vec<Cell>,
    warnings: Vec<String>,
    related: Vec<(&'static str, String)>,
    snippets: Vec<Snippet>,
    forms: Vec<Form>,
}

impl ListPage<'_> {
    fn here(&self) -> &str {
        self.section.slug
    }
}

impl RecordPage<'_> {
    fn here(&self) -> &str {
        self.section.slug
    }
}

pub(super) async fn list(console: &Console, section: &'static Section) -> Result<HttpResponse> {
    list_page(console, section, &console.params, &Outcome::default()).await
}

pub(super) async fn show(console: &Console, section: &'static Section) -> Result<HttpResponse> {
    let get = section.get.ok_or_else(no_such_form)?;
    record_page(
        console,
        section,
        &get(console.admin.clone(), console.call.id()?).await?,
        &Outcome::default(),
    )
}

pub(super) async fn create(console: &Console, section: &'static Section) -> Result<HttpResponse> {
    let outcome = run(
        console,
        section,
        section.create.as_ref().ok_or_else(no_such_form)?,
        String::new(),
    )
    .await;
    match outcome.answer.get(section.id) {
        Some(_) => record_page(console, section, &outcome.answer, &outcome),
        None => list_page(console, section, &Params::default(), &outcome).await,
    }
}

pub(super) async fn act(console: &Console, section: &'static Section) -> Result<HttpResponse> {
    let name = console.params.required("action")?;
    let id = console.call.id::<String>()?;
    let action = section
        .actions
        .iter()
        .find(|action| action.name == name)
        .ok_or_else(no_such_form)?;
    let outcome = run(console, section, action, id.clone()).await;
    if let Some(get) = section
        .get
        .filter(|_| console.params.all("from_list").next().is_none())
    {
        // The change may have deleted the record, and its secret or receipt must be shown even if
        // this lookup fails.
        if let Ok(record) = get(console.admin.clone(), id).await {
            return record_page(console, section, &record, &outcome);
        }
    }
    match list_page(console, section, &console.call.query()?, &outcome).await {
        // The admin has just revoked their own session.
        Err(error) if error.code == Code::InvalidToken => {
            Ok(pages::see_other(&format!("{}/console", console.frame.base)))
        }
        page => page,
    }
}

fn form(console: &Console, action: &'static Action, record: &Value, outcome: &Outcome) -> Form {
    let failed = outcome
        .failed
        .as_ref()
        .is_some_and(|(name, _)| *name == action.name);
    let input = |field: &'static Field| {
        let typed = |prefix| field.text_from(&console.params, prefix).unwrap_or_default();
        let (text, was) = match action.style {
            _ if matches!(field.kind, Kind::Secret | Kind::SecretLines) => Default::default(),
            _ if failed => (typed(""), typed("was.")),
            Style::Edit => (field.text_in(record), field.text_in(record)),
            // An action named after a field of the record is prefilled from that field's value.
            _ => (
                record
                    .get(action.name)
                    .map_or_else(|| field.preset.to_owned(), |held| field.text_in(held)),
                String::new(),
            ),
        };
        Input { field, text, was }
    };
    let asked_for = console.params.all("open").any(|name| name == action.name);
    Form {
        action,
        inputs: action.fields.iter().map(input).collect(),
        open: failed || asked_for,
    }
}

async fn list_page(
    console: &Console,
    section: &'static Section,
    query: &Params,
    outcome: &Outcome,
) -> Result<HttpResponse> {
    let listed = (section.list)(
        console.admin.clone(),
        query.clone(),
        Page::at(PAGE, query.get("cursor")?)?,
    )
    .await?;
    let row = |record: &Value| Row {
        name: name_of(section, record),
        badges: cells::badges(record, console.call.app().now()),
        cells: section
            .columns
            .iter()
            .skip(1)
            .map(|(key, label)| cells::cell(section.slug, record, key, label))
            .collect(),
        stop: section
            .actions
            .iter()
            .find(|action| action.style == Style::Stop && (action.when)(record)),
    };
    let filters = query
        .pairs()
        .filter(|(name, _)| !matches!(*name, "cursor" | "open"));
    let may_create =
        console.admin.tenant().is_none() || !matches!(section.slug, "resources" | "tenants");
    let page = ListPage {
        frame: &console.frame,
        section,
        outcome,
        query,
        form: section
            .create
            .as_ref()
            .filter(|_| may_create)
            .map(|action| form(console, action, &Value::Null, outcome)),
        rows: listed.items.iter().map(row).collect(),
        narrowed: params::append("", filters)
            .trim_start_matches('?')
            .to_owned(),
        next: listed.next,
    };
    pages::render_with(outcome.problem(), &page)
}

/// Returns a resource's warnings, and what would happen if it were given rules.
fn warnings_of(record: &Value) -> Vec<String> {
    let texts = |list: &Value| Vec::<String>::deserialize(list).unwrap_or_default();
    let mut warnings = record.get("warnings").map(texts).unwrap_or_default();
    let without_rules = record.pointer("/not_enforced/rules");
    if let Some(names) = without_rules.filter(|_| record.get("rules").is_none()) {
        let warning = Feature::Rules.warning(&texts(names));
        warnings.push(format!("Before you add rules: {warning}"));
    }
    warnings
}

fn record_page(
    console: &Console,
    section: &'static Section,
    record: &Value,
    outcome: &Outcome,
) -> Result<HttpResponse> {
    let app = console.call.app();
    let name = name_of(section, record);
    let related = |[label, slug, filter, key]: &[&'static str; 4]| {
        Some((
            *label,
            params::append(slug, [(*filter, record.get(key)?.as_str()?)]),
        ))
    };
    let is_in_menu =
        |[_, slug, ..]: &&[&str; 4]| console.frame.menu.iter().any(|(own, _)| own == slug);
    // A tenant admin has read-only access to resources.
    let own = console.admin.tenant().is_none() || section.slug != "resources";
    let actions = section
        .actions
        .iter()
        .filter(|action| own && (action.when)(record));
    let page = RecordPage {
        frame: &console.frame,
        section,
        outcome,
        path: name.link.unwrap_or_default(),
        name: name.text,
        badges: cells::badges(record, app.now()),
        facts: cells::facts(section.slug, record),
        warnings: warnings_of(record),
        related: section
            .related
            .iter()
            .filter(is_in_menu)
            .filter_map(related)
            .collect(),
        snippets: snippets::for_resource(&app.issuer, record, &outcome.answer)
            .filter(|_| own && section.slug == "resources")
            .unwrap_or_default(),
        forms: actions
            .map(|action| form(console, action, record, outcome))
            .collect(),
    };
    pages::render_with(outcome.problem(), &page)
}
