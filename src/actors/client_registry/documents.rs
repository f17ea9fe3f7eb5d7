//! Clients whose id is the URL of their metadata (draft-ietf-oauth-client-id-metadata-document-03
//! §6).

use std::net::IpAddr;
use std::sync::Arc;

use super::lookup::Found;
use super::state::{Document, Flaw, Registry};
use crate::actors::rate_limiter::Rule;
use crate::outbound::FetchError;
use crate::protocol::client_metadata::ClientMetadata;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::grant_type::GrantType;
use crate::protocol::metadata_document::{self, Fault, Verdict};
use crate::protocol::network::{ChosenBy, caller_key};
use crate::protocol::reason::Reason;
use crate::protocol::text::quoted;
use crate::protocol::time::{Seconds, Timestamp};
use crate::revocation::Subject;
use crate::settings::DocumentMode;
use crate::store::Page;
use crate::store::audit::Author;
use crate::store::clients::{Client, Origin};
use crate::store::grants::GrantFilter;

/// How long after its fetch a cached document may be used while its host is unreachable.
pub(super) const LAST_GOOD_COPY_TTL: Seconds = Seconds::hours(48);
/// How often an unreachable host is retried while the cached document is in use.
const RETRY_INTERVAL: Seconds = Seconds(30);
/// An unchanged document's row is brought up to date this often.
const ROW_REFRESH_INTERVAL: Seconds = Seconds::hours(1);

impl Document {
    /// Whether this copy is still valid for `row`. Revoking a client invalidates earlier copies on
    /// every node.
    fn is_current_for(&self, row: Option<&Client>) -> bool {
        match (self.client_stamp, row) {
            // The row was created from this copy after the fetch.
            (None, Some(row)) => row.fetched_at.is_some() && *row.metadata == *self.metadata,
            (stamp, row) => stamp == row.map(|row| row.stamp),
        }
    }
}

/// Maps a fetch error to an OAuth error. An outage is never `invalid_client`, which causes clients
/// to wipe their credentials.
pub(super) fn fetch_failure(what: &str, url: &str, error: &FetchError) -> Error {
    match error {
        FetchError::Refused(why) => Code::InvalidClient.because(format!(
            "The client's {what} at {} cannot be used: {why}.",
            quoted(url)
        )),
        FetchError::Unreachable(why) => Error::unavailable(format!(
            "The client's {what} at {} cannot be fetched: {why}. Try again.",
            quoted(url)
        )),
    }
}

impl Registry {
    pub(super) async fn resolve_document(
        &self,
        id: &str,
        row: Option<Arc<Client>>,
        caller: IpAddr,
    ) -> Result<Found> {
        let url = metadata_document::check_url(id)?;
        metadata_document::check_not_issuer(id, &self.app.issuer)?;
        let verdict = self.app.catalog().await?.document_verdict(&url);
        let mode = self.app.settings.document_mode();
        let acts_for_itself = row
            .as_ref()
            .is_some_and(|row| !row.machine_access.resources.is_empty());
        require!(
            mode != DocumentMode::Off,
            InvalidClient,
            "This server takes no metadata documents. Register instead."
        );
        require!(
            verdict != Some(Verdict::Block),
            InvalidClient,
            "An admin has blocked this client."
        );
        require!(
            verdict.is_some() || mode == DocumentMode::Any || acts_for_itself,
            InvalidClient,
            "This server takes only the metadata documents that an admin has allowed. Ask one to \
             allow {}.",
            quoted(id)
        );

        let mut document = self.document(id, row.as_deref(), caller).await?;
        // The document can request `client_credentials`, but only an admin can allow it.
        if !acts_for_itself && document.metadata.has_grant(GrantType::ClientCredentials) {
            Arc::make_mut(&mut document.metadata)
                .grant_types
                .retain(|grant_type| *grant_type != GrantType::ClientCredentials);
        }
        let stored = row.is_some();
        let client = match row {
            Some(row) if *row.metadata == *document.metadata => row,
            Some(row) => {
                let mut client = Client::clone(&row);
                client.set_metadata(ClientMetadata::clone(&document.metadata));
                Arc::new(client)
            }
            None => {
                let mut client = Client::new(
                    id.to_owned().into(),
                    Origin::Document,
                    (*document.metadata).clone(),
                    self.app.now(),
                );
                client.fetched_at = Some(document.fetched_at);
                client.unclaimed_from = Some(caller_key(caller));
                Arc::new(client)
            }
        };
        Ok(Found {
            client,
            stored,
            verified: verdict == Some(Verdict::Verify),
        })
    }

