//! Finds or creates the account for a federated identity from a tenant's provider. Only the issuer
//! and the subject identify the user.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;

use serde_json::json;

use crate::app::AppState;
use crate::crypto::secret::{sha256, uuid};
use crate::directory::membership::{Edit, Join, Member};
use crate::protocol::error::Result;
use crate::protocol::id::{ClientId, TenantId};
use crate::protocol::network::ChosenBy;
use crate::protocol::sso::Profile;
use crate::protocol::text::name_key;
use crate::protocol::time::Timestamp;
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::groups::MemberSource;
use crate::store::holders::AccessLock;
use crate::store::tenants::Tenant;
use crate::store::users::{Membership, User, UserRow};

pub(crate) struct FederatedIdentity {
    /// The provider's namespace.
    pub(crate) issuer: String,
    /// The value of the tenant's subject claim.
    pub(crate) subject: String,
    /// The `sub` claim, by which a logout token names the user.
    pub(crate) sub: String,
    pub(crate) auth_time: Timestamp,
    /// The provider's session id.
    pub(crate) session_id: Option<String>,
    pub(crate) profile: Profile,
    /// The values of the tenant's groups claim. `None` leaves the person's groups as they are.
    pub(crate) groups: Option<Vec<String>>,
    /// When the provider said all this.
    pub(crate) stated_at: Timestamp,
}

pub(crate) fn session_digest(tenant: &str, issuer: &str, session_id: &str) -> [u8; 32] {
    sha256(&json!([tenant, issuer, session_id]).to_string())
}

/// A digest used in place of a session id, so that a logout by `sub` finds an account that is
/// linked by another claim.
pub(crate) fn sub_digest(tenant: &str, issuer: &str, sub: &str) -> [u8; 32] {
    sha256(&json!(["sub", tenant, issuer, sub]).to_string())
}

/// Finds or creates the identity's user, and locks the row. Returns `None` if the user is disabled.
/// Name a `client` that the transaction will lock, since a change of groups locks the log.
pub(crate) async fn admit(
    app: &AppState,
    db: &mut Db,
    tenant: &Tenant,
    identity: &FederatedIdentity,
    client: Option<&ClientId>,
    address: IpAddr,
) -> Result<Option<User>> {
    let by = Author::new("sso", &tenant.id, address, app.now());
    db.lock_access(AccessLock::Shared).await?;
    let now = app.now();
    let mut id = db
        .user_id_by_identity(&tenant.id, &identity.issuer, &identity.subject)
        .await?;
    if id.is_none() {
        // Two concurrent first sign-ins must create only one account.
        db.take_global_lock().await?;
        id = db
            .user_id_by_identity(&tenant.id, &identity.issuer, &identity.subject)
            .await?;
    }
    // An admin may have unlinked the identity while this transaction waited for the lock.
    let is_linked = |user: &User| {
        user.membership(&tenant.id)
            .is_some_and(|membership| membership.sso_subject.as_ref() == Some(&identity.subject))
    };
    let mut user = match db
        .lock_user(&id.unwrap_or_default())
        .await?
        .filter(is_linked)
    {
        Some(user) => user,
        None => {
            if let Some(id) = disabled_before_the_change(db, tenant, identity).await? {
                let detail = json!({"reason": "disabled", "subject": identity.subject});
                db.audit(
                    by.audit_event("sign_in", &id)
                        .in_tenant(tenant.id.as_str())
                        .with(detail)
                        .refused(),
                )
                .await?;
                return Ok(None);
            }
            create(db, &by, tenant, identity).await?
        }
    };
    if user.disabled {
        let event = by
            .audit_event("sign_in", &user.id)
            .in_tenant(tenant.id.as_str());
        return db
            .audit(event.with(json!({"reason": "disabled"})).refused())
            .await
            .map(|()| None);
    }
    // One tenant's provider must not change a profile that other tenants also see.
    if user.is_one_tenants_own() {
        update_profile(db, &by, tenant, &mut user, &identity.profile).await?;
    }
    let mut groups = identity.groups.as_ref();
    for membership in user
        .memberships
        .iter_mut()
        .filter(|membership| membership.tenant_id == tenant.id)
    {
        membership.vouched_at = Some(now);
        // An assertion can be presented after a later sign-in.
        groups = groups.filter(|_| membership.groups_stated_at <= Some(identity.stated_at));
        if groups.is_some() {
            membership.groups_stated_at = Some(identity.stated_at);
        }
    }
    db.save_user(&user).await?;
    db.save_memberships(&user).await?;
    if let Some(id) = &identity.session_id {
        let digest = session_digest(&tenant.id, &identity.issuer, id);
        db.note_provider_session(&digest, &user.id, now + tenant.rules.vouch_ttl)
            .await?;
    }
    if tenant
        .rules
        .sso
        .as_ref()
        .is_some_and(|sso| sso.subject_claim.is_some())
    {
        let digest = sub_digest(&tenant.id, &identity.issuer, &identity.sub);
        db.note_provider_session(&digest, &user.id, now + tenant.rules.vouch_ttl)
            .await?;
    }
    if let Some(values) = groups {
        if let Some(id) = client {
            db.lock_client(id).await?;
        }
        update_groups(app, db, &by, &tenant.id, &user, values).await?;
    }
    Ok(Some(user))
}

