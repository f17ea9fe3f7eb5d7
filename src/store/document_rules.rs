//! Admins' rules about clients with metadata documents.

use super::prelude::*;
use super::{Change, Json, Page, Paged};
use crate::protocol::metadata_document::Verdict;

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = document_rules)]
pub(crate) struct DocumentRule {
    pub(crate) id: String,
    pub(crate) pattern: String,
    pub(crate) verdict: Json<Verdict>,
    pub(crate) created_at: Timestamp,
}

impl Db {
    pub(crate) async fn all_document_rules(&mut self) -> Result<Vec<DocumentRule>> {
        query!(self, |conn| document_rules::table.load(conn).await)
    }

    pub(crate) async fn document_rule(&mut self, id: &str) -> Result<Option<DocumentRule>> {
        query!(self, |conn| document_rules::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    pub(crate) async fn list_document_rules(&mut self, page: &Page) -> Result<Paged<DocumentRule>> {
        let rows = query!(self, |conn| paged!(
            document_rules::table.into_boxed(),
            document_rules,
            page
        )
        .load(conn)
        .await)?;
        Ok(page.cut(rows, |rule: &DocumentRule| (rule.created_at.0, &rule.id)))
    }

    pub(crate) async fn put_document_rule(&mut self, rule: &DocumentRule) -> Result<()> {
        self.changed.push(Change::Catalog);
        let insert = diesel::insert_into(document_rules::table).values(rule);
        query!(self, |conn| insert
            .on_conflict(document_rules::id)
            .do_update()
            .set(rule)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn delete_document_rule(&mut self, id: &str) -> Result<()> {
        self.changed.push(Change::Catalog);
        query!(self, |conn| diesel::delete(document_rules::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }
}
