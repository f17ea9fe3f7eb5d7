//! Clients and resources.

use super::common::{DISABLED, HISTORY, NAME, RESOURCES as LISTED_RESOURCES, SCOPE, TENANT};
use crate::admin::clients::Clients;
use crate::admin::resources::Resources;
use crate::admin::signal_streams::SignalStreams;
use crate::admin::{Collection, explain};
use crate::http::console::fields::{Field, Kind, field};
use crate::http::console::section::{Action, Section, is, not_revoking, revoking};
use crate::protocol::json::convert;

const CLIENT_NAME: Field = field(Kind::Text, "client_name", "Name");
const REDIRECT_URIS: Field =
    field(Kind::Lines, "redirect_uris", "Redirect URIs").help("One on each line.");
const GRANT_TYPES: Field = field(Kind::Words, "grant_types", "Grant types");
const OVERLAP: Field = field(
    Kind::Days,
    "overlap",
    "Days that the old secret goes on working",
)
.preset("1")
.help("With 0, a registration token is replaced too.");

pub(super) const CLIENTS: Section = Section {
    id: "client_id",
    columns: &[
        ("client_name", "Name"),
        ("client_id", "Id"),
        ("origin", "Origin"),
        ("client_id_issued_at", "Added"),
    ],
    related: &[
        ["Its grants", "grants", "client_id", "client_id"],
        ["Its refusals", "refusals", "client_id", "client_id"],
        ["History", "audit", "target", "client_id"],
    ],
    create: Some(Action::create::<Clients>(
        "Add a client",
        &[
            CLIENT_NAME.required(),
            REDIRECT_URIS,
            field(
                Kind::Choice(&["client_secret_basic", "none"]),
                "token_endpoint_auth_method",
                "Authentication",
            )
            .help(
                "With a secret, users are not asked for consent to the resources and scopes below.",
            ),
            LISTED_RESOURCES,
            SCOPE,
            GRANT_TYPES
                .help("Empty means sign-in with redirect URIs, and otherwise client_credentials."),
            TENANT.help("Empty means that all tenants share it, or yours."),
        ],
    )),
    actions: &[
        Action::edit::<Clients>(&[
            CLIENT_NAME,
            REDIRECT_URIS,
            GRANT_TYPES,
            LISTED_RESOURCES,
            SCOPE,
            DISABLED,
        ]),
        Action::new(
            "rotate",
            "Make a new secret",
            "The secret is replaced.",
            |admin, id, body| {
                not_revoking(async {
                    Clients::rotate_secret(admin, id.into(), convert(body)?).await
                })
            },
        )
        .with(&[OVERLAP])
        .when(|client| is(client, "client_secret_expires_at")),
        Action::stop(
            "Ends its tokens, for all its users. They can authorize it again.",
            |admin, id, _| revoking(Clients::revoke(admin, id.into())),
        ),
        Action::delete::<Clients>("Deletes it and revokes its tokens. It cannot be undone."),
    ],
    ..Section::of::<Clients>(
        "Clients",
        "Applications that ask for tokens. Most register themselves.",
    )
};

const SCOPES: Field = field(Kind::Words, "scopes", "Scopes")
    .help("Divided by spaces. Empty means mcp, mcp:full and api.");
const OPEN_TO: Field =
    field(Kind::Words, "tenants", "Tenants that may use it").help("Empty means all.");

