//! The pages of a section: its list, one record, and what came of a form.

use std::time::Duration;

use actix_web::HttpResponse;
use askama::Template;
use serde_json::Value;

use super::cells::{self, Cell};
use super::context::{Console, Frame};
use super::fields::{self, Field, Kind, plain};
use super::section::{Action, Section, Style};
use super::sections;
use super::snippets::{self, Snippet};
use crate::actors::revocation_broadcaster::AwaitReceipt;
use crate::api::SECRET_FIELDS;
use crate::api::subscribers::Receipt;
use crate::http::pages;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::params::{self, Params};
use crate::protocol::text::{date, name_key, printable, quoted};
use crate::protocol::time::Timestamp;
use crate::store::Page;

const PAGE: i64 = 50;
const RECEIPT_TIMEOUT: Duration = Duration::from_secs(3);

/// What came of a form.
#[derive(Default)]
struct Outcome {
    done: &'static str,
    answer: Value,
    receipt: Option<Receipt>,
    /// The action that failed, whose form is shown again as it was typed.
    failed: Option<(&'static str, Error)>,
}

struct Form {
    action: &'static Action,
    inputs: Vec<Input>,
    open: bool,
}

struct Input {
    field: &'static Field,
    text: String,
    /// What the record had when the form was first shown.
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
    /// The filters in force, as a query.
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

impl Outcome {
    fn problem(&self) -> Option<&Error> {
        self.failed.as_ref().map(|(_, problem)| problem)
    }

    fn secrets(&self) -> Vec<(String, String)> {
        SECRET_FIELDS
            .iter()
            .filter_map(|key| Some((cells::secret_label(key), plain(self.answer.get(key)?))))
            .collect()
    }

    /// What a comparison with a live server found.
    fn tool_changes(&self) -> Vec<(&'static str, String)> {
        let names = |change| {
            Some(printable(&plain(self.answer.get(change)?)))
                .map(|names| if names.is_empty() { "none".to_owned() } else { names })
        };
        ["added", "removed", "reworded"]
            .into_iter()
            .filter_map(|change| Some((change, names(change)?)))
            .collect()
    }

