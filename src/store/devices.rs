//! Device authorizations (RFC 8628), from the request until the device redeems its code.

use serde::{Deserialize, Serialize};

use super::Json;
use super::prelude::*;
use crate::protocol::scope::Scopes;

const MAX_WAITING: i64 = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DeviceState {
    Waiting,
    Approved,
    Denied,
}

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = devices, primary_key(grant_id), treat_none_as_null = true, treat_none_as_default_value = false)]
pub(crate) struct Device {
    /// The id of the grant that an approval creates.
    pub(crate) grant_id: GrantId,
    pub(crate) device_code_digest: Vec<u8>,
    pub(crate) user_code_digest: Vec<u8>,
    pub(crate) client_id: ClientId,
    /// `None` if the client had no row yet.
    pub(crate) client_stamp: Option<Stamp>,
    pub(crate) resource_id: Option<ResourceId>,
    pub(crate) scope: Json<Scopes>,
    pub(crate) state: Json<DeviceState>,
    pub(crate) poll_interval: Seconds,
    pub(crate) polled_at: Timestamp,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

impl Db {
    /// Inserts a device authorization. Returns false if the user code is taken. At the limit, the
    /// one that expires first is evicted.
    pub(crate) async fn insert_device(&mut self, device: &Device) -> Result<bool> {
        let held: i64 = query!(self, |conn| devices::table.count().get_result(conn).await)?;
        if held >= MAX_WAITING {
            let oldest = devices::table
                .order(devices::expires_at)
                .select(devices::grant_id);
            let oldest: Vec<String> = query!(self, |conn| oldest
                .limit(held - MAX_WAITING + 1)
                .load(conn)
                .await)?;
            query!(self, |conn| diesel::delete(
                devices::table.filter(devices::grant_id.eq_any(oldest))
            )
            .execute(conn)
            .await)?;
        }
        let insert = diesel::insert_into(devices::table)
            .values(device)
            .on_conflict_do_nothing();
        Ok(query!(self, |conn| insert.execute(conn).await)? == 1)
    }

    pub(crate) async fn device_by_user_code(&mut self, digest: &[u8]) -> Result<Option<Device>> {
        query!(self, |conn| devices::table
            .filter(devices::user_code_digest.eq(digest))
            .first(conn)
            .await
            .optional())
    }

    /// Reads the row, and locks it until the commit.
    pub(crate) async fn lock_device(
        &mut self,
        device_code_digest: &[u8],
    ) -> Result<Option<Device>> {
        let device = devices::table.filter(devices::device_code_digest.eq(device_code_digest));
        let touch = diesel::update(device).set(devices::polled_at.eq(devices::polled_at));
        query!(self, |conn| touch.get_result(conn).await.optional())
    }

    pub(crate) async fn save_device(&mut self, device: &Device) -> Result<()> {
        query!(self, |conn| diesel::update(
            devices::table.find(&device.grant_id)
        )
        .set(device)
        .execute(conn)
        .await)
        .map(drop)
    }

    /// Records the user's decision. Returns false if the request has expired or is already decided.
    pub(crate) async fn decide_device(
        &mut self,
        grant_id: &GrantId,
        state: DeviceState,
        now: Timestamp,
    ) -> Result<bool> {
        let open = devices::state
            .eq(Json(DeviceState::Waiting))
            .and(devices::expires_at.gt(now));
        let decide = diesel::update(devices::table.find(grant_id).filter(open))
            .set(devices::state.eq(Json(state)));
        Ok(query!(self, |conn| decide.execute(conn).await)? == 1)
    }
}
