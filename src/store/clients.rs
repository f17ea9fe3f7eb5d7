//! Client records.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::prelude::*;
use super::tenants::DEFAULT_TENANT;
use super::{Change, Json, Page, Paged};
use crate::protocol::client_metadata::ClientMetadata;
use crate::protocol::client_update;
use crate::protocol::resource::ResourceSpec;
use crate::protocol::scope::Scopes;
use crate::protocol::text::name_key;

/// How a client was created, which determines how far it is trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Origin {
    /// Registered itself, or was imported from another server's store.
    Open,
    /// Its id is the URL of its metadata document.
    Document,
    /// Registered with an initial access token.
    Protected,
    Admin,
    /// A resource server's own credentials.
    Resource,
    Service,
}

impl Origin {
    /// The clients that choose their own name.
    pub(crate) const SELF_NAMED: [Self; 3] = [Self::Open, Self::Document, Self::Protected];

    /// Whether an admin created or authorized the client.
    pub(crate) fn is_trusted(self) -> bool {
        match self {
            Self::Protected | Self::Admin | Self::Resource | Self::Service => true,
            Self::Open | Self::Document => false,
        }
    }
}

/// An admin's decisions about a client. They are stored apart from its metadata, so that the client
/// cannot undo them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub(crate) struct AdminDecisions {
    /// The metadata fields that an admin has set on a client that registered itself.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) fields: BTreeSet<String>,
    /// The name that an admin gave, if the client has since renamed itself. Admins can still find
    /// the client by this name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) original_name: Option<String>,
}

/// What an admin allows a client to access without a user's consent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub(crate) struct MachineAccess {
    /// The `uri` of each resource.
    pub(crate) resources: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) scope: Option<Scopes>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub(crate) struct StoredSecret {
    pub(crate) hash: String,
    /// When the secret expires. 0 means never (RFC 7591 §3.2.1).
    pub(crate) expires_at: Timestamp,
}

impl StoredSecret {
    pub(crate) fn is_live(&self, now: Timestamp) -> bool {
        self.expires_at == Timestamp::EPOCH || now < self.expires_at
    }
}

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = clients, treat_none_as_null = true, treat_none_as_default_value = false)]
pub(crate) struct Client {
    pub(crate) id: ClientId,
    pub(crate) origin: Json<Origin>,
    /// The only tenant whose users may use the client. `None` means that all tenants share it.
    pub(crate) tenant_id: Option<TenantId>,
    name_key: String,
    pub(crate) metadata: Json<ClientMetadata>,
    pub(crate) machine_access: Json<MachineAccess>,
    /// The current secret, followed by the previous one during a rotation's overlap.
    pub(crate) secrets: Json<Vec<StoredSecret>>,
    pub(crate) registration_token_digest: Option<Vec<u8>>,
    pub(crate) stamp: Stamp,
    pub(crate) disabled: bool,
    /// The address that an open registration counts against, until a user authorizes it.
    pub(crate) unclaimed_from: Option<String>,
    pub(crate) signing_in_until: Timestamp,
    /// When `metadata` was last seen in the client's document.
    pub(crate) fetched_at: Option<Timestamp>,
    pub(crate) created_at: Timestamp,
    pub(crate) admin_decisions: Json<AdminDecisions>,
    /// The id of the initial access token that registered it, or its service.
    pub(crate) registered_with: Option<String>,
    /// How often a change of access has ended the client's tokens, and left its grants.
    #[diesel(skip_update)]
    pub(crate) claims_changes: i64,
    /// The version of the policies at the latest such change.
    #[diesel(skip_update)]
    pub(crate) access_version: i64,
}

impl Client {
    pub(crate) fn new(
        id: ClientId,
        origin: Origin,
        metadata: ClientMetadata,
        now: Timestamp,
    ) -> Self {
        Self {
            id,
            origin: Json(origin),
            tenant_id: None,
            name_key: key_of(&metadata),
            metadata: Json(metadata),
            machine_access: Json::default(),
            secrets: Json::default(),
            registration_token_digest: None,
            stamp: Stamp::default(),
            disabled: false,
            unclaimed_from: None,
            signing_in_until: Timestamp::EPOCH,
            fetched_at: None,
            created_at: now,
            admin_decisions: Json::default(),
            registered_with: None,
            claims_changes: 0,
            access_version: 0,
        }
    }

