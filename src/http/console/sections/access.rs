//! Groups, applications, and who can use what.

use serde_json::{Value, json};

use super::common::{HISTORY, NAME, TENANT};
use crate::admin::applications::Applications;
use crate::admin::groups::Groups;
use crate::admin::{Editable, access};
use crate::api::access::AccessView;
use crate::http::console::fields::{Field, Kind, field, plain};
use crate::http::console::section::{Action, Section, is, listed, revoking};
use crate::protocol::error::Code;
use crate::store::Paged;

const MEMBER: Field = field(Kind::Text, "member", "User or service")
    .help("A name or an id.")
    .required();

fn member_in(form: &Value) -> String {
    form.get(MEMBER.key).map(plain).unwrap_or_default()
}

pub(super) const GROUPS: Section = Section {
    columns: &[
        ("name", "Name"),
        ("tenant", "Tenant"),
        ("member_count", "Members"),
    ],
    related: &[["Its users", "users", "group", "id"], HISTORY],
    create: Some(Action::create::<Groups>(
        "Add a group",
        &[
            NAME.required(),
            TENANT.help("Empty means the default one, or yours."),
        ],
    )),
    actions: &[
        Action::new("join", "Add a member", "Added.", |admin, id, form| {
            revoking(Groups::join(admin, id, member_in(&form)))
        })
        .with(&[MEMBER]),
        Action::new("leave", "Remove a member", "Removed.", |admin, id, form| {
            revoking(Groups::leave(admin, id, member_in(&form)))
        })
        .help("The access that the group gave them ends at once.")
        .with(&[MEMBER]),
        Action::edit::<Groups>(&[NAME.required()]),
        Action::delete::<Groups>(
            "The access that it gave ends at once, and so do the rules that denied its members \
             something. It cannot be undone.",
        ),
    ],
    ..Section::of::<Groups>(
        "Groups",
        "Users and services, as a resource's access and rules name them.",
    )
};

pub(super) const ACCESS: Section = Section {
    columns: &[
        ("name", "Who"),
        ("kind", "Kind"),
        ("resource", "Resource"),
        ("scopes", "Scopes"),
        ("groups", "Groups"),
        ("clients", "More through these clients"),
    ],
    filters: &[
        ("user", "User or service"),
        ("resource", "Or a resource's URI"),
    ],
    ..Section::listing::<AccessView>(
        "Access",
        "Name a user to see what they can reach, or a resource to see who has access to it.",
        |admin, params, page| {
            listed(async move {
                match (params.owned("user")?, params.owned("resource")?) {
                    (None, None) => Ok(Paged::whole(Vec::new())),
                    (Some(user), None) => access::of_user(admin, user).await,
                    (None, Some(resource)) => access::to_resource(admin, resource, page).await,
                    _ => Err(Code::InvalidRequest.because("Name a user or a resource, not both.")),
                }
            })
        },
    )
};

pub(super) const APPLICATIONS: Section = Section {
    server_only: true,
    id: "name",
    columns: &[("name", "Name"), ("installations", "Installations")],
    related: &[
        ["Its clients", "clients", "search", "name"],
        ["History", "audit", "target", "name"],
    ],
    create: Some(Action::create::<Applications>(
        "Block a name",
        &[NAME.required()],
    )),
    actions: &[
        Action::revoke::<Applications>(
            "Ends the tokens of every installation. People can authorize them again.",
        ),
        Action::new("block", "Block", "Blocked.", |admin, name, _| {
            revoking(Applications::update(admin, name, json!({"blocked": true})))
        })
        .help("Revokes every installation, and refuses any client of this name.")
        .when(|application| !is(application, "blocked")),
        Action::new("unblock", "Unblock", "Unblocked.", |admin, name, _| {
            revoking(Applications::update(admin, name, json!({"blocked": false})))
        })
        .when(|application| is(application, "blocked")),
    ],
    ..Section::of::<Applications>(
        "Applications",
        "The clients that chose the same name. A name proves nothing: any program can take it, or \
         take another. To admit known clients alone, list them in a resource's access.",
    )
};
