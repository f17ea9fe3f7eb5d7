//! DPoP proofs at the server's own endpoints. Spent ones are in the database, so that no node takes one again.

use crate::app::AppState;
use crate::crypto::dpop::{self, Target};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::time::Seconds;

/// A request's `DPoP` headers, and what they must say.
#[derive(Default)]
pub(crate) struct Proofs {
    pub(crate) headers: Vec<String>,
    pub(crate) method: String,
    pub(crate) path: String,
}

impl AppState {
    /// The thumbprint of the key that the caller has proved, if it sent a proof.
    pub(crate) async fn proved_key(
        &self,
        proofs: &Proofs,
        access_token: Option<&str>,
    ) -> Result<Option<String>> {
        if proofs.headers.is_empty() && access_token.is_none() {
            return Ok(None);
        }
        let Proofs {
            headers,
            method,
            path,
        } = proofs;
        let target = Target {
            method,
            sites: vec![self.issuer.as_str()],
            path,
            access_token,
        };
        let dpop::Proof {
            key,
            id,
            last_second,
        } = dpop::check(headers, &target, self.now()).map_err(refused)?;
        // Kept longer, for a node whose clock is behind that of the one that sweeps.
        let is_new = self
            .store
            .write(async move |db| db.use_assertion(&id, last_second + Seconds(60)).await)
            .await?;
        if is_new {
            Ok(Some(key))
        } else {
            Err(refused(
                "it has been used before; sign a new one for each request",
            ))
        }
    }
}

fn refused(why: &str) -> Error {
    Code::InvalidDpopProof.because(format!("The DPoP proof is refused: {why}."))
}
