//! The caller about whom a decision is made, and an index of the entries or rules that name them.

use std::collections::HashMap;

use crate::protocol::claims::{Ancestor, Kind};

/// A person or a machine, acting in one tenant through at most one client.
#[derive(Clone, Copy)]
pub(crate) struct Principal<'a> {
    /// The user's id, or the client's if it acts for itself.
    pub(crate) subject: &'a str,
    /// The ids of the subject's groups in the tenant.
    pub(crate) groups: &'a [String],
    /// The client that holds the credential. A person's API key has none.
    pub(crate) client: Option<&'a str>,
    /// What an exchanged token descends from, including the clients through which it has passed.
    pub(crate) ancestors: &'a [Ancestor],
}

impl<'a> Principal<'a> {
    pub(crate) fn without_client(subject: &'a str, groups: &'a [String]) -> Self {
        Self {
            subject,
            groups,
            client: None,
            ancestors: &[],
        }
    }

    /// Without `groups` and `users`, everyone is meant.
    pub(super) fn is_in(&self, groups: &Option<Vec<String>>, users: &Option<Vec<String>>) -> bool {
        (groups.is_none() && users.is_none())
            || users.iter().flatten().any(|id| id == self.subject)
            || groups.iter().flatten().any(|id| self.groups.contains(id))
    }

    pub(super) fn current_client_is_in(&self, clients: &Option<Vec<String>>) -> bool {
        clients
            .as_ref()
            .is_none_or(|ids| ids.iter().any(|id| Some(id.as_str()) == self.client))
    }

    pub(super) fn any_client_is_in(&self, clients: &Option<Vec<String>>) -> bool {
        let has_passed = |id: &String| {
            self.ancestors
                .iter()
                .any(|it| it.kind == Kind::Client && it.id == *id)
        };
        self.current_client_is_in(clients) || clients.iter().flatten().any(has_passed)
    }
}

/// Finds the positions of the entries or rules whose `groups` and `users` match a caller, so that
/// a decision does not read those that are about other people.
#[derive(Default)]
pub(super) struct CallerIndex {
    everyone: Vec<usize>,
    by_group: HashMap<String, Vec<usize>>,
    by_user: HashMap<String, Vec<usize>>,
}

impl CallerIndex {
    pub(super) fn add(
        &mut self,
        position: usize,
        groups: &Option<Vec<String>>,
        users: &Option<Vec<String>>,
    ) {
        if groups.is_none() && users.is_none() {
            self.everyone.push(position);
        }
        for id in groups.iter().flatten() {
            self.by_group.entry(id.clone()).or_default().push(position);
        }
        for id in users.iter().flatten() {
            self.by_user.entry(id.clone()).or_default().push(position);
        }
    }

    /// Returns the positions in order.
    pub(super) fn matching<'a>(
        &self,
        subject: &str,
        groups: impl Iterator<Item = &'a String>,
    ) -> Vec<usize> {
        let mut positions = self.everyone.clone();
        positions.extend(self.by_user.get(subject).into_iter().flatten());
        positions.extend(groups.filter_map(|id| self.by_group.get(id)).flatten());
        positions.sort();
        positions.dedup();
        positions
    }
}
