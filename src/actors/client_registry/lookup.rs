//! Finds a client by its id: in the cache, the database, or its metadata document.

use std::net::IpAddr;
use std::sync::Arc;

use super::state::{CachedRow, Registry};
use crate::app::CACHE_STALENESS;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::metadata_document;
use crate::protocol::text::quoted;
use crate::store::clients::Client;

/// Finds an enabled client, reading its current row rather than a cached one.
pub(crate) struct Lookup {
    pub(crate) unverified_id: String,
    pub(crate) caller: IpAddr,
}

pub(crate) struct Found {
    pub(crate) client: Arc<Client>,
    /// False for a metadata document that no user has authorized, so that unauthenticated callers
    /// cannot create rows by naming URLs.
    pub(crate) stored: bool,
    /// Whether the client is trusted, which means that an admin was involved in creating it.
    pub(crate) verified: bool,
}

pub(super) fn unknown_client(id: &str) -> Error {
    Code::InvalidClient.because(format!(
        "No client has the id {}. Register again: a registration that no user authorizes is \
         removed after a while.",
        quoted(id)
    ))
}

impl Registry {
    pub(super) async fn lookup(
        &self,
        Lookup {
            unverified_id,
            caller,
        }: Lookup,
    ) -> Result<Found> {
        let row = self.read_row(&unverified_id).await?;
        self.resolve(&unverified_id, row, caller).await
    }

    pub(super) async fn resolve(
        &self,
        id: &str,
        row: Option<Arc<Client>>,
        caller: IpAddr,
    ) -> Result<Found> {
        require!(
            row.as_ref().is_none_or(|row| !row.disabled),
            InvalidClient,
            "An admin has disabled this client."
        );
        if metadata_document::is_url(id) {
            return Box::pin(self.resolve_document(id, row, caller)).await;
        }
        let client = row.ok_or_else(|| unknown_client(id))?;
        Ok(Found {
            verified: client.origin.is_trusted(),
            stored: true,
            client,
        })
    }

    pub(super) fn cached_row(&self, id: &str) -> Option<Arc<Client>> {
        let mut rows = self.rows.lock();
        let row = rows.get(id)?;
        let changes = &self.app.store.changes;
        let current = row.version == changes.client_version(id) && changes.is_up_to_date();
        (current && self.app.now() < row.read_at + CACHE_STALENESS).then(|| Arc::clone(&row.client))
    }

    pub(super) async fn read_row(&self, id: &str) -> Result<Option<Arc<Client>>> {
        require!(
            id.len() <= 1000 && !id.contains('\0'),
            InvalidClient,
            "`client_id` is too long, or has a NUL in it."
        );
        // Lets an end-to-end test trigger a panic and observe the recovery. Not in release builds.
        #[cfg(debug_assertions)]
        assert!(
            std::env::var_os("HALLPASS_PANIC_ON_CLIENT").is_none_or(|named| named != id),
            "a test asked for this panic"
        );
        let version = self.app.store.changes.client_version(id);
        let read_at = self.app.now();
        let read = async {
            let key = id.to_owned();
            let client = self
                .app
                .store
                .read(async move |db| db.client(&key.into()).await)
                .await?
                .map(Arc::new);
            let mut rows = self.rows.lock();
            match &client {
                Some(client) => rows.put(
                    id.to_owned(),
                    CachedRow {
                        client: Arc::clone(client),
                        version,
                        read_at,
                    },
                ),
                None => rows.pop(id),
            };
            Ok(client)
        };
        self.row_reads.share((id.to_owned(), version), read).await
    }
}
