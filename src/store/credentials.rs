//! The lifecycle state of each service credential. The credential itself is in the vault.

use jsonwebtoken::jwk::Jwk;
use serde::{Deserialize, Serialize};

use super::Json;
use super::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    /// The provider has been asked for it, or is about to be.
    #[serde(rename = "making")]
    Creating,
    Current,
    /// It has a successor, or its service is gone.
    Retiring,
    /// Its creation failed, and it can no longer become current.
    Abandoned,
    /// It was not found at the provider, but a request that timed out may still create it.
    Unseen,
}

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = credentials, treat_none_as_null = true, treat_none_as_default_value = false)]
pub(crate) struct CredentialRecord {
    pub(crate) id: String,
    pub(crate) service_id: ServiceId,
    pub(crate) tenant_id: TenantId,
    pub(crate) idp_id: Option<String>,
    pub(crate) state: Json<State>,
    /// What the service's key set publishes for it.
    pub(crate) public_keys: Json<Vec<Jwk>>,
    pub(crate) failures: i64,
    /// When it is to be withdrawn. `None` while it is current.
    pub(crate) due_at: Option<Timestamp>,
}

impl Db {
    pub(crate) async fn credentials_of(
        &mut self,
        service_id: &ServiceId,
    ) -> Result<Vec<CredentialRecord>> {
        query!(self, |conn| credentials::table
            .filter(credentials::service_id.eq(service_id))
            .load(conn)
            .await)
    }

    /// Returns the credentials at a provider that are not current.
    pub(crate) async fn leftovers_at(&mut self, idp_id: &str) -> Result<Vec<CredentialRecord>> {
        let leftovers = credentials::table.filter(
            credentials::idp_id
                .eq(idp_id)
                .and(credentials::due_at.is_not_null()),
        );
        query!(self, |conn| leftovers.limit(1000).load(conn).await)
    }

    /// The services that have a credential to withdraw.
    pub(crate) async fn services_with_credentials_due(
        &mut self,
        now: Timestamp,
        limit: i64,
    ) -> Result<Vec<ServiceId>> {
        let due = credentials::table
            .filter(credentials::due_at.le(now))
            .order(credentials::due_at);
        query!(self, |conn| due
            .select(credentials::service_id)
            .limit(limit)
            .load(conn)
            .await)
    }

    pub(crate) async fn insert_credential(&mut self, record: &CredentialRecord) -> Result<()> {
        query!(self, |conn| diesel::insert_into(credentials::table)
            .values(record)
            .execute(conn)
            .await)
        .map(drop)
    }

    /// Saves the record if its stored state is still `from`, and returns whether it did.
    pub(crate) async fn move_credential(
        &mut self,
        from: State,
        record: &CredentialRecord,
    ) -> Result<bool> {
        let unmoved = credentials::table
            .find(&record.id)
            .filter(credentials::state.eq(Json(from)));
        Ok(query!(self, |conn| diesel::update(unmoved)
            .set(record)
            .execute(conn)
            .await)?
            == 1)
    }

    /// Retires a service's current credential at `due_at`, along with any that was retiring
    /// already.
    pub(crate) async fn retire_credentials(
        &mut self,
        service_id: &ServiceId,
        due_at: Timestamp,
    ) -> Result<()> {
        let in_use = credentials::table
            .filter(credentials::service_id.eq(service_id))
            .filter(credentials::state.eq_any([Json(State::Current), Json(State::Retiring)]));
        let retired = (
            credentials::state.eq(Json(State::Retiring)),
            credentials::due_at.eq(due_at),
        );
        query!(self, |conn| diesel::update(in_use)
            .set(retired)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn delete_credential(&mut self, id: &str) -> Result<()> {
        query!(self, |conn| diesel::delete(credentials::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }
}
