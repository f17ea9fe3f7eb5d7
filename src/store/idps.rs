//! The external identity providers at which services have their clients. Their settings are in the
//! vault.

use serde::{Deserialize, Serialize};
use strum::{EnumString, VariantNames};
use utoipa::ToSchema;

use super::prelude::*;
use super::{Json, Page, Paged};
use crate::protocol::network::ChosenBy;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, VariantNames, EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum IdpKind {
    Okta,
    Duo,
    Ory,
    Rfc7591,
    Cimd,
}

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = idps)]
pub(crate) struct Idp {
    pub(crate) id: String,
    pub(crate) tenant_id: TenantId,
    pub(crate) name: String,
    pub(crate) kind: Json<IdpKind>,
    pub(crate) url: String,
    pub(crate) chosen_by: Json<ChosenBy>,
    pub(crate) created_at: Timestamp,
}

impl Db {
    pub(crate) async fn idp(&mut self, id: &str) -> Result<Option<Idp>> {
        query!(self, |conn| idps::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    pub(crate) async fn list_idps(
        &mut self,
        tenant: Option<&TenantId>,
        page: &Page,
    ) -> Result<Paged<Idp>> {
        let rows = query!(self, |conn| {
            let query = filtered!(idps::table.into_boxed(), tenant, |id| idps::tenant_id
                .eq(id));
            paged!(query, idps, page).load(conn).await
        })?;
        Ok(page.cut(rows, |idp: &Idp| (idp.created_at.0, &idp.id)))
    }

    pub(crate) async fn insert_idp(&mut self, idp: &Idp) -> Result<()> {
        query!(self, |conn| diesel::insert_into(idps::table)
            .values(idp)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn save_idp(&mut self, idp: &Idp) -> Result<()> {
        query!(self, |conn| diesel::update(idps::table.find(&idp.id))
            .set(idp)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn delete_idp(&mut self, id: &str) -> Result<()> {
        query!(self, |conn| diesel::delete(idps::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }
}