    /// Returns the stamp for a token. It rises with `stamp`, and also with each change of access.
    pub(crate) fn token_stamp(&self) -> Stamp {
        self.stamp.after(self.claims_changes)
    }

    /// Returns the key of the name that the client chose for itself, if it did.
    pub(crate) fn application(&self) -> Option<&str> {
        Origin::SELF_NAMED
            .contains(&self.origin)
            .then_some(&self.name_key)
    }

    pub(crate) fn set_metadata(&mut self, metadata: ClientMetadata) {
        self.name_key = self
            .admin_decisions
            .original_name
            .as_deref()
            .map_or_else(|| key_of(&metadata), name_key);
        self.metadata = Json(metadata);
    }

    /// The metadata fields that its registration token cannot change.
    pub(crate) fn locked_fields(&self) -> Vec<&'static str> {
        let registered_itself = matches!(*self.origin, Origin::Open | Origin::Protected);
        client_update::locked_fields(|field| {
            !registered_itself || self.admin_decisions.fields.contains(field)
        })
    }

    /// The scopes that the client may get at one of its listed resources without a user's consent.
    pub(crate) fn scope_ceiling(&self, resource: &ResourceSpec) -> Scopes {
        match &self.machine_access.scope {
            Some(listed) => listed.keep(|scope| resource.has_scope(scope)),
            None if *self.origin == Origin::Protected => resource.scopes.iter().collect(),
            None => resource.default_scopes.iter().collect(),
        }
    }

    /// The client as it is recorded in the audit log.
    pub(crate) fn audited(&self) -> Value {
        let requested = &self.metadata.details.scope;
        let limit = &self.machine_access.scope;
        let access = json!({
            "tenant": self.tenant_id,
            "resources": self.machine_access.resources,
            "scope": limit.as_ref().or(requested.as_ref()),
        "requested_scope": requested.as_ref().filter(|_| limit.is_some() && limit != requested),
            "disabled": self.disabled,
        });
        crate::protocol::json::patched(json!(*self.metadata), access)
    }

    /// Rotates the secret. The current one stays valid for `overlap` seconds, and any older one is
    /// dropped.
    pub(crate) fn replace_secret(&mut self, new: StoredSecret, now: Timestamp, overlap: Seconds) {
        let old = std::mem::replace(&mut *self.secrets, vec![new])
            .into_iter()
            .next()
            .filter(|_| overlap > Seconds::ZERO);
        self.secrets.extend(old.map(|old| {
            if old.is_live(now + overlap) {
                StoredSecret {
                    expires_at: now + overlap,
                    ..old
                }
            } else {
                old
            }
        }));
    }

    pub(crate) fn name(&self) -> Option<&str> {
        self.metadata.details.client_name.as_deref()
    }

    /// The tenant for which a token without a user acts.
    pub(crate) fn machine_tenant(&self) -> TenantId {
        self.tenant_id
            .clone()
            .unwrap_or_else(|| DEFAULT_TENANT.into())
    }
}

fn key_of(metadata: &ClientMetadata) -> String {
    name_key(metadata.details.client_name.as_deref().unwrap_or_default())
}

#[derive(Default)]
pub(crate) struct ClientFilter {
    pub(crate) tenant: Option<TenantId>,
    pub(crate) origin: Option<Origin>,
    pub(crate) registered_with: Option<String>,
    /// A prefix of the name, normalized as a `name_key`.
    pub(crate) search: Option<String>,
}

