//! The UserInfo endpoint (OpenID Connect Core §5.3).

use super::Identity;
use super::issuing::Issuing;
use crate::access::dpop::Proofs;
use crate::access::grants::group_names;
use crate::crypto::secret::Secret;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::identity_scopes::{GROUPS, OPENID};
use crate::protocol::scope_policy::is_identity_at;
use crate::store::Db;

pub(crate) struct UserInfo {
    pub(crate) token: Secret,
    /// The DPoP proofs, if the token was sent with the `DPoP` scheme.
    pub(crate) proofs: Option<Proofs>,
}

impl Issuing {
    pub(super) async fn userinfo(&self, UserInfo { token, proofs }: UserInfo) -> Result<Identity> {
        let claims = self.app.live_access_token(token.expose()).await?;
        let proved = match &proofs {
            Some(proofs) => self.app.proved_key(proofs, Some(token.expose())).await?,
            None => None,
        };
        require!(
            claims.cnf.as_ref().map(|bound| &bound.jkt) == proved.as_ref(),
            InvalidToken,
            "Send a bound token as `DPoP`, with a proof by its key, and any other as `Bearer`."
        );
        require!(
            claims.sid.is_some() && claims.scope.contains(OPENID),
            InsufficientScope,
            "Userinfo needs a user's token with the scope `openid`."
        );
        let catalog = self.app.catalog().await?;
        let read = async move |db: &mut Db| {
            let user = db.user(&claims.sub.as_str().into()).await?;
            let user =
                user.ok_or_else(|| Code::InvalidToken.because("The user no longer exists."))?;
            let mut groups = None;
            if claims.scope.contains(GROUPS)
                && let Some(grant) = db.grant(&claims.sid.unwrap_or_default().into()).await?
            {
                let resource = grant.resource_id.and_then(|id| catalog.resource(&id));
                let spec = resource.map(|resource| &*resource.spec);
                if grant.terms.shares_groups && is_identity_at(GROUPS, spec) {
                    groups = Some(group_names(db, &user.id, &claims.tenant).await?);
                }
            }
            Ok(Identity::new(&user, &claims.tenant, &claims.scope, groups))
        };
        self.app.store.read(read).await
    }
}
