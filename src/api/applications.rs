//! The admin API's types for applications.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;

/// The clients that chose the same name for themselves. The name proves nothing: any program can
/// register under it, or under another.
#[derive(Serialize, ToSchema)]
pub(crate) struct ApplicationView {
    /// In lower case, since case does not count. It is also the application's id.
    pub(crate) name: String,
    pub(crate) installations: i64,
    /// No client of this name can register, be authorized or get a token.
    pub(crate) blocked: bool,
}

/// Blocks a name, whether or not a client has it yet.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct BlockedName {
    pub(crate) name: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ApplicationPatch {
    /// Blocking also revokes every installation.
    pub(crate) blocked: bool,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct ApplicationQuery {
    /// The start of a name, in any case.
    pub(crate) search: Option<String>,
}

impl Record for ApplicationView {
    const PATH: &str = "/applications";
    const PLURAL: &str = "applications";
}
