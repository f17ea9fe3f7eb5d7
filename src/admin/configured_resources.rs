//! The resources of the MCP servers in the settings.

use std::sync::Arc;

use super::resources::{insert_resource, new_resource};
use crate::app::AppState;
use crate::protocol::error::Result;
use crate::protocol::id::ClientId;
use crate::protocol::origin::LOOPBACK;
use crate::protocol::resource::ResourceSpec;
use crate::protocol::resource_uri::UriKey;
use crate::store::audit::Author;
use crate::store::holders::AccessLock;
use crate::store::resources::Resource;
use crate::store::tenants::DEFAULT_TENANT;

fn client_at(resources: &[Resource], wanted: &UriKey) -> Option<ClientId> {
    let has_uri = |it: &&Resource| {
        it.spec
            .uris()
            .any(|uri| UriKey::parse(uri).is_ok_and(|key| key == *wanted))
    };
    resources
        .iter()
        .find(has_uri)
        .map(|it| it.client_id.clone())
}

/// Returns the id of the resource's client. A resource that exists is left as an admin has set it.
pub(crate) async fn find_or_create(app: &Arc<AppState>, uri: &str, name: &str) -> Result<ClientId> {
    let key = UriKey::parse(uri)?;
    if let Some(client_id) = client_at(&app.catalog().await?.resources, &key) {
        return Ok(client_id);
    }
    let spec = ResourceSpec {
        uri: uri.to_owned(),
        name: name.to_owned(),
        tenants: vec![DEFAULT_TENANT.to_owned()],
        allowed_origins: Some(vec![LOOPBACK.to_owned()]),
        ..ResourceSpec::default()
    };
    let (resource, client, _) = new_resource(app, spec.completed(&app.issuer)?).await?;
    app.write(async move |app, db| {
        db.lock_access(AccessLock::Exclusive).await?;
        // Another node may be starting too.
        if let Some(client_id) = client_at(&db.all_resources().await?, &key) {
            return Ok(client_id);
        }
        insert_resource(db, &Author::system(app.now()), &resource, &client).await?;
        tracing::info!(
            resource = resource.spec.uri,
            "created a resource; everyone in the default tenant can use it until you set its `access`"
        );
        Ok(resource.client_id)
    })
    .await
}
