//! The places where a service can have its client. A kind is one file that implements [`Provider`].

mod cimd;
mod contract;
mod duo;
mod hallpass;
mod okta;
mod ory;
mod remote;
mod rfc7591;

pub(crate) use self::contract::{Credential, Order, Provider, Withdrawn, label};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::remote::Remote;
use super::vault::Entry;
use crate::app::AppState;
use crate::protocol::error::{Code, Result};
use crate::protocol::json::convert;
use crate::store::idps::{Idp, IdpKind};

/// What the vault keeps for a provider.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    /// With `resource`, what a service's token request at the provider needs.
    pub(crate) scope: Option<String>,
    pub(crate) resource: Option<String>,
    /// The settings that only its kind of provider has.
    #[serde(flatten)]
    pub(crate) own: Value,
}

/// The member of a kind's settings that says where the provider is.
pub(crate) fn address_field(kind: IdpKind) -> &'static str {
    if matches!(kind, IdpKind::Rfc7591 | IdpKind::Cimd) { "issuer" } else { "url" }
}

/// Refuses settings that are not those of the kind.
pub(crate) fn with_settings(app: &Arc<AppState>, idp: &Idp, settings: Settings) -> Result<Box<dyn Provider>> {
    let remote = Remote::new(app, idp, settings.scope);
    Ok(match *idp.kind {
        IdpKind::Okta => Box::new(okta::Okta::new(remote, convert(settings.own)?)?),
        IdpKind::Duo => Box::new(duo::Duo { remote, settings: convert(settings.own)? }),
        IdpKind::Ory => Box::new(ory::Ory { remote, settings: convert(settings.own)? }),
        IdpKind::Rfc7591 => Box::new(rfc7591::Registrar { remote, settings: convert(settings.own)? }),
        IdpKind::Cimd => {
            convert(settings.own).map(|remote::NoSettings {}| Box::new(cimd::DocumentReader { remote }))?
        }
    })
}

pub(super) async fn stored(app: &Arc<AppState>, idp_id: &str) -> Result<(Idp, Settings)> {
    let id = idp_id.to_owned();
    let idp = app.store.read(async move |db| db.idp(&id).await).await?;
    let idp = idp.ok_or_else(|| Code::Conflict.because("The provider has just been deleted."))?;
    let settings = Entry::idp(&idp.tenant_id, &idp.id).require(app).await?;
    Ok((idp, settings))
}

/// Without an id, Hallpass itself.
pub(super) async fn open(app: &Arc<AppState>, idp_id: Option<&str>) -> Result<Box<dyn Provider>> {
    let Some(id) = idp_id else { return Ok(Box::new(hallpass::Hallpass(Arc::clone(app)))) };
    let (idp, settings) = stored(app, id).await?;
    with_settings(app, &idp, settings)
}
