//! `/openapi.json`, made from the route table and from the types that the handlers read and write.

use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::routes::{Audience, Route, Routes};
use crate::protocol::error::ErrorBody;
use crate::protocol::issuer::Issuer;
use crate::protocol::json::without_blanks;

pub(super) type Components = Map<String, Value>;
/// Adds the named schemas that it needs, and returns its own.
pub(super) type Schema = fn(&mut Components) -> Value;

#[derive(Clone, Default)]
pub(super) struct Description {
    summary: String,
    security: &'static [&'static str],
    query: Vec<&'static str>,
    form: &'static [&'static str],
    body: Option<Schema>,
    answers: Vec<(u16, Option<Schema>)>,
    /// The media types of a 200 that is not JSON.
    files: &'static [&'static str],
}

pub(super) fn schema_of<T: ToSchema>(components: &mut Components) -> Value {
    let mut named = vec![(T::name().into_owned(), T::schema())];
    T::schemas(&mut named);
    components.extend(named.into_iter().map(|(name, schema)| (name, json!(schema))));
    json!({"$ref": format!("#/components/schemas/{}", T::name())})
}

pub(super) fn any_object(_: &mut Components) -> Value {
    json!({"type": "object"})
}

impl Route {
    /// Puts the route in the document.
    pub(super) fn describe(&mut self, summary: impl Into<String>) -> &mut Description {
        let security: &[&str] = if self.audience == Audience::Admins { &["admin_token"] } else { &[] };
        self.description.insert(Description { summary: summary.into(), security, ..Description::default() })
    }
}

impl Description {
    /// Any one of these schemes will do; `""` is none.
    pub(super) fn secured_by(&mut self, schemes: &'static [&'static str]) -> &mut Self {
        self.security = schemes;
        self
    }

    pub(super) fn query(&mut self, names: &[&'static str]) -> &mut Self {
        self.query.extend(names);
        self
    }

    pub(super) fn form(&mut self, names: &'static [&'static str]) -> &mut Self {
        self.form = names;
        self
    }

    pub(super) fn body<T: ToSchema>(&mut self) -> &mut Self {
        self.body = Some(schema_of::<T>);
        self
    }

    pub(super) fn answers<T: ToSchema>(&mut self, status: u16) -> &mut Self {
        self.answers_with(status, schema_of::<T>)
    }

    pub(super) fn answers_with(&mut self, status: u16, schema: Schema) -> &mut Self {
        self.answers.push((status, Some(schema)));
        self
    }

    pub(super) fn answers_empty(&mut self, status: u16) -> &mut Self {
        self.answers.push((status, None));
        self
    }

    pub(super) fn answers_file(&mut self, media_types: &'static [&'static str]) -> &mut Self {
        self.files = media_types;
        self
    }

    fn operation(&self, path: &str, components: &mut Components) -> Value {
        let content = |media_type: &str, schema: Value| json!({media_type: {"schema": schema}});
        let failure = content("application/json", schema_of::<ErrorBody>(components));
        let mut responses = Map::from_iter([(
            "default".to_owned(),
            json!({"description": "A refusal or an outage", "content": failure}),
        )]);
        for (status, schema) in &self.answers {
            let body = schema.map(|schema| content("application/json", schema(components)));
            responses.insert(
                status.to_string(),
                without_blanks(json!({"description": "Success", "content": body})),
            );
        }
        if !self.files.is_empty() {
            let content: Map<String, Value> =
                self.files.iter().map(|name| ((*name).to_owned(), json!({}))).collect();
            responses.insert("200".to_owned(), json!({"description": "Success", "content": content}));
        }
        let form = (!self.form.is_empty()).then(|| {
            let fields: Map<String, Value> =
                self.form.iter().map(|name| ((*name).to_owned(), json!({"type": "string"}))).collect();
            content("application/x-www-form-urlencoded", json!({"type": "object", "properties": fields}))
        });
        let body = self.body.map(|schema| content("application/json", schema(components))).or(form);
        let in_path = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
        let parameters = (in_path
            .map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}})))
        .chain(
            self.query.iter().map(|name| json!({"name": name, "in": "query", "schema": query_schema(name)})),
        );
        let requirement = |scheme: &&str| if scheme.is_empty() { json!({}) } else { json!({*scheme: []}) };
        without_blanks(json!({
            "summary": self.summary,
            "security": self.security.iter().map(requirement).collect::<Vec<_>>(),
            "parameters": parameters.collect::<Vec<_>>(),
            "requestBody": body.map(|content| json!({"required": true, "content": content})),
            "responses": responses,
        }))
    }
}

fn query_schema(name: &str) -> Value {
    match name {
        "limit" => json!({"type": "integer", "minimum": 1, "maximum": 1000}),
        "wait" => json!({"type": "number", "minimum": 0, "maximum": super::admin::MAX_WAIT_SECONDS}),
        "since" | "until" | "after" => json!({"type": "integer", "minimum": 0}),
        "abandon" | "permanent" | "delete_clients" | "include_revoked" | "include_expired" => {
            json!({"type": "boolean"})
        }
        _ => json!({"type": "string"}),
    }
}

pub(super) fn document(routes: &Routes, issuer: &Issuer) -> Value {
    let (mut paths, mut components) =
        (std::collections::BTreeMap::<&str, Map<String, Value>>::new(), Components::new());
    for route in &routes.0 {
        if let (Some(path), Some(description)) = (route.paths.first(), &route.description) {
            paths
                .entry(path)
                .or_default()
                .insert(route.method.as_str().to_lowercase(), description.operation(path, &mut components));
        }
    }
    let bearer = |description: &str| json!({"type": "http", "scheme": "bearer", "description": description});
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Hallpass", "version": env!("CARGO_PKG_VERSION"), "license": {"name": "Apache-2.0", "identifier": "Apache-2.0"}},
        "servers": [{"url": issuer.as_str()}],
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {
                "admin_token": bearer("An admin token"),
                "access_token": bearer("An access token from the token endpoint"),
                "initial_access_token": bearer("An initial access token from an admin"),
                "service_key": bearer("A service's own key"),
                "registration_token": bearer("A client's registration_access_token"),
                "client_secret": {"type": "http", "scheme": "basic", "description": "A client's or a resource's id and secret"},
            },
        },
    })
}
