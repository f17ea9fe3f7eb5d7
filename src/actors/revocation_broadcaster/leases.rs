//! Leases and receipts. The database records both, so they hold across a restart.

use std::net::IpAddr;
use std::time::Duration;

use strum::VariantArray;

use super::{Broadcast, MAX_SUBSCRIBERS_PER_RESOURCE};
use crate::api::subscribers::{Holder, Receipt};
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::feed::{Acknowledgement, Feature, Lease};
use crate::protocol::id::ClientId;
use crate::protocol::text::{is_plain_id, optional_label};
use crate::protocol::time::Seconds;
use crate::revocation::Revoked;
use crate::store::subscribers::Subscriber;
use crate::store::{Db, Json};

/// How often a pending receipt is polled. Polling is needed because neither a lease's expiry nor an
/// acknowledgement at another node sends a notification.
const RECEIPT_POLL: Duration = Duration::from_millis(250);
const FIRST_SHARED_POLL: Duration = Duration::from_millis(5);

pub(crate) struct Acknowledge {
    pub(crate) audience: String,
    /// The resource's own client.
    pub(crate) client_id: ClientId,
    /// Whether the resource had `rules` when the request arrived.
    pub(crate) has_rules: bool,
    pub(crate) acknowledgement: Acknowledgement,
    pub(crate) caller: IpAddr,
}

pub(crate) struct Release {
    pub(crate) audience: String,
    pub(crate) instance: String,
}

/// Waits for a revocation's receipt. The reply is `None` if nothing was revoked.
pub(crate) struct AwaitReceipt {
    pub(crate) revoked: Revoked,
    pub(crate) wait: Duration,
}

impl From<Subscriber> for Holder {
    fn from(subscriber: Subscriber) -> Self {
        let Subscriber {
            audience,
            instance,
            name,
            address,
            applied_seq,
            acknowledged_at,
            lease_expires_at,
            enforces,
        } = subscriber;
        Self {
            enforces: enforces.0,
            id: instance,
            name,
            resource: audience,
            address,
            applied_seq,
            acknowledged_at,
            lease_expires_at,
        }
    }
}

fn cannot_enforce_rules() -> Error {
    Code::UnsupportedSubscriber.because(
        "This resource has `rules`, which this subscriber does not enforce, so it gets no lease. \
         Put a current guard in front of the server, or remove the rules.",
    )
}

fn check_instance(instance: &str) -> Result<()> {
    require!(
        is_plain_id(instance, 64),
        InvalidRequest,
        "`instance` must be 1 to 64 letters, digits, `-` or `_`."
    );
    Ok(())
}

impl Broadcast {
    pub(super) async fn acknowledge(
        &self,
        Acknowledge {
            audience,
            client_id,
            has_rules,
            acknowledgement,
            caller,
        }: Acknowledge,
    ) -> Result<Lease> {
        let Acknowledgement {
            instance,
            name,
            seq,
            mut enforces,
        } = acknowledgement;
        check_instance(&instance)?;
        enforces.retain(|name| Feature::VARIANTS.iter().any(|known| known.name() == name));
        enforces.sort();
        enforces.dedup();
        let ignores_rules = !Feature::Rules.is_in(&enforces);
        // What was sent to the subscriber can be newer than the catalog that the request saw.
        let was_sent_rules = (self.audiences.borrow().get(client_id.as_str()))
            .is_some_and(|audience| audience.profile.rules.is_some());
        if ignores_rules && (has_rules || was_sent_rules) {
            return Err(cannot_enforce_rules());
        }
        let now = self.app.now();
        let lease = self.app.settings.revocation.lease.0;
        let known_head = self.head();
        let subscriber = Subscriber {
            audience: audience.clone(),
            instance,
            name: optional_label("name", name.as_deref(), 120)?,
            address: caller.to_string(),
            applied_seq: seq,
            enforces: Json(enforces),
            acknowledged_at: now,
            // One extra second, since `now` is rounded down.
            lease_expires_at: now + lease + Seconds(1),
        };
        let record = async move |db: &mut Db| {
            // Otherwise the subscriber could acknowledge entries that have not been written yet.
            require!(
                seq >= 0 && (seq <= known_head || seq <= db.log_head().await?),
                InvalidRequest,
                "`seq` is not a position in the log. Send the id of the last event that you \
                 applied."
            );
            if db.renew_lease(&subscriber).await? {
                return Ok(());
            }
            require!(
                db.count_leases(&subscriber.audience).await? < MAX_SUBSCRIBERS_PER_RESOURCE as i64,
                RateLimited,
                "This resource has reached the limit of {MAX_SUBSCRIBERS_PER_RESOURCE} leases. \
                 Keep one `instance` for each process."
            );
            db.insert_lease(&subscriber).await
        };
        self.app.store.write(record).await?;
        // Read after the commit, so that each entry is either covered by this response or its
        // receipt sees this lease.
        let latest = async move |db: &mut Db| {
            let latest = db.latest_seq_for(&audience).await?;
            // Rules may have been saved since the check above, with a receipt that missed this lease.
            if ignores_rules && latest > seq {
                let resources = db.resources_of_clients(&[client_id.into()]).await?;
                if resources.iter().any(|it| it.spec.rules.is_some()) {
                    return Err(cannot_enforce_rules());
                }
            }
            Ok(latest)
        };
        let seq = self.app.store.read(latest).await?;
        Ok(Lease {
            seq,
            lease: lease.0 as u32,
            binding_key: None,
        })
    }

    pub(super) async fn release(&self, Release { audience, instance }: Release) -> Result<()> {
        check_instance(&instance)?;
        self.app
            .store
            .write(async move |db| db.release_lease(&audience, &instance).await)
            .await
    }

    pub(super) async fn await_receipt(
        &self,
        AwaitReceipt { revoked, wait }: AwaitReceipt,
    ) -> Result<Option<Receipt>> {
        let Some(seq) = revoked.seq() else {
            return Ok(None);
        };
        let deadline = tokio::time::Instant::now() + wait;
        let mut changes = self.app.store.changes.leases.subscribe();
        let mut poll = if self.app.store.is_shared() {
            FIRST_SHARED_POLL
        } else {
            RECEIPT_POLL
        };
        loop {
            let now = self.app.now();
            let audiences = revoked.audiences();
            let holders = self
                .app
                .store
                .read(async move |db| db.lease_holders(audiences.as_deref(), now).await)
                .await?;
            let (confirmed, pending): (Vec<Holder>, Vec<Holder>) = (holders
                .into_iter()
                .map(Holder::from))
            .partition(|holder| Some(holder.applied_seq) >= revoked.seq_for(&holder.resource));
            let left = deadline.saturating_duration_since(tokio::time::Instant::now());
            if pending.is_empty() || left.is_zero() || self.closed.get() {
                return Ok(Some(Receipt {
                    seq,
                    confirmed,
                    pending,
                }));
            }
            tokio::time::timeout(left.min(poll), changes.changed())
                .await
                .ok();
            poll = (poll * 3 / 2).min(RECEIPT_POLL);
        }
    }
}
