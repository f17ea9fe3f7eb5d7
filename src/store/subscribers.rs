//! Verifiers' leases. A verifier that holds a lease may still be serving requests.

use diesel::dsl::case_when;
use diesel::sql_types::BigInt;

use super::prelude::*;
use super::prepared::Prepared;
use super::{Change, Json};

#[derive(Clone, Queryable, Insertable)]
#[diesel(table_name = subscribers, treat_none_as_default_value = false)]
pub(crate) struct Subscriber {
    /// The resource's URI.
    pub(crate) audience: String,
    pub(crate) instance: String,
    pub(crate) name: Option<String>,
    pub(crate) address: String,
    pub(crate) applied_seq: i64,
    pub(crate) acknowledged_at: Timestamp,
    pub(crate) lease_expires_at: Timestamp,
    /// The features that it declared.
    pub(crate) enforces: Json<Vec<String>>,
}

impl Db {
    /// Renews a lease. Returns false if the subscriber holds none. A lease is never shortened,
    /// since its holder may rely on it.
    pub(crate) async fn renew_lease(&mut self, subscriber: &Subscriber) -> Result<bool> {
        self.changed.push(Change::Leases);
        let held = subscribers::lease_expires_at;
        let renewed = subscriber.lease_expires_at;
        let update =
            diesel::update(subscribers::table.find((&subscriber.audience, &subscriber.instance)))
                .set((
                    subscribers::applied_seq.eq(subscriber.applied_seq),
                    subscribers::enforces.eq(&subscriber.enforces),
                    subscribers::acknowledged_at.eq(subscriber.acknowledged_at),
                    held.eq(case_when::<_, _, BigInt>(held.gt(renewed), held).otherwise(renewed)),
                ));
        Ok(query!(self, |conn| Prepared(update).execute(conn).await)? == 1)
    }

    pub(crate) async fn insert_lease(&mut self, subscriber: &Subscriber) -> Result<()> {
        query!(self, |conn| diesel::insert_into(subscribers::table)
            .values(subscriber)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn count_leases(&mut self, audience: &str) -> Result<i64> {
        query!(self, |conn| subscribers::table
            .filter(subscribers::audience.eq(audience))
            .count()
            .get_result(conn)
            .await)
    }

    pub(crate) async fn release_lease(&mut self, audience: &str, instance: &str) -> Result<()> {
        self.changed.push(Change::Leases);
        query!(self, |conn| diesel::delete(
            subscribers::table.find((audience, instance))
        )
        .execute(conn)
        .await)
        .map(drop)
    }

    /// The holders of unexpired leases on these resources, or on any.
    pub(crate) async fn lease_holders(
        &mut self,
        audiences: Option<&[String]>,
        now: Timestamp,
    ) -> Result<Vec<Subscriber>> {
        query!(self, |conn| {
            let query = subscribers::table
                .filter(subscribers::lease_expires_at.gt(now))
                .into_boxed();
            let query = filtered!(query, audiences, |uris| subscribers::audience.eq_any(uris));
            query
                .order((subscribers::audience, subscribers::instance))
                .load(conn)
                .await
        })
    }
}
