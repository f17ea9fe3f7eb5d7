//! Reads new entries from the revocation log and forwards them to subscribers.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;

use super::Broadcast;
use crate::protocol::error::{Error, Result};
use crate::protocol::feed::{Event, HEARTBEAT, Heartbeat};
use crate::store::Db;
use crate::store::clients::Client;
use crate::store::resources::Resource;
use crate::store::revocations::{Addressed, EVERYONE};

const BATCH: i64 = 256;

impl Broadcast {
    pub(super) async fn follow(&self) {
        let clock = &self.app.clock;
        let mut changes = self.app.store.changes.feed.subscribe();
        let mut next_heartbeat = clock.instant() + HEARTBEAT;
        loop {
            tokio::select! {
                _ = changes.changed() => {}
                () = clock.sleep_until(next_heartbeat) => {}
            }
            let heartbeat_due = clock.instant() >= next_heartbeat;
            if heartbeat_due {
                next_heartbeat = clock.instant() + HEARTBEAT;
            }
            // A heartbeat says "you have seen everything", so none is sent while the log cannot be
            // read.
            if let Err(error) = self.round(heartbeat_due).await {
                tracing::warn!(%error, "cannot follow the revocation log");
            }
        }
    }

    /// Catches up with the log if `seq` is ahead of this node. Another process may have written
    /// entries that a subscriber has acknowledged there, and an older snapshot would cause the
    /// subscriber to forget them.
    pub(super) async fn catch_up_with(&self, seq: i64) -> Result<()> {
        if self.head() < seq {
            self.app.store.changes.feed.send_replace(());
            let mut head = self.head.subscribe();
            let behind =
                |_| Error::unavailable("This server is behind the revocation log. Connect again.");
            tokio::time::timeout(HEARTBEAT, head.wait_for(|head| *head >= seq))
                .await
                .map_err(behind)?
                .ok();
        }
        Ok(())
    }

    async fn round(&self, heartbeat_due: bool) -> Result<()> {
        while self.forward_batch().await? {}
        self.check_audiences(heartbeat_due).await?;
        self.app.metrics.revocation_seq.set(self.head());
        if heartbeat_due {
            let heartbeat = Event::Heartbeat(Heartbeat { seq: self.head() }).encode()?;
            self.audiences
                .borrow_mut()
                .values_mut()
                .for_each(|audience| audience.send(&heartbeat));
        }
        Ok(())
    }

    /// Forwards one batch of entries. Returns whether the log has more.
    async fn forward_batch(&self) -> Result<bool> {
        let after = self.head();
        let (head, entries, floor) = (self.app.store)
            .read(async move |db| {
                let head = db.log_head().await?;
                Ok((
                    head,
                    db.log_between(after, head.min(after + BATCH)).await?,
                    db.log_floor().await?,
                ))
            })
            .await?;
        self.announce_changed_resources(&entries).await?;
        let mut audiences = self.audiences.borrow_mut();
        if floor > after || head < after {
            // Entries were swept before they were read, or the database was replaced. Every
            // subscriber restarts from a snapshot.
            audiences.clear();
            self.head.send_replace(head);
            return Ok(false);
        }
        // Each entry is serialized once, and each resource's subscribers share one buffer.
        let mut events = Vec::with_capacity(entries.len());
        for addressed in entries {
            events.push((
                addressed.audience,
                Event::Revoked(addressed.entry.0).encode()?,
            ));
        }
        for audience in audiences.values_mut() {
            let own = events
                .iter()
                .filter(|(to, _)| to == EVERYONE || *to == audience.profile.uri);
            let own: Vec<&[u8]> = own.map(|(_, event)| event.as_ref()).collect();
            if !own.is_empty() {
                audience.send(&Bytes::from(own.concat()));
            }
        }
        self.head.send_replace(head.min(after + BATCH));
        Ok(self.head() < head)
    }

    /// Sends the `resource` event before the entries of a change of access, so that acknowledging
    /// them covers the change. The event also makes verifiers ask again about API keys, whose cached
    /// stamps the entries would refuse.
    async fn announce_changed_resources(&self, entries: &[Addressed]) -> Result<()> {
        let changed = entries.iter().filter(|entry| entry.is_access_change());
        let uris: HashSet<&String> = changed.map(|entry| &entry.audience).collect();
        if uris.is_empty() {
            return Ok(());
        }
        let client_ids: Vec<String> = (self.audiences.borrow().iter())
            .filter(|(_, audience)| uris.contains(&audience.profile.uri))
            .map(|(client_id, _)| client_id.clone())
            .collect();
        let read = async move |db: &mut Db| db.resources_of_clients(&client_ids).await;
        let resources = self.app.store.read(read).await?;
        let mut audiences = self.audiences.borrow_mut();
        for resource in resources {
            if let Some(audience) = audiences.get_mut(resource.client_id.as_str()) {
                audience.profile = resource.spec.profile(&self.app.issuer);
                audience.send(&Event::Resource(audience.profile.clone()).encode()?);
            }
        }
        Ok(())
    }

    /// Closes the streams whose credentials were withdrawn, and tells the rest of changes to their
    /// resource.
    async fn check_audiences(&self, all: bool) -> Result<()> {
        let version = Some(self.app.store.changes.catalog_version());
        let mut due = Vec::new();
        for (client_id, audience) in self.audiences.borrow_mut().iter_mut() {
            if all || std::mem::replace(&mut audience.checked_version, version) != version {
                due.push((
                    client_id.clone(),
                    audience
                        .subscribers
                        .iter()
                        .map(|s| s.secret_hash.clone())
                        .collect(),
                ));
            }
        }
        if due.is_empty() {
            return Ok(());
        }

        let ids: Vec<String> = due
            .iter()
            .map(|(id, _): &(String, HashSet<String>)| id.clone())
            .collect();
        // Not from the catalog, which could be older than a resource that was already announced.
        let read = async move |db: &mut Db| {
            Ok((
                db.clients(&ids).await?,
                db.resources_of_clients(&ids).await?,
            ))
        };
        let (clients, resources) = self.app.store.read(read).await?;
        let resources: HashMap<&str, &Resource> = resources
            .iter()
            .filter(|resource| !resource.disabled)
            .map(|resource| (&*resource.client_id, resource))
            .collect();
        let clients: HashMap<&str, &Client> = clients
            .iter()
            .filter(|client| !client.disabled)
            .map(|client| (&*client.id, client))
            .collect();

        let now = self.app.now();
        let mut audiences = self.audiences.borrow_mut();
        for (client_id, mut withdrawn) in due {
            let (Some(audience), Some(client), Some(resource)) = (
                audiences.get_mut(&client_id),
                clients.get(&*client_id),
                resources.get(&*client_id),
            ) else {
                audiences.remove(&client_id);
                continue;
            };
            // Only secrets that were in use before the read are checked against it, since a newer
            // one may be missing from the result.
            withdrawn.remove(crate::app::GUARD_SECRET_HASH);
            withdrawn.retain(|hash| {
                !client
                    .secrets
                    .iter()
                    .any(|secret| secret.hash == *hash && secret.is_live(now))
            });
            audience
                .subscribers
                .retain(|subscriber| !withdrawn.contains(&subscriber.secret_hash));
            let profile = resource.spec.profile(&self.app.issuer);
            if profile != audience.profile {
                audience.send(&Event::Resource(profile.clone()).encode()?);
                audience.profile = profile;
            }
        }
        audiences.retain(|_, audience| !audience.subscribers.is_empty());
        Ok(())
    }
}
