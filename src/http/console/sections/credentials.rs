//! API keys, initial access tokens and admin tokens.

use strum::VariantNames;

use super::common::{EXPIRES_IN, HISTORY, NAME, RESOURCES, SCOPE, TENANT};
use crate::admin::Collection;
use crate::admin::admin_tokens::AdminTokens;
use crate::admin::api_keys::ApiKeys;
use crate::admin::initial_access_tokens::InitialAccessTokens;
use crate::api::initial_access_tokens::{TokenDeletion, TokenPurpose, TokenQuery};
use crate::http::console::fields::{Field, Kind, field};
use crate::http::console::section::{Action, Section, is, listed, revoking};

pub(super) const API_KEYS: Section = Section {
    columns: &[
        ("name", "Name"),
        ("owner", "Acts as"),
        ("resource", "On"),
        ("scope", "Scopes"),
        ("last_used_at", "Last used"),
    ],
    related: &[HISTORY],
    create: Some(Action::create::<ApiKeys>(
        "Make an API key",
        &[
            NAME.required(),
            field(Kind::NameIn("users"), "user_id", "For this user"),
            field(
                Kind::NameIn("services"),
                "service_id",
                "Or for this service",
            ),
            field(Kind::Text, "resource", "Resource").help("Its URI. Empty means the only one."),
            SCOPE,
            TENANT.help("Needed for a user in several."),
            EXPIRES_IN.preset("90"),
        ],
    )),
    actions: &[
        Action::edit::<ApiKeys>(&[NAME.required()]),
        Action::revoke::<ApiKeys>("The key stops at once, and for good."),
    ],
    ..Section::of::<ApiKeys>("API keys", "For agents that cannot open a browser.")
};

const DESCRIPTION: Field = field(Kind::Text, "description", "Description");
const MAX_USES: Field =
    field(Kind::Number, "max_uses", "Most uses").help("Empty or 0 means no limit.");

pub(super) const INITIAL_ACCESS_TOKENS: Section = Section {
    columns: &[
        ("description", "Description"),
        ("usage_count", "Uses"),
        ("max_uses", "Most uses"),
        ("expires_at", "Expires"),
    ],
    related: &[["Its clients", "clients", "registered_with", "id"], HISTORY],
    list: |admin, params, page| {
        listed(async move {
            let query = TokenQuery {
                include_revoked: true,
                include_expired: true,
                ..params.read()?
            };
            InitialAccessTokens::list(admin, query, page).await
        })
    },
    create: Some(Action::create::<InitialAccessTokens>(
        "Make a token",
        &[
            DESCRIPTION,
            EXPIRES_IN.preset("30"),
            MAX_USES,
            field(
                Kind::Choice(TokenPurpose::VARIANTS),
                "purpose",
                "What it registers",
            ),
            field(Kind::NameIn("idps"), "idp", "Provider of those services")
                .help("Empty means Hallpass itself."),
            RESOURCES,
            SCOPE,
            TENANT.help("Empty means that all tenants share its clients, or yours."),
        ],
    )),
    actions: &[
        Action::edit::<InitialAccessTokens>(&[DESCRIPTION, MAX_USES]),
        Action::revoke::<InitialAccessTokens>(
            "It registers no more clients. Those that it has registered stay.",
        )
        .when(|token| !is(token, "revoked")),
        Action::new(
            "delete-clients",
            "Revoke it and delete its clients",
            "Revoked, and its clients are deleted.",
            |admin, id, _| {
                revoking(InitialAccessTokens::delete(
                    admin,
                    id,
                    TokenDeletion {
                        permanent: false,
                        delete_clients: true,
                    },
                ))
            },
        )
        .help(
            "For a stolen token. It deletes every client and service that the token registered, \
             and cannot be undone.",
        ),
    ],
    ..Section::of::<InitialAccessTokens>(
        "Initial access tokens",
        "They let a client register with an admin's blessing.",
    )
};

pub(super) const ADMIN_TOKENS: Section = Section {
    server_only: true,
    columns: &[
        ("name", "Name"),
        ("tenant", "Limited to"),
        ("created_by_name", "Created by"),
        ("expires_at", "Expires"),
    ],
    filters: &[],
    related: &[HISTORY],
    create: Some(
        Action::create::<AdminTokens>(
            "Make an admin token",
            &[
                NAME.required(),
                TENANT.help("Empty means the whole server."),
                field(Kind::Flag, "read_only", "Read-only"),
                EXPIRES_IN.preset("90"),
            ],
        )
        .asking_for_password("To confirm that it is you."),
    ),
    actions: &[
        Action::edit::<AdminTokens>(&[NAME.required()]),
        Action::revoke::<AdminTokens>(
            "The token stops at once and for good, with any tokens that it created.",
        ),
    ],
    ..Section::of::<AdminTokens>("Admin tokens", "For scripts and the command line.")
};
