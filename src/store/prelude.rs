//! The imports that every query module needs.

pub(super) use diesel::prelude::*;
pub(super) use diesel_async::RunQueryDsl;

pub(super) use super::{Db, schema::*};
pub(super) use crate::protocol::error::Result;
pub(super) use crate::protocol::id::{
    ClientId, GrantId, GroupId, ResourceId, ServiceId, TenantId, UserId,
};
pub(super) use crate::protocol::stamp::Stamp;
pub(super) use crate::protocol::time::{Seconds, Timestamp};
