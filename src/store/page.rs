//! Cursor paging, newest first, at a cost that does not grow with the table.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use crate::protocol::error::{Code, Result, require};
use crate::protocol::params::Params;

const DEFAULT_LIMIT: i64 = 100;
const MAX_LIMIT: i64 = 1000;

#[derive(Clone)]
pub(crate) struct Page {
    pub(crate) limit: i64,
    /// The cursor: the `created_at` or position, and the `id`, of the previous page's last row.
    pub(super) before: Option<(i64, String)>,
}

pub(crate) struct Paged<T> {
    pub(crate) items: Vec<T>,
    pub(crate) next: Option<String>,
}

impl Page {
    pub(crate) fn first(limit: i64) -> Self {
        Self {
            limit,
            before: None,
        }
    }

    /// Reads the parameters `limit` and `cursor`.
    pub(crate) fn read(params: &Params) -> Result<Self> {
        Self::at(
            params.whole_number("limit")?.unwrap_or(DEFAULT_LIMIT),
            params.get("cursor")?,
        )
    }

    pub(crate) fn at(limit: i64, cursor: Option<&str>) -> Result<Self> {
        require!(
            (1..=MAX_LIMIT).contains(&limit),
            InvalidRequest,
            "`limit` must be 1 to {MAX_LIMIT}."
        );
        let decode = |cursor: &str| {
            let text = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(cursor).ok()?).ok()?;
            let (created_at, id) = text.split_once(' ').filter(|_| !text.contains('\0'))?;
            Some((created_at.parse().ok()?, id.to_owned()))
        };
        let refuse =
            || Code::InvalidRequest.because("`cursor` must be the `next` of an earlier answer.");
        let before = cursor
            .map(|cursor| decode(cursor).ok_or_else(refuse))
            .transpose()?;
        Ok(Self { limit, before })
    }

    /// Returns the id of the previous page's last row, or `None` for the first page.
    pub(crate) fn last_id(&self) -> Option<&str> {
        self.before.as_ref().map(|(_, id)| id.as_str())
    }

    /// Builds a page from `rows`, which has one extra row if there is a next page.
    pub(crate) fn cut<T>(
        &self,
        mut rows: Vec<T>,
        position: impl Fn(&T) -> (i64, &str),
    ) -> Paged<T> {
        let more = rows.len() as i64 > self.limit;
        rows.truncate(self.limit as usize);
        let last = rows.last().filter(|_| more).map(position);
        let next = last
            .map(|(created_at, id)| BASE64_URL_SAFE_NO_PAD.encode(format!("{created_at} {id}")));
        Paged { items: rows, next }
    }
}

impl<T> Paged<T> {
    pub(crate) fn whole(items: Vec<T>) -> Self {
        Self { items, next: None }
    }

    pub(crate) fn map<U>(self, convert: impl FnMut(T) -> U) -> Paged<U> {
        Paged {
            items: self.items.into_iter().map(convert).collect(),
            next: self.next,
        }
    }
}
