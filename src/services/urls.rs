//! Where a service's own documents are published.

use crate::app::AppState;

/// The URL that names a service.
pub(crate) fn home_of(app: &AppState, id: &str) -> String {
    app.issuer.url(&format!("/services/{id}"))
}
