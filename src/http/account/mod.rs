//! The pages that end users see.

mod authorize;
mod device;
mod links;
mod own;
pub(super) mod sign_in;
mod sso;

use super::routes::Routes;

pub(super) fn routes(routes: &mut Routes) {
    authorize::routes(routes);
    device::routes(routes);
    sign_in::routes(routes);
    sso::routes(routes);
    links::routes(routes);
    own::routes(routes);
}
