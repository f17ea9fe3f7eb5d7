//! The DPoP proofs that this process has accepted, kept for as long as each could be replayed
//! (RFC 9449 §11.1).

use std::collections::{BTreeSet, HashSet};

use super::Refusal;
use crate::crypto::dpop::Proof;
use crate::protocol::time::Timestamp;

const MAX_PROOFS: usize = 100_000;

#[derive(Default)]
pub(super) struct SpentProofs {
    ids: HashSet<[u8; 32]>,
    by_end: BTreeSet<(Timestamp, [u8; 32])>,
}

impl SpentProofs {
    pub(super) fn spend(&mut self, proof: &Proof, now: Timestamp) -> Result<(), Refusal> {
        while let Some(&(_, id)) = self
            .by_end
            .first()
            .filter(|(last_second, _)| *last_second < now)
        {
            self.ids.remove(&id);
            self.by_end.pop_first();
        }
        if self.ids.contains(&proof.id) {
            return Err(Refusal::InvalidProof(
                "it has been used before; sign a new one for each request",
            ));
        }
        // Evicting an unexpired proof would allow its replay.
        if self.ids.len() >= MAX_PROOFS {
            return Err(Refusal::RateLimited);
        }
        self.ids.insert(proof.id);
        self.by_end.insert((proof.last_second, proof.id));
        Ok(())
    }
}