impl Db {
    pub(crate) async fn client(&mut self, id: &ClientId) -> Result<Option<Client>> {
        query!(self, |conn| clients::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    pub(crate) async fn clients(&mut self, ids: &[String]) -> Result<Vec<Client>> {
        query!(self, |conn| clients::table
            .filter(clients::id.eq_any(ids))
            .load(conn)
            .await)
    }

    /// Reads the row, and locks it until the commit.
    pub(crate) async fn lock_client(&mut self, id: &ClientId) -> Result<Option<Client>> {
        let touch = diesel::update(clients::table.find(id)).set(clients::stamp.eq(clients::stamp));
        query!(self, |conn| touch.get_result(conn).await.optional())
    }

    pub(crate) async fn list_clients(
        &mut self,
        filter: &ClientFilter,
        page: &Page,
    ) -> Result<Paged<Client>> {
        let rows = query!(self, |conn| {
            let query = filtered!(clients::table.into_boxed(), &filter.tenant, |id| {
                clients::tenant_id.eq(id)
            });
            let query = filtered!(query, filter.origin, |origin| clients::origin
                .eq(Json(origin)));
            let query = filtered!(query, &filter.registered_with, |id| {
                clients::registered_with.eq(id)
            });
            let query = filtered!(query, &filter.search, |start| starts_with!(
                clients::name_key,
                start
            ));
            paged!(query, clients, page).load(conn).await
        })?;
        Ok(page.cut(rows, |client: &Client| (client.created_at.0, &client.id)))
    }

    pub(crate) async fn document_client_ids(&mut self) -> Result<Vec<ClientId>> {
        let ids = clients::table
            .filter(clients::origin.eq(Json(Origin::Document)))
            .select(clients::id);
        query!(self, |conn| ids.load(conn).await)
    }

    /// Inserts a client. Returns false if the id is taken.
    pub(crate) async fn insert_client(&mut self, client: &Client) -> Result<bool> {
        let insert = diesel::insert_into(clients::table)
            .values(client)
            .on_conflict_do_nothing();
        let inserted = query!(self, |conn| insert.execute(conn).await)? == 1;
        if inserted {
            self.changed
                .push(Change::NewClient(client.id.clone().into()));
            self.note_client(client).await?;
        }
        Ok(inserted)
    }

    pub(crate) async fn save_client(&mut self, client: &Client) -> Result<()> {
        query!(self, |conn| diesel::update(clients::table.find(&client.id))
            .set(client)
            .execute(conn)
            .await)?;
        self.changed.push(Change::Client(client.id.clone().into()));
        self.note_client(client).await
    }

    async fn note_client(&mut self, client: &Client) -> Result<()> {
        if *client.origin == Origin::Resource {
            // Triggers a new check of the streams that were authenticated with its credentials.
            self.changed.push(Change::Catalog);
        }
        for uri in &client.machine_access.resources {
            self.record_audience(&client.id, uri).await?;
        }
        if !client.machine_access.resources.is_empty() {
            self.note_policies_of_client(&client.id).await?;
        }
        Ok(())
    }

    pub(crate) async fn delete_client(&mut self, id: &ClientId) -> Result<()> {
        self.changed.push(Change::Client(id.to_owned().into()));
        self.forget_audiences(id).await?;
        query!(self, |conn| diesel::delete(clients::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn count_unclaimed_clients(&mut self) -> Result<i64> {
        query!(self, |conn| clients::table
            .filter(clients::unclaimed_from.is_not_null())
            .count()
            .get_result(conn)
            .await)
    }

    /// Deletes up to `limit` of the oldest unclaimed clients that have no sign-in in progress, and
    /// returns the count.
    pub(crate) async fn delete_unclaimed_clients(
        &mut self,
        created_by: Timestamp,
        now: Timestamp,
        limit: i64,
    ) -> Result<usize> {
        let idle = || {
            clients::table
                .filter(clients::unclaimed_from.is_not_null())
                .filter(clients::signing_in_until.le(now))
                .filter(clients::created_at.le(created_by))
        };
        let oldest = idle()
            .order(clients::created_at)
            .select(clients::id)
            .limit(limit);
        let ids: Vec<String> = query!(self, |conn| oldest.load(conn).await)?;
        // The conditions are repeated because one of them may have been claimed meanwhile.
        let deleted = query!(self, |conn| diesel::delete(
            idle().filter(clients::id.eq_any(&ids))
        )
        .execute(conn)
        .await)?;
        self.changed.extend(ids.into_iter().map(Change::Client));
        Ok(deleted)
    }
}