    fn date(&self, at: &Timestamp) -> String {
        date(*at)
    }
}

pub(super) async fn list(console: &Console, section: &'static Section) -> Result<HttpResponse> {
    list_page(console, section, &console.params, &Outcome::default()).await
}

pub(super) async fn show(console: &Console, section: &'static Section) -> Result<HttpResponse> {
    let get = section.get.ok_or_else(no_such_form)?;
    record_page(console, section, &get(console.admin.clone(), console.call.id()?).await?, &Outcome::default())
}

pub(super) async fn create(console: &Console, section: &'static Section) -> Result<HttpResponse> {
    let outcome =
        run(console, section, section.create.as_ref().ok_or_else(no_such_form)?, String::new()).await;
    match outcome.answer.get(section.id) {
        Some(_) => record_page(console, section, &outcome.answer, &outcome),
        None => list_page(console, section, &Params::default(), &outcome).await,
    }
}

pub(super) async fn act(console: &Console, section: &'static Section) -> Result<HttpResponse> {
    let (name, id) = (console.params.required("action")?, console.call.id::<String>()?);
    let action = section.actions.iter().find(|action| action.name == name).ok_or_else(no_such_form)?;
    let outcome = run(console, section, action, id.clone()).await;
    if let Some(get) = section.get.filter(|_| console.params.all("from_list").next().is_none()) {
        // The change may have ended the record, and its secret or its receipt must be shown whatever happens here.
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

fn no_such_form() -> Error {
    Code::NotFound.because("That is not something this page does. Press one of its buttons.")
}

async fn run(console: &Console, section: &Section, action: &'static Action, id: String) -> Outcome {
    let change = async {
        let read = if action.style == Style::Edit { fields::changed } else { fields::filled };
        let mut body = read(action.fields, &console.params)?;
        for field in action.fields {
            if let (Kind::NameIn(slug), Some(name)) = (field.kind, body.get_mut(field.key)) {
                *name = id_of(console, slug, &plain(name)).await?;
            }
        }
        let mut admin = console.admin.clone();
        match console.params.owned("password")? {
            Some(password) if console.frame.has_password => {
                admin =
                    admin.reauthenticated(&console.jar.visitor, &console.signed_in, &password.into()).await?;
            }
            // Anything else can leave a way in that outlasts a stolen cookie.
            _ if console.frame.is_stale && !action.only_ends_access() => admin.require_reauthentication()?,
            _ => {}
        }
        (action.run)(admin, id, body.into()).await
    };
    match change.await {
        Ok((answer, revoked)) => {
            let receipt =
                console.call.actors.broadcaster.ask(AwaitReceipt { revoked, wait: RECEIPT_TIMEOUT }).await;
            let failed = receipt
                .as_ref()
                .err()
                .map(|error| ("", error.clone().within("It is done, but there is no receipt")));
            Outcome { done: action.done, answer, receipt: receipt.ok().flatten(), failed }
        }
        Err(problem) => {
            console
                .admin
                .clone()
                .note_refusal(format!("console {} {}", section.slug, action.name), &problem)
                .await;
            Outcome { failed: Some((action.name, problem)), ..Outcome::default() }
        }
    }
}

/// An id wins over a name, as on the command line.
async fn id_of(console: &Console, slug: &str, name: &str) -> Result<Value> {
    let section = sections::ALL.iter().find(|section| section.slug == slug).ok_or_else(no_such_form)?;
    if let Some(get) = section.get
        && get(console.admin.clone(), name.to_owned()).await.is_ok()
    {
        return Ok(name.into());
    }
    let search = Params::default().with("search", name);
    let mut found = (section.list)(console.admin.clone(), search, Page::first(1000)).await?.items;
    found.retain(|record| name_key(&name_of(section, record).text) == name_key(name));
    match found.as_slice() {
        [only] => Ok(only.get(section.id).cloned().unwrap_or_default()),
        _ => Err(Code::InvalidRequest
            .because(format!("{} must be the id, or the name of exactly one, of the {slug}.", quoted(name)))),
    }
}

fn name_of(section: &Section, record: &Value) -> Cell {
    let (key, label) = section.columns.first().copied().unwrap_or_default();
    let name = cells::cell(section.slug, record, key, label);
    let link =
        record.get(section.id).filter(|_| section.get.is_some()).map(|id| cells::path_of(section.slug, id));
    Cell { link, text: if name.text.is_empty() { "(unnamed)".to_owned() } else { name.text }, ..name }
}

fn form(console: &Console, action: &'static Action, record: &Value, outcome: &Outcome) -> Form {
    let failed = outcome.failed.as_ref().is_some_and(|(name, _)| *name == action.name);
    let input = |field: &'static Field| {
        let typed = |prefix| field.text_from(&console.params, prefix).unwrap_or_default();
        let (text, was) = match action.style {
            _ if matches!(field.kind, Kind::Secret | Kind::SecretLines) => Default::default(),
            _ if failed => (typed(""), typed("was.")),
            Style::Edit => (field.text_in(record), field.text_in(record)),
            // A form that replaces the member of its own name starts from what that holds.
            _ => (
                record.get(action.name).map_or_else(|| field.preset.to_owned(), |held| field.text_in(held)),
                String::new(),
            ),
        };
        Input { field, text, was }
    };
    let asked_for = console.params.all("open").any(|name| name == action.name);
    Form { action, inputs: action.fields.iter().map(input).collect(), open: failed || asked_for }
}

async fn list_page(
    console: &Console,
    section: &'static Section,
    query: &Params,
    outcome: &Outcome,
) -> Result<HttpResponse> {
    let listed =
        (section.list)(console.admin.clone(), query.clone(), Page::at(PAGE, query.get("cursor")?)?).await?;
    let row = |record: &Value| Row {
        name: name_of(section, record),
        badges: cells::badges(record, console.call.app().now()),
        cells: section
            .columns
            .iter()
            .skip(1)
            .map(|(key, label)| cells::cell(section.slug, record, key, label))
            .collect(),
        stop: section.actions.iter().find(|action| action.style == Style::Stop && (action.when)(record)),
    };
    let filters = query.pairs().filter(|(name, _)| !matches!(*name, "cursor" | "open"));
    let may_create = console.admin.tenant().is_none() || !matches!(section.slug, "resources" | "tenants");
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
        narrowed: params::append("", filters).trim_start_matches('?').to_owned(),
        next: listed.next,
    };
    pages::render_with(outcome.problem(), &page)
}

fn record_page(
    console: &Console,
    section: &'static Section,
    record: &Value,
    outcome: &Outcome,
) -> Result<HttpResponse> {
    let (app, name) = (console.call.app(), name_of(section, record));
    let related = |[label, slug, filter, key]: &[&'static str; 4]| {
        Some((*label, params::append(slug, [(*filter, record.get(key)?.as_str()?)])))
    };
    let is_in_menu = |[_, slug, ..]: &&[&str; 4]| console.frame.menu.iter().any(|(own, _)| own == slug);
    // A tenant's admin only looks at resources.
    let own = console.admin.tenant().is_none() || section.slug != "resources";
    let actions = section.actions.iter().filter(|action| own && (action.when)(record));
    let page = RecordPage {
        frame: &console.frame,
        section,
        outcome,
        path: name.link.unwrap_or_default(),
        name: name.text,
        badges: cells::badges(record, app.now()),
        facts: cells::facts(section.slug, record),
        related: section.related.iter().filter(is_in_menu).filter_map(related).collect(),
        snippets: snippets::for_resource(&app.issuer, record, &outcome.answer)
            .filter(|_| own && section.slug == "resources")
            .unwrap_or_default(),
        forms: actions.map(|action| form(console, action, record, outcome)).collect(),
    };
    pages::render_with(outcome.problem(), &page)
}
