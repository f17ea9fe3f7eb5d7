//! Writes the denylist entries and the Shared Signals events of one change of access.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Revoked, entry_retention};
use crate::access::downstream;
use crate::app::AppState;
use crate::protocol::claims::Kind;
use crate::protocol::denylist::Entry;
use crate::protocol::error::Result;
use crate::protocol::reason::Reason;
use crate::protocol::signals::{Signal, TOKEN_CLAIMS_CHANGE};
use crate::store::Db;
use crate::store::signals::SignalStream;

/// Reads what the entries share only once, since there can be thousands.
pub(super) struct EntryWriter {
    template: Entry,
    streams: Vec<SignalStream>,
    /// For each URI, itself and the resources to which its tokens may have been exchanged.
    audiences: HashMap<String, Vec<String>>,
    /// The entries so far, each with its audiences.
    entries: Vec<(Entry, Vec<String>)>,
}

impl EntryWriter {
    /// Takes the log's lock, for exactly `count` entries.
    pub(super) async fn new(app: &AppState, db: &mut Db, count: usize) -> Result<Self> {
        let mut streams = db.signal_streams(None).await?;
        streams.retain(|stream| stream.wants(TOKEN_CLAIMS_CHANGE));
        Ok(Self {
            template: Entry {
                seq: db.next_seqs(count as i64).await?,
                kind: Kind::Resource,
                id: String::new(),
                stamp: None,
                reason: Reason::AccessChanged.name().to_owned(),
                expires_at: Some(app.now() + entry_retention(db).await?),
            },
            streams,
            audiences: HashMap::new(),
            entries: Vec::new(),
        })
    }

    /// Begins the next entry.
    pub(super) fn entry(&self, kind: Kind, id: &str) -> Entry {
        Entry {
            seq: self.template.seq + self.entries.len() as i64,
            kind,
            id: id.to_owned(),
            ..self.template.clone()
        }
    }

    pub(super) fn append(&mut self, entry: Entry, audiences: Vec<String>) {
        self.entries.push((entry, audiences));
    }

    pub(super) async fn finish(self, db: &mut Db) -> Result<Revoked> {
        let entries = self
            .entries
            .iter()
            .map(|(entry, to)| (entry, to.as_slice()));
        db.append_entries(&entries.collect::<Vec<_>>()).await?;
        let positions = self.entries.into_iter().map(|(entry, to)| (entry.seq, to));
        Ok(Revoked(positions.collect()))
    }

    pub(super) async fn append_for_claims(
        &mut self,
        app: &AppState,
        db: &mut Db,
        entry: Entry,
        groups_by_uri: &BTreeMap<String, Option<Vec<String>>>,
    ) -> Result<()> {
        let mut audiences = BTreeSet::new();
        for uri in groups_by_uri.keys() {
            if !self.audiences.contains_key(uri) {
                let reached = downstream::with_downstream(db, vec![uri.clone()]).await?;
                self.audiences.insert(uri.clone(), reached);
            }
            audiences.extend(self.audiences.get(uri).into_iter().flatten().cloned());
        }
        for stream in &self.streams {
            if audiences.contains(&stream.audience) {
                let groups = groups_by_uri
                    .get(&stream.audience)
                    .and_then(Option::as_deref);
                let signal = Signal::claims_change(&entry, groups, &app.issuer, app.now());
                app.enqueue_signal(db, stream, &signal).await?;
            }
        }
        self.append(entry, audiences.into_iter().collect());
        Ok(())
    }
}
