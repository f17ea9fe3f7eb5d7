//! DPoP proofs at the server's own endpoints. Used proofs are recorded in the database, so that no
//! node accepts a replay.

use crate::app::AppState;
use crate::crypto::dpop::{self, Target};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::time::Seconds;

/// A request's `DPoP` headers, and the values that a proof must match.
#[derive(Default)]
pub(crate) struct Proofs {
    pub(crate) headers: Vec<String>,
    pub(crate) method: String,
    pub(crate) path: String,
}

impl AppState {
    /// Validates the caller's DPoP proof, if it sent one, and returns the key's thumbprint.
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
        // Retained longer, in case a node's clock is behind that of the node that sweeps.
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
