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
    pub(super) revoked: Revoked,
}

impl EntryWriter {
    pub(super) async fn new(app: &AppState, db: &mut Db) -> Result<Self> {
        let mut streams = db.signal_streams(None).await?;
        streams.retain(|stream| stream.wants(TOKEN_CLAIMS_CHANGE));
        Ok(Self {
            template: Entry {
                seq: 0,
                kind: Kind::Resource,
                id: String::new(),
                stamp: None,
                reason: Reason::AccessChanged.name().to_owned(),
                expires_at: Some(app.now() + entry_retention(db).await?),
            },
            streams,
            audiences: HashMap::new(),
            revoked: Revoked::default(),
        })
    }

    pub(super) async fn entry(&self, db: &mut Db, kind: Kind, id: &str) -> Result<Entry> {
        Ok(Entry {
            seq: db.next_seq().await?,
            kind,
            id: id.to_owned(),
            ..self.template.clone()
        })
    }

    pub(super) async fn append(
        &mut self,
        db: &mut Db,
        entry: &Entry,
        audiences: Vec<String>,
    ) -> Result<()> {
        db.append_entry(entry, &audiences).await?;
        self.revoked.0.push((entry.seq, audiences));
        Ok(())
    }

    pub(super) async fn append_for_claims(
        &mut self,
        app: &AppState,
        db: &mut Db,
        entry: &Entry,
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
                let signal = Signal::claims_change(entry, groups, &app.issuer, app.now());
                app.enqueue_signal(db, stream, &signal).await?;
            }
        }
        self.append(db, entry, audiences.into_iter().collect())
            .await
    }
}
