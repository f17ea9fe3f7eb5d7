//! Users, their grants, and tenants.

use serde_json::Value;

use super::common::{DISABLED, HISTORY, NAME};
use crate::admin::admin_tokens::AdminTokens;
use crate::admin::grants::Grants;
use crate::admin::tenants::Tenants;
use crate::admin::users::Users;
use crate::admin::{Admin, Collection};
use crate::api::common::NoOptions;
use crate::http::console::fields::{Field, Kind, field};
use crate::http::console::section::{Action, Section, is, not_revoking, revoking};
use crate::protocol::error::Result;
use crate::protocol::json::convert;

pub(super) const GRANTS: Section = Section {
    columns: &[
        ("client_name", "Agent"),
        ("username", "Acts as"),
        ("resource", "On"),
        ("scope", "Scopes"),
        ("last_used_at", "Last used"),
    ],
    filters: &[("search", "User or agent")],
    related: &[["Who allowed it", "audit", "target", "id"]],
    actions: &[Action::revoke::<Grants>(
        "This agent's tokens stop at once. The user can authorize it again.",
    )],
    ..Section::of::<Grants>(
        "Grants",
        "Which agents can act as whom, and on what. People make these, by consenting.",
    )
};

const USERNAME: Field = field(Kind::Text, "username", "Username").required();
const EMAIL: Field = field(Kind::Text, "email", "Email");
const TENANTS_OF: Field =
    field(Kind::Words, "tenants", "Tenants").help("Their ids, divided by spaces.");
const GROUPS: Field = field(Kind::Words, "groups", "Groups")
    .help("Their names, divided by spaces. Write a space within a name as %20.");
const ADMIN_OF: Field = field(Kind::Words, "admin_of", "Admin of these tenants");
const ADMIN: Field = field(Kind::Flag, "admin", "Admin of the whole server")
    .help("By default an admin, or a member of several tenants, cannot connect agents.");

const ADMIN_TOKENS: Field = field(
    Kind::Flag,
    "admin_tokens",
    "Also revoke any admin tokens that they created",
)
.preset("on");

/// Revokes the user's admin tokens if the form asks for it. Only a server admin creates or sees
/// admin tokens.
async fn revoke_admin_tokens_if_asked(admin: &Admin, user_id: &str, form: &Value) -> Result<()> {
    if is(form, "admin_tokens") && admin.tenant().is_none() {
        AdminTokens::revoke_created_by(admin.clone(), user_id.to_owned().into()).await?;
    }
    Ok(())
}

pub(super) const USERS: Section = Section {
    columns: &[
        ("username", "Username"),
        ("name", "Name"),
        ("email", "Email"),
        ("tenants", "Tenants"),
        ("groups", "Groups"),
    ],
    related: &[
        ["What they can reach", "access", "user", "id"],
        ["Their agents", "grants", "user_id", "id"],
        ["Their API keys", "api-keys", "user_id", "id"],
        [
            "Admin tokens that they created",
            "admin-tokens",
            "user_id",
            "id",
        ],
        HISTORY,
    ],
    create: Some(
        Action::create::<Users>(
            "Invite a person",
            &[
                USERNAME,
                NAME,
                EMAIL,
                TENANTS_OF
                    .help("Their ids, divided by spaces. Empty means the default one, or yours."),
                GROUPS,
                ADMIN_OF,
                ADMIN,
                field(
                    Kind::Flag,
                    "invite",
                    "Make a one-time link, at which they choose a password",
                )
                .preset("on"),
            ],
        )
        .asking_for_password("Needed only to add an admin."),
    ),
    actions: &[
        Action::edit::<Users>(&[
            USERNAME,
            NAME,
            EMAIL,
            field(Kind::Flag, "email_verified", "The email is verified")
                .help("Applications may rely on it. Only a server admin sets it."),
            TENANTS_OF,
            GROUPS,
            ADMIN_OF,
            ADMIN,
            field(Kind::Flag, "agent_access", "May connect agents")
                .help("Clearing this revokes their access."),
            DISABLED,
            field(Kind::Pairs, "sso_subjects", "Identity at a provider")
                .help("A line for each tenant, as tenant = subject."),
        ])
        .asking_for_password(
            "Needed only to give an admin role, or to change an admin's identity.",
        ),
        Action::new(
            "link",
            "Make a password link",
            "The link is made.",
            |admin, id, body| {
                not_revoking(async { Users::create_link(admin, id.into(), convert(body)?).await })
            },
        )
        .help("It works once, and replaces any earlier link. Using it revokes their access.")
        .asking_for_password("Needed only if they are an admin."),
        Action::new(
            "remove-totp",
            "Remove their authenticator",
            "Removed.",
            |admin, id, _| revoking(Users::remove_totp(admin, id.into())),
        )
        .help("For a lost device. It revokes their access.")
        .asking_for_password("Needed only if they are an admin.")
        .when(|user| is(user, "has_totp")),
        Action::stop(
            "Ends their agents, API keys and browser sessions. They can sign in again.",
            |admin, id, body| {
                revoking(async move {
                    revoke_admin_tokens_if_asked(&admin, &id, &body).await?;
                    Users::revoke(admin, id.into()).await
                })
            },
        )
        .with(&[ADMIN_TOKENS]),
        Action {
            run: |admin, id, body| {
                revoking(async move {
                    revoke_admin_tokens_if_asked(&admin, &id, &body).await?;
                    Users::delete(admin, id.into(), NoOptions {}).await
                })
            },
            ..Action::delete::<Users>(
                "Deletes the account and revokes its access. It cannot be undone.",
            )
            .with(&[ADMIN_TOKENS])
        },
    ],
    ..Section::of::<Users>("Users", "People who sign in, and let agents act for them.")
};

