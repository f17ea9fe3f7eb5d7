//! The Shared Signals streams that resources have created.

use super::{Admin, Collection, not_found};
use crate::api::common::{NoOptions, Removal};
use crate::api::signal_streams::{SignalStreamQuery, SignalStreamView};
use crate::protocol::error::Result;
use crate::revocation::Revoked;
use crate::revocation::signals::streams;
use crate::store::signals::SignalStream;
use crate::store::{Db, Page, Paged};

pub(crate) struct SignalStreams;

async fn find(admin: &Admin, db: &mut Db, id: &str) -> Result<SignalStream> {
    admin.require_server()?;
    db.signal_stream(id)
        .await?
        .ok_or_else(|| not_found("stream", id))
}

impl Collection for SignalStreams {
    type Id = String;
    type View = SignalStreamView;
    type Query = SignalStreamQuery;
    type Deletion = NoOptions;

    async fn list(
        admin: Admin,
        query: SignalStreamQuery,
        page: Page,
    ) -> Result<Paged<SignalStreamView>> {
        admin.require_server()?;
        let resource_id = query.resource_id;
        let streams = admin
            .read(async move |_, db| db.list_signal_streams(resource_id.as_ref(), &page).await);
        Ok(streams.await?.map(|stream| SignalStreamView::of(&stream)))
    }

    async fn get(admin: Admin, id: String) -> Result<SignalStreamView> {
        admin
            .read(async move |admin, db| Ok(SignalStreamView::of(&find(&admin, db, &id).await?)))
            .await
    }

    async fn delete(admin: Admin, id: String, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin
            .change(async move |admin, db| {
                let stream = find(&admin, db, &id).await?;
                streams::delete(db, &admin.by, &stream).await?;
                Ok((Removal::DELETED, Revoked::default()))
            })
            .await
    }
}
