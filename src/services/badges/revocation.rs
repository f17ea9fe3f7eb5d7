//! Revokes badges.

use crate::protocol::error::Result;
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::badges::BadgeFilter;

/// Revokes the badges that match `filter`, which must name a tenant.
pub(crate) async fn revoke(db: &mut Db, by: &Author, filter: &BadgeFilter) -> Result<()> {
    for id in db.revoke_badges(filter).await? {
        db.audit(
            by.audit_event("badge.revoke", &id)
                .in_tenant(filter.tenant.as_deref()),
        )
        .await?;
    }
    Ok(())
}
