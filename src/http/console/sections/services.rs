//! Services, their providers and their badges.

use strum::VariantNames;

use super::common::{EXPIRES_IN, HISTORY, NAME, RESOURCES, SCOPE, TENANT};
use crate::admin::badges::Badges;
use crate::admin::idps::Idps;
use crate::admin::services::Services;
use crate::http::console::fields::{Field, Kind, field};
use crate::http::console::section::{Action, Section, is, not_revoking};
use crate::protocol::json::convert;
use crate::store::idps::IdpKind;
use crate::store::services::ServiceKind;

const URL: Field = field(Kind::Text, "url", "URL").help("Needed for an MCP server.");
const ROTATE_EVERY: Field =
    field(Kind::Days, "rotate_every", "Days between rotations").help("Empty means only by hand.");
const SERVER_TOKEN: Field = field(Kind::Secret, "server_token", "Token for listing the server")
    .help("Only if it wants one and is no resource here.");

pub(super) const SERVICES: Section = Section {
    columns: &[
        ("name", "Name"),
        ("kind", "Kind"),
        ("issuer", "Provider"),
        ("tenant", "Tenant"),
        ("next_rotation_at", "Next rotation"),
    ],
    related: &[
        ["Its badges", "badges", "service_id", "id"],
        ["Its API keys", "api-keys", "service_id", "id"],
        HISTORY,
    ],
    create: Some(Action::create::<Services>(
        "Add a service",
        &[
            NAME.required(),
            field(Kind::Choice(ServiceKind::VARIANTS), "kind", "Kind"),
            URL,
            field(Kind::NameIn("idps"), "idp", "Provider")
                .help("Its name. Empty means Hallpass itself."),
            RESOURCES,
            SCOPE,
            ROTATE_EVERY,
            TENANT,
        ],
    )),
    actions: &[
        Action::edit::<Services>(&[NAME.required(), URL, ROTATE_EVERY]),
        Action::new(
            "issue",
            "Issue a badge",
            "The badge is issued.",
            |admin, id, body| {
                not_revoking(async { Badges::issue(admin, id.into(), convert(body)?).await })
            },
        )
        .help("It says what the service is now: an MCP server's tools, or an agent's card.")
        .with(&[EXPIRES_IN.preset("90"), SERVER_TOKEN]),
        Action::new(
            "rotate",
            "Rotate its credential",
            "The credential is replaced.",
            |admin, id, body| {
                not_revoking(async { Services::rotate(admin, id.into(), convert(body)?).await })
            },
        )
        .with(&[field(
            Kind::Number,
            "overlap",
            "Seconds that the old one goes on working",
        )
        .preset("3600")]),
        Action::new(
            "replace-key",
            "Make a new service key",
            "The key is replaced.",
            |admin, id, _| not_revoking(Services::replace_key(admin, id.into())),
        )
        .help("With it the service fetches its current credential. The old key stops at once."),
        Action::delete::<Services>(
            "Removes its client at the provider, and revokes its badges and API keys. It cannot be \
             undone.",
        ),
    ],
    ..Section::of::<Services>(
        "Services",
        "Your own agents and MCP servers, each with an identity of its own.",
    )
};

const OKTA_KEY: Field = field(
    Kind::SecretLines,
    "private_key",
    "Okta: private key, as PEM",
);
const DUO_KEY: Field = field(Kind::Secret, "secret_key", "Duo: secret key");
const ORY_KEY: Field = field(Kind::Secret, "api_key", "Ory: API key");
const INITIAL_TOKEN: Field = field(
    Kind::Secret,
    "initial_access_token",
    "rfc7591: initial access token",
);

pub(super) const IDPS: Section = Section {
    columns: &[
        ("name", "Name"),
        ("kind", "Kind"),
        ("url", "Address"),
        ("tenant", "Tenant"),
        ("unfinished", "Still to withdraw"),
    ],
    filters: &[],
    related: &[["Its services", "services", "idp", "id"], HISTORY],
    create: Some(
        Action::create::<Idps>(
            "Add a provider",
            &[
                field(Kind::Choice(IdpKind::VARIANTS), "kind", "Kind"),
                NAME,
                TENANT,
                field(Kind::Text, "url", "Okta, Duo, Ory: URL of its API"),
                field(Kind::Text, "issuer", "rfc7591, cimd: issuer"),
                field(Kind::Text, "scope", "Scope for a service's tokens").help("Okta needs one."),
                field(Kind::Text, "resource", "Resource for a service's tokens"),
                field(Kind::Text, "client_id", "Okta: client id"),
                OKTA_KEY,
                field(Kind::Text, "key_id", "Okta: key id"),
                field(
                    Kind::Text,
                    "authorization_server",
                    "Okta: authorization server",
                ),
                field(Kind::Text, "integration_key", "Duo: integration key"),
                DUO_KEY,
                ORY_KEY,
                INITIAL_TOKEN,
            ],
        )
        .help(
            "Fill in only the fields of its kind. Nothing is stored unless the provider shows that \
             they are enough.",
        ),
    ),
    actions: &[
        Action::edit::<Idps>(&[NAME.required(), OKTA_KEY, DUO_KEY, ORY_KEY, INITIAL_TOKEN])
            .help("A secret that is left empty stays as it is."),
        Action::delete::<Idps>("It must have no services."),
    ],
    ..Section::of::<Idps>(
        "Providers",
        "Outside identity providers at which your services get their clients.",
    )
};

pub(super) const BADGES: Section = Section {
    columns: &[
        ("service_name", "Service"),
        ("issuer", "Vouched for by"),
        ("created_at", "Issued"),
        ("expires_at", "Expires"),
    ],
    filters: &[],
    related: &[HISTORY],
    actions: &[
        Action::new(
            "compare",
            "Compare with the live server",
            "Compared.",
            |admin, id, body| {
                not_revoking(async { Badges::compare(admin, id, convert(body)?).await })
            },
        )
        .help("Says which of an MCP server's tools were added, removed or reworded since.")
        .with(&[SERVER_TOKEN]),
        Action::revoke::<Badges>("Every copy of it stops verifying.")
            .when(|badge| !is(badge, "revoked")),
    ],
    ..Section::of::<Badges>(
        "Badges",
        "Signed statements of what a service is. Issue one from the service's page.",
    )
};
