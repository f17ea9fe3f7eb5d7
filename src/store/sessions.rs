//! Browser sessions, ours and those at single-sign-on providers.

use super::Json;
use super::prelude::*;
use crate::protocol::sign_in_rules::Proof;

#[derive(Clone, Queryable, Insertable)]
#[diesel(table_name = sessions)]
pub(crate) struct Session {
    pub(crate) id: String,
    pub(crate) secret_digest: Vec<u8>,
    pub(crate) user_id: UserId,
    /// The user's stamp, as it was read together with the password hash.
    pub(crate) user_stamp: Stamp,
    pub(crate) proof: Json<Proof>,
    /// When the user last authenticated. At a provider, that may be long before the session began.
    pub(crate) auth_time: Timestamp,
    pub(crate) address: String,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

impl Db {
    pub(crate) async fn session(
        &mut self,
        secret_digest: &[u8],
        now: Timestamp,
    ) -> Result<Option<Session>> {
        let live = sessions::table
            .filter(sessions::secret_digest.eq(secret_digest))
            .filter(sessions::expires_at.gt(now));
        query!(self, |conn| live.first(conn).await.optional())
    }

    /// A user's live sessions, newest first.
    pub(crate) async fn sessions_of(
        &mut self,
        user_id: &UserId,
        stamp: Stamp,
        now: Timestamp,
        limit: i64,
    ) -> Result<Vec<Session>> {
        let own = sessions::table.filter(
            sessions::user_id
                .eq(user_id)
                .and(sessions::user_stamp.eq(stamp)),
        );
        let live = own
            .filter(sessions::expires_at.gt(now))
            .order((sessions::created_at.desc(), sessions::id))
            .limit(limit);
        query!(self, |conn| live.load(conn).await)
    }

    pub(crate) async fn insert_session(&mut self, session: &Session) -> Result<()> {
        query!(self, |conn| diesel::insert_into(sessions::table)
            .values(session)
            .execute(conn)
            .await)
        .map(drop)
    }

    /// Replaces one session's `proof`, and ends the user's other sessions, which did not
    /// authenticate that way.
    pub(crate) async fn keep_only_session(
        &mut self,
        session: &Session,
        proof: &Proof,
    ) -> Result<()> {
        let others = sessions::table.filter(
            sessions::user_id
                .eq(&session.user_id)
                .and(sessions::id.ne(&session.id)),
        );
        query!(self, |conn| diesel::delete(others).execute(conn).await)?;
        let update =
            diesel::update(sessions::table.find(&session.id)).set(sessions::proof.eq(Json(proof)));
        query!(self, |conn| update.execute(conn).await).map(drop)
    }

    /// Ends the user's sessions that began at this tenant's provider.
    pub(crate) async fn end_provider_sessions(
        &mut self,
        user_id: &UserId,
        tenant: &TenantId,
    ) -> Result<()> {
        let own = sessions::table.filter(sessions::user_id.eq(user_id));
        let own: Vec<Session> = query!(self, |conn| own.load(conn).await)?;
        for session in own
            .iter()
            .filter(|session| session.proof.provider_tenant() == Some(tenant))
        {
            self.end_session(&session.secret_digest).await?;
        }
        Ok(())
    }

    pub(crate) async fn note_provider_session(
        &mut self,
        id_digest: &[u8],
        user_id: &UserId,
        expires_at: Timestamp,
    ) -> Result<()> {
        let terms = (
            provider_sessions::user_id.eq(user_id),
            provider_sessions::expires_at.eq(expires_at),
        );
        let insert = diesel::insert_into(provider_sessions::table)
            .values((provider_sessions::id_digest.eq(id_digest), terms));
        query!(self, |conn| insert
            .on_conflict(provider_sessions::id_digest)
            .do_update()
            .set(terms)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn user_id_by_provider_session(
        &mut self,
        id_digest: &[u8],
    ) -> Result<Option<UserId>> {
        let user_id = provider_sessions::table
            .find(id_digest)
            .select(provider_sessions::user_id);
        query!(self, |conn| user_id.first(conn).await.optional())
    }

    pub(crate) async fn end_session(&mut self, secret_digest: &[u8]) -> Result<()> {
        let session = sessions::table.filter(sessions::secret_digest.eq(secret_digest));
        query!(self, |conn| diesel::delete(session).execute(conn).await).map(drop)
    }

    /// Records that the session's user has reauthenticated.
    pub(crate) async fn renew_auth_time(&mut self, id: &str, now: Timestamp) -> Result<()> {
        let update = diesel::update(sessions::table.find(id)).set(sessions::auth_time.eq(now));
        query!(self, |conn| update.execute(conn).await).map(drop)
    }
}
