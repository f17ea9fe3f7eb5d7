//! The admin API.

mod access;
mod answers;
mod applications;
mod collection;
mod credentials;
mod people;
mod reports;
mod services;

pub(super) use self::reports::export_audit;
use super::routes::Routes;

pub(super) fn routes(routes: &mut Routes) {
    people::routes(routes);
    access::routes(routes);
    applications::routes(routes);
    credentials::routes(routes);
    services::routes(routes);
    reports::routes(routes);
}
