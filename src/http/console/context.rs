//! The context of a console request.

use crate::admin::Admin;
use crate::http::call::Call;
use crate::http::cookies::Jar;
use crate::login::sessions::SignedIn;
use crate::protocol::params::Params;
use crate::store::tenants::Tenant;

/// One request of a signed-in admin.
pub(super) struct Console {
    pub(super) call: Call,
    pub(super) jar: Jar,
    pub(super) admin: Admin,
    pub(super) signed_in: SignedIn,
    /// The query, or the checked form of a POST.
    pub(super) params: Params,
    pub(super) frame: Frame,
}

/// The data for the layout that all pages share.
pub(super) struct Frame {
    pub(super) base: String,
    pub(super) form_token: String,
    pub(super) username: String,
    /// Whether a sensitive step asks for the password, rather than for a recent single sign-on.
    pub(super) has_password: bool,
    /// Whether the sign-in is too old for any change except one that ends access.
    pub(super) is_stale: bool,
    /// The tenant being administered. `None` means the whole server.
    pub(super) tenant: Option<String>,
    pub(super) tenants: Vec<Tenant>,
    /// Each section's slug and title.
    pub(super) menu: Vec<(&'static str, &'static str)>,
}
