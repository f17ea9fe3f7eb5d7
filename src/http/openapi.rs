//! Describes one route for `/openapi.json`, from the types that its handler reads and writes.

use std::collections::BTreeMap;

use utoipa::openapi::path::{
    Operation, OperationBuilder, Parameter, ParameterBuilder, ParameterIn,
};
use utoipa::openapi::request_body::{RequestBody, RequestBodyBuilder};
use utoipa::openapi::{
    Content, ObjectBuilder, Ref, RefOr, Required, ResponseBuilder, Responses, ResponsesBuilder,
    Schema, SecurityRequirement, Type,
};
use utoipa::{IntoParams, ToSchema};

use crate::api::common::MAX_WAIT_SECONDS;
use crate::protocol::error::ErrorBody;

pub(super) type Components = BTreeMap<String, RefOr<Schema>>;
/// A function that adds the named schemas that a type needs, and returns the type's own schema.
type SchemaFn = fn(&mut Components) -> RefOr<Schema>;

#[derive(Clone, Default)]
pub(super) struct Description {
    summary: String,
    security: &'static [&'static str],
    query: Vec<&'static str>,
    typed_queries: Vec<fn() -> Vec<Parameter>>,
    form: Vec<String>,
    body: Option<SchemaFn>,
    answers: Vec<(u16, Option<SchemaFn>)>,
    /// The media types of a 200 that is not JSON.
    files: &'static [&'static str],
}

pub(super) fn schema_of<T: ToSchema>(components: &mut Components) -> RefOr<Schema> {
    let mut named = vec![(T::name().into_owned(), T::schema())];
    T::schemas(&mut named);
    components.extend(named);
    Ref::from_schema_name(T::name()).into()
}

pub(super) fn any_object(_: &mut Components) -> RefOr<Schema> {
    of_type(Type::Object).into()
}

pub(super) fn of_type(schema_type: Type) -> ObjectBuilder {
    ObjectBuilder::new().schema_type(schema_type)
}

impl Description {
    pub(super) fn new(summary: String, security: &'static [&'static str]) -> Self {
        Self {
            summary,
            security,
            ..Self::default()
        }
    }

    /// Sets the security schemes, any one of which is enough. `""` means no authentication.
    pub(super) fn secured_by(&mut self, schemes: &'static [&'static str]) -> &mut Self {
        self.security = schemes;
        self
    }

    pub(super) fn query(&mut self, names: &[&'static str]) -> &mut Self {
        self.query.extend(names);
        self
    }

    pub(super) fn typed_query<T: IntoParams>(&mut self) -> &mut Self {
        self.typed_queries
            .push(|| T::into_params(|| Some(ParameterIn::Query)));
        self
    }

    pub(super) fn form(&mut self, names: impl IntoIterator<Item = impl ToString>) -> &mut Self {
        self.form
            .extend(names.into_iter().map(|name| name.to_string()));
        self
    }

    pub(super) fn body<T: ToSchema>(&mut self) -> &mut Self {
        self.body = Some(schema_of::<T>);
        self
    }

    pub(super) fn answers<T: ToSchema>(&mut self, status: u16) -> &mut Self {
        self.answers_with(status, schema_of::<T>)
    }

    pub(super) fn answers_with(&mut self, status: u16, schema: SchemaFn) -> &mut Self {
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

    pub(super) fn operation(&self, path: &str, components: &mut Components) -> Operation {
        let requirement = |scheme: &&str| match *scheme {
            "" => SecurityRequirement::default(),
            scheme => SecurityRequirement::new(scheme, [""; 0]),
        };
        OperationBuilder::new()
            .summary(Some(&self.summary))
            .securities(Some(self.security.iter().map(requirement)))
            .parameters(Some(self.parameters(path)))
            .request_body(self.request_body(components))
            .responses(self.responses(components))
            .build()
    }

    fn parameters(&self, path: &str) -> Vec<Parameter> {
        let parameter = |name: &str, place, required| {
            ParameterBuilder::new()
                .name(name)
                .parameter_in(place)
                .required(required)
                .schema(Some(parameter_schema(name)))
                .build()
        };
        let in_path = path
            .split('/')
            .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
        in_path
            .map(|name| parameter(name, ParameterIn::Path, Required::True))
            .chain(
                self.query
                    .iter()
                    .map(|name| parameter(name, ParameterIn::Query, Required::False)),
            )
            .chain(
                self.typed_queries
                    .iter()
                    .flat_map(|parameters| parameters()),
            )
            .collect()
    }

    fn request_body(&self, components: &mut Components) -> Option<RequestBody> {
        let body = RequestBodyBuilder::new().required(Some(Required::True));
        if let Some(schema) = self.body {
            return Some(
                body.content(JSON, Content::new(Some(schema(components))))
                    .build(),
            );
        }
        let fields = self.form.iter().fold(of_type(Type::Object), |form, name| {
            form.property(name, of_type(Type::String))
        });
        let form = body.content(
            "application/x-www-form-urlencoded",
            Content::new(Some(fields)),
        );
        (!self.form.is_empty()).then(|| form.build())
    }

    fn responses(&self, components: &mut Components) -> Responses {
        let success = || ResponseBuilder::new().description("Success");
        let failure = ResponseBuilder::new()
            .description("A refusal or an outage")
            .content(JSON, Content::new(Some(schema_of::<ErrorBody>(components))));
        let mut responses = ResponsesBuilder::new().response("default", failure);
        for (status, schema) in &self.answers {
            let response = match schema {
                Some(schema) => success().content(JSON, Content::new(Some(schema(components)))),
                None => success(),
            };
            responses = responses.response(status.to_string(), response);
        }
        if !self.files.is_empty() {
            let response = self.files.iter().fold(success(), |response, name| {
                response.content(*name, Content::default())
            });
            responses = responses.response("200", response);
        }
        responses.build()
    }
}

const JSON: &str = "application/json";

fn parameter_schema(name: &str) -> ObjectBuilder {
    match name {
        "limit" => of_type(Type::Integer).minimum(Some(1)).maximum(Some(1000)),
        "wait" => of_type(Type::Number)
            .minimum(Some(0))
            .maximum(Some(MAX_WAIT_SECONDS)),
        "after" => of_type(Type::Integer).minimum(Some(0)),
        _ => of_type(Type::String),
    }
}