/// Makes the memberships that come from the tenant's provider those that `values` map to.
async fn update_groups(
    app: &AppState,
    db: &mut Db,
    by: &Author,
    tenant: &TenantId,
    user: &User,
    values: &[String],
) -> Result<()> {
    // Read under the access lock, since the mapping may have changed during the sign-in.
    let mapping = db
        .tenant(tenant)
        .await?
        .and_then(|it| it.rules.0.sso_groups);
    let mapped = mapping.map(|mapping| mapping.groups).unwrap_or_default();
    let mut edit = Edit::default();
    let mut kept = HashSet::new();
    for (row, group) in db.memberships_of(&[&user.id]).await? {
        if *row.source != MemberSource::Sso || group.tenant_id != *tenant {
            continue;
        }
        match row
            .claim_value
            .as_ref()
            .is_some_and(|it| values.contains(it) && mapped.get(it) == Some(&group.id.0))
        {
            true => drop(kept.insert(group.id.0)),
            false => edit.leave.push((row, group)),
        }
    }
    let due: BTreeMap<&String, &String> = values
        .iter()
        .filter_map(|value| Some((mapped.get(value)?, value)))
        .filter(|(id, _)| !kept.contains(*id))
        .collect();
    let ids: Vec<&String> = due.keys().copied().collect();
    for (id, group) in db.groups_by_id(ids).await? {
        edit.join.push(Join {
            group,
            source: MemberSource::Sso,
            claim_value: due.get(&id).map(|value| (*value).clone()),
        });
    }
    app.change_groups(db, by, Member::User(&user.id), edit)
        .await
        .map(drop)
}

/// Returns the id of a disabled account that this user may have had before the tenant's provider
/// changed. A matching name or email is enough to deny access, but never to grant it.
async fn disabled_before_the_change(
    db: &mut Db,
    tenant: &Tenant,
    identity: &FederatedIdentity,
) -> Result<Option<String>> {
    let Some(provider) = &tenant.rules.sso else {
        return Ok(None);
    };
    let username = name_key(identity.profile.username.as_deref().unwrap_or_default());
    let email = identity.profile.email.as_deref().unwrap_or_default();
    let lookalikes = db
        .disabled_lookalikes(&tenant.id, &identity.subject, &username, email)
        .await?;
    Ok(lookalikes
        .into_iter()
        .find(|found| found.needs_relinking(provider))
        .map(|found| found.user_id)
        .map(String::from))
}

async fn update_profile(
    db: &mut Db,
    by: &Author,
    tenant: &Tenant,
    user: &mut User,
    profile: &Profile,
) -> Result<()> {
    let audited = |user: &User| json!({"name": user.name, "email": user.email, "email_verified": user.email_verified});
    let before = audited(user);
    user.name = profile.name.clone().or(user.name.take());
    if profile.email.is_some() {
        // A tenant admin can run a provider that asserts anything.
        let is_trusted = tenant
            .rules
            .sso
            .as_ref()
            .is_some_and(|sso| sso.chosen_by == ChosenBy::ServerAdmin);
        user.email_verified = is_trusted || (user.email_verified && user.email == profile.email);
        user.email.clone_from(&profile.email);
    }
    let after = audited(user);
    if before == after {
        return Ok(());
    }
    db.audit(
        by.audit_event("user.update", &user.id)
            .in_tenant(tenant.id.as_str())
            .changing(&before, &after),
    )
    .await
}

/// Creates the account. A username that is taken gets a suffix; the identity is never linked to the
/// existing account of that name.
async fn create(
    db: &mut Db,
    by: &Author,
    tenant: &Tenant,
    identity: &FederatedIdentity,
) -> Result<User> {
    let id = uuid();
    let wanted = identity.profile.username.as_deref();
    let username = match wanted {
        Some(name) if db.user_by_name(&name_key(name)).await?.is_none() => name.to_owned(),
        _ => format!(
            "{}-{}",
            wanted.unwrap_or("user"),
            id.get(..8).unwrap_or_default()
        ),
    };
    let membership = Membership {
        user_id: id.clone().into(),
        tenant_id: tenant.id.clone(),
        sso_issuer: Some(identity.issuer.clone()),
        sso_subject: Some(identity.subject.clone()),
        ..Membership::default()
    };
    let row = UserRow {
        id: id.into(),
        username_key: name_key(&username),
        username,
        agent_access: true,
        created_at: by.now,
        ..UserRow::default()
    };
    let user = User {
        row,
        memberships: vec![membership],
    };
    db.insert_user(&user).await?;
    let detail =
        json!({"username": user.username, "issuer": identity.issuer, "subject": identity.subject});
    db.audit(
        by.audit_event("user.create", &user.id)
            .in_tenant(tenant.id.as_str())
            .with(detail),
    )
    .await?;
    Ok(user)
}
