//! The routes that clients call.

mod discovery;
mod registration;
mod tokens;

use super::routes::Routes;

pub(super) fn routes(routes: &mut Routes) {
    discovery::routes(routes);
    registration::routes(routes);
    tokens::routes(routes);
}
