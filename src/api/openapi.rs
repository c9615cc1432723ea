//! The routes under `/v1/` together with their OpenAPI description, so that neither can lack what the other has.

use std::sync::Arc;

use axum::handler::Handler;
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use serde_json::{Map, Value, json};
use utoipa::openapi::path::ParameterIn;
use utoipa::{IntoParams, ToSchema};

use super::{Control, FailureBody};

type Shared = Arc<Control>;

#[derive(Default)]
pub struct DocumentedRouter {
    router: Router<Shared>,
    paths: Map<String, Value>,
    schemas: Map<String, Value>,
}

/// A route that is being described.
pub struct Entry<'a> {
    operation: &'a mut Value,
    schemas: &'a mut Map<String, Value>,
}

impl DocumentedRouter {
    pub fn get<T: 'static>(&mut self, path: &str, summary: &str, handler: impl Handler<T, Shared>) -> Entry<'_> {
        self.add(path, "get", summary, get(handler))
    }

    pub fn post<T: 'static>(&mut self, path: &str, summary: &str, handler: impl Handler<T, Shared>) -> Entry<'_> {
        let entry = self.add(path, "post", summary, post(handler));
        entry.operation["security"] = json!([{"token": []}]);
        entry
    }

    /// For a type that an answer takes as a parameter, which the derived description does not follow.
    pub fn mention<T: ToSchema>(&mut self) {
        refer::<T>(&mut self.schemas);
    }

    pub fn into_router(self) -> Router<Shared> {
        let about = "Over TCP, a POST needs http.change_token, and a GET needs a token if http.read_token is set. \
                     The control socket needs none. A key is an address, ip=ADDRESS, user=NAME or session=ID.";
        let description = Json(json!({
            "openapi": "3.1.0",
            "info": {"title": "flowtally", "version": env!("CARGO_PKG_VERSION"), "description": about},
            "security": [{}, {"token": []}],
            "paths": self.paths,
            "components": {"schemas": self.schemas, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
        }));
        self.router.route("/v1/openapi.json", get(async move || description))
    }

    fn add(&mut self, path: &str, method: &str, summary: &str, handler: MethodRouter<Shared>) -> Entry<'_> {
        self.router = std::mem::take(&mut self.router).route(path, handler);
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameters =
            names.map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}));
        let failure = json!({"description": "What went wrong, and what to do", "content": content(refer::<FailureBody>(&mut self.schemas))});
        let operation = &mut self.paths.entry(path).or_insert(json!({}))[method];
        *operation =
            json!({"summary": summary, "parameters": parameters.collect::<Value>(), "responses": {"default": failure}});
        Entry { operation, schemas: &mut self.schemas }
    }
}

impl Entry<'_> {
    pub fn query<T: IntoParams>(self) -> Self {
        let more = T::into_params(|| Some(ParameterIn::Query)).into_iter().map(|parameter| json!(parameter));
        if let Some(parameters) = self.operation["parameters"].as_array_mut() {
            parameters.extend(more);
        }
        self
    }

    pub fn takes<T: ToSchema>(self) -> Self {
        self.operation["requestBody"] = json!({"required": true, "content": content(refer::<T>(self.schemas))});
        self
    }

    pub fn gives<T: ToSchema>(self) {
        self.answers::<T>(|one| one)
    }

    pub fn may_give<T: ToSchema>(self) {
        self.answers::<T>(|one| json!({"oneOf": [one, {"type": "null"}]}))
    }

    pub fn lists<T: ToSchema>(self) {
        self.answers::<T>(|one| json!({"type": "array", "items": one}))
    }

    fn answers<T: ToSchema>(self, shape: fn(Value) -> Value) {
        self.operation["responses"]["200"] =
            json!({"description": "Done", "content": content(shape(refer::<T>(self.schemas)))});
    }
}

fn content(schema: Value) -> Value {
    json!({"application/json": {"schema": schema}})
}

/// Enters `T`, and all that it is made of, among the schemas.
fn refer<T: ToSchema>(schemas: &mut Map<String, Value>) -> Value {
    let mut parts = vec![(T::name().into_owned(), T::schema())];
    T::schemas(&mut parts);
    schemas.extend(parts.into_iter().map(|(name, schema)| (name, json!(schema))));
    json!({"$ref": format!("#/components/schemas/{}", T::name())})
}
