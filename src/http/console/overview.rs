//! The console's first page: recent activity, revocation subscribers, and first steps.

use actix_web::HttpResponse;
use askama::Template;

use super::context::{Console, Frame};
use crate::admin::grants::Grants;
use crate::admin::resources::Resources;
use crate::admin::users::Users;
use crate::admin::{Collection, activity, subscribers};
use crate::api::activity::Activity;
use crate::api::subscribers::SubscriberView;
use crate::http::pages;
use crate::protocol::error::Result;
use crate::protocol::text::date;
use crate::protocol::time::Timestamp;
use crate::store::Page;

const BAR_HEIGHT: i64 = 60;
const MOST_SUBSCRIBERS_SHOWN: usize = 50;

#[derive(Template)]
#[template(path = "console/overview.html")]
struct OverviewPage<'a> {
    frame: &'a Frame,
    by_day: bool,
    charts: Vec<Chart>,
    /// The subscribers, furthest behind first, and their total number. `None` for a tenant admin.
    subscribers: Option<(Vec<SubscriberView>, usize)>,
    /// Shown until an agent is connected.
    first_steps: Option<FirstSteps>,
}

struct FirstSteps {
    has_resource: bool,
    has_subscriber: bool,
    has_ordinary_user: bool,
}

struct Chart {
    title: &'static str,
    /// The CSS class that colours the chart.
    colour: &'static str,
    link: &'static str,
    total: i64,
    peak: i64,
    /// Each bar's height and label.
    bars: Vec<(i64, String)>,
}

impl OverviewPage<'_> {
    fn here(&self) -> &str {
        ""
    }

    fn date(&self, at: &Timestamp) -> String {
        date(*at)
    }
}

pub(super) async fn show(
    Console {
        admin,
        params,
        frame,
        ..
    }: Console,
) -> Result<HttpResponse> {
    let activity = activity::read(admin.clone(), params.read()?).await?;
    let subscribers = match admin.tenant() {
        None => Some(subscribers::list(admin.clone()).await?.items),
        Some(_) => None,
    };
    let has_subscriber = subscribers
        .as_ref()
        .is_none_or(|subscribers| !subscribers.is_empty());

    let in_use = activity.tokens.iter().any(|count| *count > 0)
        || !Grants::list(admin.clone(), Default::default(), Page::first(1))
            .await?
            .items
            .is_empty();
    let first_steps = match in_use {
        true => None,
        false => Some(FirstSteps {
            has_resource: !Resources::list(admin.clone(), Default::default(), Page::first(1))
                .await?
                .items
                .is_empty(),
            has_subscriber,
            has_ordinary_user: Users::list(admin, Default::default(), Page::first(100))
                .await?
                .items
                .iter()
                .any(|user| user.is_ordinary()),
        }),
    };
    let subscribers = subscribers.map(|mut subscribers| {
        let count = subscribers.len();
        subscribers.sort_by_key(|subscriber| -subscriber.lag);
        subscribers.truncate(MOST_SUBSCRIBERS_SHOWN);
        (subscribers, count)
    });
    let by_day = params.get("step")? == Some("day");
    pages::render_with(
        None,
        &OverviewPage {
            frame: &frame,
            by_day,
            charts: charts(&activity),
            subscribers,
            first_steps,
        },
    )
}

fn charts(activity: &Activity) -> Vec<Chart> {
    let chart = |(title, colour, link, counts): (_, _, _, &Vec<i64>)| {
        let peak = counts.iter().copied().max().unwrap_or(0);
        // An empty step gets a minimal bar, which draws the axis.
        let height = |count: i64| {
            if count == 0 {
                1
            } else {
                (count * BAR_HEIGHT / peak).max(3)
            }
        };
        let bar = |(count, index): (&i64, i64)| {
            (
                height(*count),
                format!("{}: {count}", date(activity.since + activity.step * index)),
            )
        };
        Chart {
            title,
            colour,
            link,
            total: counts.iter().sum(),
            peak,
            bars: counts.iter().zip(0..).map(bar).collect(),
        }
    };
    [
        (
            "Sign-ins",
            "plain",
            "audit?action=sign_in",
            &activity.sign_ins,
        ),
        (
            "Registrations",
            "plain",
            "audit?action=client.register",
            &activity.registrations,
        ),
        ("Tokens issued", "good", "grants", &activity.tokens),
        ("Refusals", "warn", "refusals", &activity.refusals),
        (
            "Revocations",
            "bad",
            "audit?action=*.revoke",
            &activity.revocations,
        ),
    ]
    .map(chart)
    .into()
}
