//! Reads and rewrites every sealed value, for rotating the master key.

use strum::VariantArray;

use super::prelude::*;

/// Where a sealed value is kept.
#[derive(Clone, Copy, VariantArray)]
pub(crate) enum Place {
    Vault,
    SigningKey,
    SignalStream,
}

impl Place {
    /// The table and the column.
    #[cfg(test)]
    pub(super) fn column(self) -> (&'static str, &'static str) {
        match self {
            Self::Vault => ("vault", "sealed"),
            Self::SigningKey => ("signing_keys", "sealed"),
            Self::SignalStream => ("signal_streams", "sealed_authorization"),
        }
    }
}

const BATCH: i64 = 500;

impl Db {
    /// Returns the next batch of keys and sealed values after the key `after`.
    pub(crate) async fn sealed_values(
        &mut self,
        place: Place,
        after: &str,
    ) -> Result<Vec<(String, Option<Vec<u8>>)>> {
        macro_rules! next {
            ($table:ident, $key:ident, $value:expr) => {{
                let rows = $table::table
                    .filter($table::$key.gt(after))
                    .order($table::$key)
                    .select(($table::$key, $value));
                query!(self, |conn| rows.limit(BATCH).load(conn).await)
            }};
        }
        match place {
            Place::Vault => next!(vault, name, vault::sealed.nullable()),
            Place::SigningKey => next!(signing_keys, id, signing_keys::sealed.nullable()),
            Place::SignalStream => next!(signal_streams, id, signal_streams::sealed_authorization),
        }
    }

    pub(crate) async fn reseal(&mut self, place: Place, key: &str, sealed: &[u8]) -> Result<()> {
        macro_rules! set {
            ($table:ident, $column:ident) => {
                query!(self, |conn| diesel::update($table::table.find(key))
                    .set($table::$column.eq(sealed))
                    .execute(conn)
                    .await)
            };
        }
        match place {
            Place::Vault => set!(vault, sealed),
            Place::SigningKey => set!(signing_keys, sealed),
            Place::SignalStream => set!(signal_streams, sealed_authorization),
        }
        .map(drop)
    }
}
