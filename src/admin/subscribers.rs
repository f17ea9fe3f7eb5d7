//! The verifiers that hold leases, and how far behind each is.

use std::collections::HashMap;

use super::Admin;
use crate::api::subscribers::SubscriberView;
use crate::protocol::error::Result;
use crate::store::Paged;

pub(crate) async fn list(admin: Admin) -> Result<Paged<SubscriberView>> {
    admin.require_server()?;
    admin
        .read(async |admin, db| {
            let mut views = Vec::new();
            let mut lags = HashMap::new();
            for subscriber in db.lease_holders(None, admin.by.now).await? {
                let position = (subscriber.audience.clone(), subscriber.applied_seq);
                let lag = match lags.get(&position) {
                    Some(&lag) => lag,
                    None => db.count_entries_after(&position.0, position.1).await?,
                };
                lags.insert(position, lag);
                views.push(SubscriberView {
                    holder: subscriber.into(),
                    lag,
                });
            }
            Ok(Paged::whole(views))
        })
        .await
}
