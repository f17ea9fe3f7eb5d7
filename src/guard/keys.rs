//! The keys that bind session and task ids to their owners.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::crypto::mac::MacKey;
use crate::crypto::siv::SivKey;
use crate::protocol::error::Result;
use crate::verifier::Verifier;

pub(super) struct Keys {
    pub(super) sessions: MacKey,
    pub(super) tasks: SivKey,
}

impl Keys {
    fn derive(secret: &str) -> Result<Arc<Self>> {
        let sessions = MacKey::new(secret.as_bytes());
        let tasks = SivKey::new(&sessions.tag(&[b"mcp task key"]))?;
        Ok(Arc::new(Self { sessions, tasks }))
    }
}

/// All guards of a resource get the same key with their leases, whichever secret they have. Guards
/// and servers of version 0.1 know only the keys from the secret, so those open ids too.
pub(super) struct Keyring {
    verifier: Verifier,
    from_secret: Arc<Keys>,
    from_lease: Mutex<Option<(Arc<str>, Arc<Keys>)>>,
}

impl Keyring {
    pub(super) fn new(verifier: &Verifier, client_secret: &str) -> Result<Self> {
        Ok(Self {
            verifier: verifier.clone(),
            from_secret: Keys::derive(client_secret)?,
            from_lease: Mutex::default(),
        })
    }

    /// The keys for new ids.
    pub(super) fn current(&self) -> Arc<Keys> {
        let leased = self.verifier.binding_key();
        let mut cached = self.from_lease.lock();
        if cached.as_ref().map(|(key, _)| key) != leased.as_ref() {
            *cached = leased.and_then(|key| Some((Arc::clone(&key), Keys::derive(&key).ok()?)));
        }
        Arc::clone(cached.as_ref().map_or(&self.from_secret, |(_, keys)| keys))
    }

    pub(super) fn all(&self) -> [Arc<Keys>; 2] {
        [self.current(), Arc::clone(&self.from_secret)]
    }
}