    async fn document(&self, id: &str, row: Option<&Client>, caller: IpAddr) -> Result<Document> {
        let now = self.app.now();
        let cached = || {
            self.documents
                .lock()
                .get(id)
                .filter(|copy| copy.is_current_for(row))
                .cloned()
        };
        if let Some(fresh) = cached().filter(|cached| now < cached.fresh_until) {
            return Ok(fresh);
        }
        let fetch = async {
            let in_row = |row: &Client| {
                Some(Document {
                    metadata: Arc::new(row.metadata.0.clone()),
                    client_stamp: Some(row.stamp),
                    fetched_at: row.fetched_at?,
                    fresh_until: Timestamp::EPOCH,
                })
            };
            // Read again, since another worker's fetch may have ended meanwhile.
            let last_good = cached()
                .or_else(|| in_row(row?))
                .filter(|copy| now < copy.fetched_at + LAST_GOOD_COPY_TTL);
            let outcome = match (self.fetch_document(id, row, caller).await, last_good) {
                // A rate-limited caller must neither delay the fetch for others nor keep a
                // withdrawn key valid.
                (Err(error), Some(copy)) if error.code == Code::RateLimited => {
                    return if copy.metadata.is_confidential() {
                        Err(error)
                    } else {
                        Ok(copy)
                    };
                }
                (Err(error), Some(copy)) if error.is_transient() => Ok(Document {
                    fresh_until: now + RETRY_INTERVAL,
                    ..copy
                }),
                (outcome, _) => outcome,
            };
            match &outcome {
                Ok(document) => self.documents.lock().put(id.to_owned(), document.clone()),
                Err(_) => self.documents.lock().pop(id),
            };
            outcome
        };
        self.document_fetches
            .share((id.to_owned(), row.map(|row| row.stamp)), fetch)
            .await
    }

    async fn fetch_document(
        &self,
        id: &str,
        row: Option<&Client>,
        caller: IpAddr,
    ) -> Result<Document> {
        let now = self.app.now();
        let charge = self
            .limits
            .take(caller, now, &[Rule::Fetches.of(caller)])
            .await?;
        let parsed = match self
            .app
            .outbound
            .get(id, ChosenBy::Untrusted, metadata_document::MAX_BYTES)
            .await
        {
            Err(error @ FetchError::Unreachable(_)) => {
                return Err(fetch_failure("metadata document", id, &error));
            }
            Err(error) => Err((
                Flaw::Unusable,
                fetch_failure("metadata document", id, &error),
            )),
            Ok(answer) => metadata_document::parse(
                id,
                &answer.body,
                &self.app.client_policy(Origin::Document, true),
            )
            .map(|metadata| Document {
                metadata: Arc::new(metadata),
                client_stamp: row.map(|row| row.stamp),
                fetched_at: now,
                fresh_until: answer.fresh_until(now),
            })
            .map_err(|fault| describe(fault, id)),
        };
        if let Some(row) = row {
            let seen = parsed
                .as_ref()
                .map(|document| &*document.metadata)
                .map_err(|(flaw, _)| *flaw);
            self.record(row, seen, caller).await?;
            if parsed.is_ok() {
                self.limits.refund(charge).await;
            }
        }
        parsed.map_err(|(_, error)| error)
    }

    /// Updates the client's row, which serves as the last good copy of the document.
    async fn record(
        &self,
        row: &Client,
        seen: Result<&ClientMetadata, Flaw>,
        caller: IpAddr,
    ) -> Result<()> {
        let now = self.app.now();
        let up_to_date = match seen {
            Ok(metadata) => {
                *row.metadata == *metadata
                    && row
                        .fetched_at
                        .is_some_and(|at| now < at + ROW_REFRESH_INTERVAL)
            }
            Err(flaw) => row.fetched_at.is_none() && flaw == Flaw::Unusable,
        };
        if up_to_date {
            return Ok(());
        }
        let id = row.id.clone();
        let stamp = row.stamp;
        let seen = seen.cloned();
        (self.app)
            .write(async move |app, db| {
                // What was fetched before a revocation must not become the last good copy after it.
                let client = db
                    .lock_client(&id)
                    .await?
                    .filter(|client| client.stamp == stamp);
                let Some(mut client) = client else {
                    return Ok(());
                };
                let by = Author::new("client", &id, caller, now);
                client.fetched_at = seen.is_ok().then_some(now);
                let breaks_trust = match seen {
                    Ok(metadata) => {
                        // Refresh tokens that needed a key must not become usable without one.
                        let lost_its_key =
                            client.metadata.is_confidential() && !metadata.is_confidential();
                        let before = client.audited();
                        client.set_metadata(metadata);
                        if client.audited() != before {
                            let event = by
                                .audit_event("client.update", &id)
                                .in_tenant(client.tenant_id.as_deref());
                            db.audit(event.changing(&before, &client.audited())).await?;
                        }
                        lost_its_key
                    }
                    Err(Flaw::Unusable) => false,
                    Err(Flaw::NamesAnotherClient) => {
                        let own = GrantFilter {
                            client_id: Some(id.clone()),
                            ..GrantFilter::default()
                        };
                        !db.list_grants(&own, now, &Page::first(1))
                            .await?
                            .items
                            .is_empty()
                    }
                };
                if breaks_trust {
                    return app
                        .revoke(db, &by, Subject::Client(&mut client), Reason::Changed)
                        .await
                        .map(drop);
                }
                db.save_client(&client).await
            })
            .await
    }
}

fn describe(fault: Fault, id: &str) -> (Flaw, Error) {
    let place = format!("The metadata document at {}", quoted(id));
    match fault {
        Fault::OtherClient => (
            Flaw::NamesAnotherClient,
            Code::InvalidClient.because(format!(
                "{place} must have exactly that URL as its `client_id`."
            )),
        ),
        Fault::Invalid(error) => (
            Flaw::Unusable,
            error.within(place).refusing_as(Code::InvalidClient),
        ),
    }
}
