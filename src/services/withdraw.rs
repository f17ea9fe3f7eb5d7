//! Withdraws credentials at their provider: those that are being retired, and those whose creation
//! failed. A record is deleted only once the provider has confirmed that its credential is gone.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::providers::{self, Credential, Withdrawn};
use super::vault::Entry;
use super::{credentials, lock};
use crate::app::AppState;
use crate::protocol::error::Result;
use crate::protocol::id::ServiceId;
use crate::protocol::time::Seconds;
use crate::store::Json;
use crate::store::audit::Author;
use crate::store::credentials::{CredentialRecord, State};

/// The delay before searching again for a credential. By then a request that timed out has either
/// been carried out or never will be.
const SECOND_LOOK_AFTER: Seconds = Seconds(120);
const LONGEST_BACKOFF: Seconds = Seconds::hours(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Which {
    Due,
    /// All leftover credentials, even those still in their overlap period.
    All,
    /// Like `All`, but also runs delayed second searches at once, since the provider is about to be
    /// removed.
    AllForGood,
}

/// Withdraws a service's leftover credentials. Does nothing while another operation holds its lock.
pub(crate) async fn finish(
    app: &Arc<AppState>,
    service_id: &ServiceId,
    which: Which,
) -> Result<()> {
    let own_node = Arc::clone(app);
    let id = service_id.to_owned();
    lock::holding(app, service_id, Duration::ZERO, async move {
        leftovers(&own_node, &id, which).await
    })
    .await
}

/// Withdraws the leftover credentials that `Which` selects. The service's lock must be held.
pub(super) async fn leftovers(
    app: &Arc<AppState>,
    service_id: &ServiceId,
    which: Which,
) -> Result<()> {
    let mut outcome = Ok(());
    for record in credentials::records_of(app, service_id).await? {
        let early =
            which == Which::AllForGood || (which == Which::All && *record.state != State::Unseen);
        if record
            .due_at
            .is_some_and(|due_at| early || due_at <= app.now())
        {
            outcome =
                outcome.and(settle(app, record, None, true, which != Which::AllForGood).await);
        }
    }
    outcome
}

/// Undoes a failed creation. If that fails too, the record stays and is retried later.
pub(super) async fn undo(
    app: &Arc<AppState>,
    record: CredentialRecord,
    made: Option<Credential>,
    may_exist: bool,
) {
    settle(app, record, made, may_exist, true).await.ok();
}

/// Withdraws one credential, and updates its record with the outcome. `in_hand` avoids reading the
/// vault. `may_exist` is false if the provider is known to have created nothing. With `look_again`,
/// a credential that may exist but is not found is searched for once more later.
async fn settle(
    app: &Arc<AppState>,
    mut record: CredentialRecord,
    in_hand: Option<Credential>,
    may_exist: bool,
    look_again: bool,
) -> Result<()> {
    if *record.state == State::Creating {
        // A transaction whose result was lost may have activated the credential after all.
        record.state = Json(State::Abandoned);
        if !save(app, State::Creating, record.clone()).await? {
            return Ok(());
        }
    }
    let state = *record.state;
    let now = app.now();
    match withdraw(app, &record, in_hand).await {
        Ok(Withdrawn::NotSeen) if state == State::Abandoned && may_exist && look_again => {
            let unseen = CredentialRecord {
                state: Json(State::Unseen),
                due_at: Some(now + SECOND_LOOK_AFTER),
                ..record
            };
            save(app, state, unseen).await.map(drop)
        }
        Ok(withdrawn) => forget(app, record, withdrawn == Withdrawn::CannotLook && may_exist).await,
        Err(error) => {
            tracing::warn!(service = %record.service_id, %error, "a credential could not be \
                withdrawn, and will be tried again");
            let due_at = Some(now + Seconds(5 << record.failures.min(10)).min(LONGEST_BACKOFF));
            save(
                app,
                state,
                CredentialRecord {
                    failures: record.failures + 1,
                    due_at,
                    ..record
                },
            )
            .await?;
            Err(error)
        }
    }
}

async fn withdraw(
    app: &Arc<AppState>,
    record: &CredentialRecord,
    in_hand: Option<Credential>,
) -> Result<Withdrawn> {
    let provider = providers::open(app, record.idp_id.as_deref()).await?;
    if *record.state == State::Unseen {
        return provider.withdraw(&record.id, None, None).await;
    }
    let made = match in_hand {
        None => {
            Entry::credential(&record.tenant_id, &record.id)
                .read(app)
                .await?
        }
        in_hand => in_hand,
    };
    let keep = credentials::current(app, &record.service_id).await?;
    provider
        .withdraw(&record.id, made.as_ref(), keep.as_ref())
        .await
}

async fn save(app: &AppState, from: State, record: CredentialRecord) -> Result<bool> {
    app.store
        .write(async move |db| db.move_credential(from, &record).await)
        .await
}

/// Deletes the record. `orphaned` means that the provider may hold a client that Hallpass cannot
/// find.
async fn forget(app: &Arc<AppState>, record: CredentialRecord, orphaned: bool) -> Result<()> {
    app.write(async move |app, db| {
        if orphaned {
            let label = providers::label(&record.id);
            let idp = &record.idp_id;
            tracing::warn!(
                label,
                idp,
                "a provider may hold a client whose secret nobody has; delete the one whose name \
                 starts with this label"
            );
            let event = Author::system(app.now())
                .audit_event("service.orphan", &record.service_id)
                .in_tenant(record.tenant_id.as_str());
            db.audit(event.with(json!({"client_name": label, "idp": idp})))
                .await?;
        }
        drop_record(&app, db, &record).await
    })
    .await
}

pub(crate) async fn drop_record(
    app: &AppState,
    db: &mut crate::store::Db,
    record: &CredentialRecord,
) -> Result<()> {
    db.delete_credential(&record.id).await?;
    Entry::credential(&record.tenant_id, &record.id)
        .discard(app, db)
        .await
}
