//! The routes that resource servers call.

mod revocations;
mod signals;

use super::routes::Routes;

pub(super) fn routes(routes: &mut Routes) {
    revocations::routes(routes);
    signals::routes(routes);
}
