//! One worker's clients for the servers' upstreams.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use super::gate::{Backend, Gate};
use super::upstream::Upstream;

/// Keyed by each gate's address, which the `Weak` keeps from being used again.
#[derive(Default)]
pub(super) struct Upstreams(RefCell<HashMap<*const Gate, Entry>>);

struct Entry {
    gate: Weak<Gate>,
    upstream: Rc<Upstream>,
}

impl Upstreams {
    /// Returns `None` for a stdio server.
    pub(super) fn of(&self, gate: &Arc<Gate>) -> Option<Rc<Upstream>> {
        let Backend::Http(origin) = &gate.backend else {
            return None;
        };
        let mut entries = self.0.borrow_mut();
        if let Some(entry) = entries.get(&Arc::as_ptr(gate)) {
            return Some(Rc::clone(&entry.upstream));
        }
        entries.retain(|_, entry| entry.gate.strong_count() > 0);
        let upstream = Rc::new(Upstream::new(origin.clone()));
        let entry = Entry {
            gate: Arc::downgrade(gate),
            upstream: Rc::clone(&upstream),
        };
        entries.insert(Arc::as_ptr(gate), entry);
        Some(upstream)
    }
}