pub(super) const RESOURCES: Section = Section {
    columns: &[("name", "Name"), ("uri", "URI"), ("scopes", "Scopes")],
    related: &[
        ["Who has access", "access", "resource", "uri"],
        ["Agents that use it", "grants", "resource_id", "id"],
        ["Its signal streams", "signal-streams", "resource_id", "id"],
        HISTORY,
    ],
    create: Some(Action::create::<Resources>(
        "Add a resource",
        &[
            field(Kind::Text, "uri", "URL")
                .help("The one that clients call, such as https://mcp.example.com/mcp.")
                .required(),
            NAME,
            SCOPES,
            OPEN_TO,
        ],
    )),
    actions: &[
        Action {
            name: "policy",
            label: "Decide who may use it",
            ..Action::edit::<Resources>(&[
                field(Kind::Policy, "access", "Access: who may hold which scopes").help(
                    r#"Such as [{"groups": ["staff"], "scopes": ["mcp"]}]. Empty means everyone, and [] nobody."#,
                ),
                field(Kind::Policy, "rules", "Rules: who may call what").help(
                    r#"Such as [{"tools": ["delete_*"], "effect": "deny"}, {"effect": "allow"}]. The first match decides, and no match is a denial. Empty means no rules."#,
                ),
                field(Kind::Text, "contact", "Whom to ask for access").help("People who are refused see this."),
            ])
        },
        Action::new("explain", "Explain a call", "Checked.", |admin, id, form| {
            not_revoking(async move { explain::explain(admin, id, convert(form)?).await })
        })
        .with(&[
            field(Kind::Text, "user", "User or service").required(),
            field(Kind::Text, "tool", "Tool"),
            field(Kind::Text, "args", "Arguments").help("A JSON object."),
            field(Kind::Text, "client", "Client id"),
        ]),
        Action::edit::<Resources>(&[
            NAME,
            field(Kind::Lines, "aliases", "Further URIs"),
            SCOPES,
            field(
                Kind::Flag,
                "require_dpop",
                "Take only tokens that are bound to a key (DPoP)",
            ),
            field(Kind::Words, "default_scopes", "Default scopes"),
            field(Kind::Words, "restricted_scopes", "Restricted scopes")
                .help("Only for clients that an admin vouches for."),
            field(
                Kind::Pairs,
                "scope_descriptions",
                "Words for the consent page",
            )
            .help("Lines of scope = what it allows."),
            field(Kind::Pairs, "tool_scopes", "Scopes by tool").help(
                "Lines of tool = scope. * stands for any text, and the most specific line wins.",
            ),
            field(Kind::Pairs, "path_scopes", "Scopes by path").help("Lines of /path = scope."),
            field(
                Kind::Lines,
                "allowed_origins",
                "Web origins that may call it",
            )
            .help(
                "One on each line, such as https://app.example. Its own are always allowed. Empty \
                 means all.",
            ),
            OPEN_TO,
            field(Kind::Number, "access_ttl", "Seconds that a token lasts"),
            field(
                Kind::Choice(&["ES256", "RS256", "EdDSA"]),
                "signing_alg",
                "Signature",
            ),
            field(
                Kind::Flag,
                "delegated_only",
                "Take only credentials that act for a user",
            ),
            DISABLED,
        ]),
        Action::new(
            "rotate",
            "Make a new secret",
            "The secret is replaced.",
            |admin, id, body| {
                not_revoking(async move {
                    let resource = Resources::get(admin.clone(), id.into()).await?;
                    Clients::rotate_secret(admin, resource.client_id, convert(body)?).await
                })
            },
        )
        .with(&[OVERLAP]),
        Action::delete::<Resources>(
            "Deletes it with its grants and API keys, and its guards stop serving. It cannot be \
             undone.",
        ),
    ],
    ..Section::of::<Resources>("Resources", "The MCP servers and APIs that tokens are for.")
};

pub(super) const SIGNAL_STREAMS: Section = Section {
    server_only: true,
    columns: &[
        ("resource", "Resource"),
        ("push_url", "Pushed to"),
        ("status", "Status"),
        ("created_at", "Added"),
    ],
    filters: &[],
    related: &[HISTORY],
    actions: &[Action::delete::<SignalStreams>(
        "Its receiver gets no more events.",
    )],
    ..Section::of::<SignalStreams>(
        "Signal streams",
        "Where resources have asked for revocations to be sent, by OpenID Shared Signals.",
    )
};
