//! What the commands, the console and the routes need to know about each kind of record.

use serde::Serialize;
use utoipa::ToSchema;
use utoipa::openapi::{Ref, RefOr, Schema};

use crate::crypto::secret::Secret;

pub(crate) trait Record: Serialize + ToSchema {
    /// The collection's path below `/admin`.
    const PATH: &str;
    /// The name of the list in a response.
    const PLURAL: &str;
}

/// The fields of a JSON object's schema, with those of any struct that is flattened into it.
pub(crate) fn fields_of<T: ToSchema>() -> Vec<Field> {
    let mut named = Vec::new();
    T::schemas(&mut named);
    let mut fields = Vec::new();
    let mut unread = vec![T::schema()];
    while let Some(schema) = unread.pop() {
        match schema {
            RefOr::Ref(reference) => {
                let found = named.iter().find(|(name, _)| refers_to(&reference, name));
                unread.extend(found.map(|(_, schema)| schema.clone()));
            }
            RefOr::T(Schema::AllOf(parts)) => unread.extend(parts.items),
            RefOr::T(Schema::Object(object)) => {
                let field = |(name, schema)| Field {
                    name,
                    is_secret: is_secret(&schema),
                };
                fields.extend(object.properties.into_iter().map(field));
            }
            RefOr::T(_) => {}
        }
    }
    fields
}

pub(crate) struct Field {
    pub(crate) name: String,
    /// Whether the field's type is [`Secret`]. A secret field needs no other marking.
    pub(crate) is_secret: bool,
}

fn refers_to(reference: &Ref, name: &str) -> bool {
    reference.ref_location.rsplit('/').next() == Some(name)
}

fn is_secret(schema: &RefOr<Schema>) -> bool {
    match schema {
        RefOr::Ref(reference) => refers_to(reference, &Secret::name()),
        RefOr::T(Schema::OneOf(choices)) => choices.items.iter().any(is_secret),
        RefOr::T(_) => false,
    }
}
