//! The identity providers at which a service can have its client. Each kind is one file that
//! implements [`Provider`].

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

use serde::Deserialize;
use serde_json::Value;

use self::remote::{NoSettings, Remote};
use super::vault::Entry;
use crate::app::AppState;
use crate::protocol::error::{Code, Result};
use crate::protocol::json::convert;
use crate::store::idps::{Idp, IdpKind};

/// A provider's settings. The vault keeps them as one flat object, and the provider's row has the
/// kind.
pub(crate) struct Settings {
    /// `scope` and `resource` are the parameters that a service's token request at the provider
    /// needs.
    pub(crate) scope: Option<String>,
    pub(crate) resource: Option<String>,
    own: KindSettings,
}

enum KindSettings {
    Okta(okta::Settings),
    Duo(duo::Settings),
    Ory(ory::Settings),
    Rfc7591(rfc7591::Settings),
    Cimd(NoSettings),
}

impl Settings {
    /// Parses the settings, and refuses those that do not belong to `kind`.
    pub(crate) fn parse(kind: IdpKind, object: Value) -> Result<Self> {
        #[derive(Deserialize)]
        struct Common {
            scope: Option<String>,
            resource: Option<String>,
            #[serde(flatten)]
            rest: Value,
        }

        let Common {
            scope,
            resource,
            rest,
        } = convert(object)?;
        let own = match kind {
            IdpKind::Okta => KindSettings::Okta(convert(rest)?),
            IdpKind::Duo => KindSettings::Duo(convert(rest)?),
            IdpKind::Ory => KindSettings::Ory(convert(rest)?),
            IdpKind::Rfc7591 => KindSettings::Rfc7591(convert(rest)?),
            IdpKind::Cimd => KindSettings::Cimd(convert(rest)?),
        };
        Ok(Self {
            scope,
            resource,
            own,
        })
    }
}

/// The field of a kind's settings that holds the provider's address.
pub(crate) fn address_field(kind: IdpKind) -> &'static str {
    match kind {
        IdpKind::Okta | IdpKind::Duo | IdpKind::Ory => "url",
        IdpKind::Rfc7591 | IdpKind::Cimd => "issuer",
    }
}

pub(crate) fn with_settings(
    app: &Arc<AppState>,
    idp: &Idp,
    settings: Settings,
) -> Result<Box<dyn Provider>> {
    let remote = Remote::new(app, idp, settings.scope);
    Ok(match settings.own {
        KindSettings::Okta(settings) => Box::new(okta::Okta::new(remote, settings)?),
        KindSettings::Duo(settings) => Box::new(duo::Duo { remote, settings }),
        KindSettings::Ory(settings) => Box::new(ory::Ory { remote, settings }),
        KindSettings::Rfc7591(settings) => Box::new(rfc7591::Registrar { remote, settings }),
        KindSettings::Cimd(NoSettings {}) => Box::new(cimd::DocumentReader { remote }),
    })
}

pub(super) async fn stored(app: &Arc<AppState>, idp_id: &str) -> Result<(Idp, Settings)> {
    let id = idp_id.to_owned();
    let idp = app.store.read(async move |db| db.idp(&id).await).await?;
    let idp = idp.ok_or_else(|| Code::Conflict.because("The provider has just been deleted."))?;
    let settings = Settings::parse(
        *idp.kind,
        Entry::idp(&idp.tenant_id, &idp.id).require(app).await?,
    )?;
    Ok((idp, settings))
}

/// Opens the provider with this id, or Hallpass itself if there is no id.
pub(super) async fn open(app: &Arc<AppState>, idp_id: Option<&str>) -> Result<Box<dyn Provider>> {
    let Some(id) = idp_id else {
        return Ok(Box::new(hallpass::Hallpass(Arc::clone(app))));
    };
    let (idp, settings) = stored(app, id).await?;
    with_settings(app, &idp, settings)
}
