//! Finds the group, the user or the service that an admin means by an id or a name. An id always
//! wins, so that nobody gains by taking another's id as their name.

use super::Admin;

use crate::protocol::error::{Code, Result, require};
use crate::protocol::group_name;
use crate::protocol::id::TenantId;
use crate::protocol::text::{name_key, quoted};
use crate::store::groups::Group;
use crate::store::services::{Service, ServiceFilter};
use crate::store::tenants::DEFAULT_TENANT;
use crate::store::users::User;
use crate::store::{Db, Page};

pub(super) enum Account {
    User(User),
    Service(Service),
}

impl Account {
    /// Returns the `sub` of its tokens.
    pub(super) fn subject(&self) -> &str {
        match self {
            Self::User(user) => &user.id,
            Self::Service(service) => &service.client_id,
        }
    }

    pub(super) fn id(&self) -> &str {
        match self {
            Self::User(user) => &user.id,
            Self::Service(service) => &service.id,
        }
    }

    pub(super) fn name(&self) -> &str {
        match self {
            Self::User(user) => &user.username,
            Self::Service(service) => &service.name,
        }
    }

    pub(super) fn belongs_to(&self, tenant: &TenantId) -> bool {
        match self {
            Self::User(user) => user.belongs_to(tenant),
            Self::Service(service) => service.tenant_id == *tenant,
        }
    }
}

impl Admin {
    /// A name without a tenant is in the admin's own tenant, or in the default one.
    pub(super) async fn find_group(&self, db: &mut Db, text: &str) -> Result<Group> {
        self.find_group_in(db, self.tenant().unwrap_or(DEFAULT_TENANT), text)
            .await
    }

    pub(super) async fn find_group_in(
        &self,
        db: &mut Db,
        usual: &str,
        text: &str,
    ) -> Result<Group> {
        let mut found = db.group(&text.into()).await?;
        if found.is_none() {
            let (tenant, name) = group_name::parse(text);
            found = db
                .group_by_name(tenant.unwrap_or(usual), &name_key(&name))
                .await?;
        }
        found
            .filter(|group| self.sees(group.tenant_id.as_str()))
            .ok_or_else(|| {
                Code::NotFound.because(format!(
                    "There is no group {}. Give its id, its name, or TENANT/NAME; or create it \
                     first.",
                    quoted(text)
                ))
            })
    }

    pub(super) async fn find_account(&self, db: &mut Db, text: &str) -> Result<Account> {
        let is_visible =
            |account: &Account| (self.tenant.as_ref()).is_none_or(|own| account.belongs_to(own));
        let mut found = Vec::from_iter(db.user(&text.into()).await?.map(Account::User));
        if found.is_empty() {
            // A provider chooses the third id by which a service is known.
            let service = db.service_known_as(text).await?;
            let service = service.filter(|it| *it.id == *text || *it.client_id == *text);
            found.extend(service.map(Account::Service));
        }
        if found.is_empty() {
            let key = name_key(text);
            found.extend(db.user_by_name(&key).await?.map(Account::User));
            let filter = ServiceFilter {
                search: Some(key.clone()),
                ..ServiceFilter::default()
            };
            let services = db.list_services(&filter, &Page::first(1000)).await?.items;
            let named = services.into_iter().filter(|it| it.name_key == key);
            found.extend(named.map(Account::Service));
        }
        found.retain(is_visible);
        require!(
            found.len() <= 1,
            Conflict,
            "Several users and services are named {}. Give one of their ids: {}.",
            quoted(text),
            Vec::from_iter(found.iter().map(Account::id)).join(", ")
        );
        found.pop().ok_or_else(|| {
            Code::NotFound.because(format!(
                "No user or service has the id or the name {}. List them to find it.",
                quoted(text)
            ))
        })
    }
}