const REQUIRE_TOTP: Field = field(
    Kind::Flag,
    "require_totp",
    "Require an authenticator with a password",
);

pub(super) const TENANTS: Section = Section {
    columns: &[
        ("name", "Name"),
        ("id", "Id"),
        ("require_totp", "Authenticator required"),
        ("local_passwords", "Passwords"),
    ],
    related: &[
        ["Users", "users", "tenant", "id"],
        ["Grants", "grants", "tenant", "id"],
        ["History", "audit", "tenant", "id"],
    ],
    create: Some(Action::create::<Tenants>(
        "Add a tenant",
        &[
            field(Kind::Text, "id", "Id")
                .help("Lower-case letters, digits, - and _.")
                .required(),
            NAME,
            REQUIRE_TOTP,
        ],
    )),
    actions: &[
        Action::edit::<Tenants>(&[
            NAME.required(),
            REQUIRE_TOTP,
            field(Kind::Flag, "local_passwords", "Allow passwords")
                .help("Clearing this leaves only single sign-on."),
            field(
                Kind::Days,
                "vouch_ttl",
                "Days that agents outlast a single sign-on",
            ),
            field(
                Kind::Flag,
                "enterprise_grants",
                "Let the provider give agents access without a consent page",
            ),
            DISABLED,
        ]),
        Action::new(
            "sso",
            "Set up single sign-on",
            "Single sign-on is set up.",
            |admin, id, body| {
                not_revoking(async { Tenants::set_sso(admin, id.into(), convert(body)?).await })
            },
        )
        .help("First register this tenant's redirect URI and logout URI at your OpenID provider.")
        .with(&[
            field(Kind::Text, "issuer", "Issuer URL").required(),
            field(Kind::Text, "client_id", "Client id").required(),
            field(Kind::Secret, "client_secret", "Client secret")
                .help("It replaces any stored one. Empty means a public client."),
            field(Kind::Text, "name", "Name on the sign-in button"),
            field(Kind::Text, "scope", "Scopes to ask for")
                .help("Empty means openid profile email. For groups, Okta also needs groups."),
            field(Kind::Pairs, "required_claims", "Required claims")
                .help("Lines such as hd = example.com, which Google needs."),
            field(
                Kind::Text,
                "subject_claim",
                "Claim that identifies a person",
            )
            .help("Empty means sub. For Entra, oid is better."),
            field(
                Kind::Choice(&["", "keep", "relink"]),
                "linked_accounts",
                "Accounts that are linked already",
            )
            .help(
                "Needed when the issuer, the client id or that claim changes. Choose keep if \
                 everyone's subject stays the same, or relink to set each user's identity again.",
            ),
        ])
        .asking_for_password("To confirm that it is you."),
        Action::new(
            "sso_groups",
            "Fill groups from the provider",
            "The mapping is saved.",
            |admin, id, body| {
                revoking(async {
                    Tenants::map_groups(admin, id.into(), Some(convert(body)?)).await
                })
            },
        )
        .help("Each sign-in brings the person's groups up to date.")
        .with(&[
            field(Kind::Text, "claim", "Claim")
                .help("Such as groups, roles or realm_access.roles.")
                .required(),
            field(Kind::Pairs, "groups", "Its values").help("Lines of value = group."),
        ])
        .when(|tenant| is(tenant, "sso")),
        Action::new(
            "unmap-groups",
            "Stop filling groups",
            "The mapping is removed.",
            |admin, id, _| revoking(Tenants::map_groups(admin, id.into(), None)),
        )
        .help("The memberships that the provider gave end at once.")
        .when(|tenant| is(tenant, "sso_groups")),
        Action::new(
            "remove-sso",
            "Turn single sign-on off",
            "Single sign-on is off.",
            |admin, id, _| revoking(Tenants::remove_sso(admin, id.into())),
        )
        .help("Passwords come back on. People who have none will need a link.")
        .when(|tenant| is(tenant, "sso")),
        Action::new(
            "badge-key",
            "Replace its badge key",
            "The key is replaced.",
            |admin, id, body| {
                not_revoking(async {
                    crate::admin::badges::Badges::rotate_key(admin, id.into(), convert(body)?).await
                })
            },
        )
        .help("Badges that the old key signed stay valid, unless it was compromised.")
        .with(&[field(
            Kind::Flag,
            "compromised",
            "It was compromised: revoke every badge",
        )]),
        Action::delete::<Tenants>(
            "Deletes its clients, services, grants and keys. It cannot be undone.",
        )
        .when(|tenant| {
            tenant
                .get("id")
                .is_some_and(|id| id != crate::store::tenants::DEFAULT_TENANT)
        }),
    ],
    ..Section::of::<Tenants>(
        "Tenants",
        "Organizations, each with its own people and its own rules for signing in.",
    )
};
