//! The UserInfo endpoint (OpenID Connect Core §5.3).

use super::Identity;
use super::issuing::Issuing;
use crate::access::dpop::Proofs;
use crate::crypto::secret::Secret;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::identity_scopes::OPENID;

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
        let id = claims.sub.clone();
        let user = self
            .app
            .store
            .read(async move |db| db.user(&id.into()).await)
            .await?;
        let user = user.ok_or_else(|| Code::InvalidToken.because("The user no longer exists."))?;
        Ok(Identity::new(&user, &claims.tenant, &claims.scope))
    }
}
