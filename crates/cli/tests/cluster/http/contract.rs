//! An HTTP client that holds every answer to the OpenAPI document.

use std::cell::RefCell;
use std::collections::BTreeSet;

use serde_json::Value;
use ureq::Agent;

use crate::support::PATIENCE;

pub(super) struct Api {
    pub(super) agent: Agent,
    pub(super) base: String,
    pub(super) document: Value,
    used: RefCell<BTreeSet<String>>,
}

impl Api {
    pub(super) fn new(base: &str) -> Self {
        let config = Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent: Agent = config.timeout_global(Some(PATIENCE)).build().into();
        let mut served = agent.get(format!("{base}/v1/openapi.json")).call().unwrap();
        let document = serde_json::from_reader(served.body_mut().as_reader()).unwrap();
        Self { agent, base: base.into(), document, used: RefCell::default() }
    }

    pub(super) fn get(&self, path: &str) -> (u16, Value) {
        self.check("get", path, self.agent.get(format!("{}{path}", self.base)).call().unwrap())
    }

    pub(super) fn post(&self, body: &str) -> (u16, Value) {
        self.post_to("/v1/transactions", body)
    }

    pub(super) fn post_to(&self, path: &str, body: &str) -> (u16, Value) {
        self.check(
            "post",
            path,
            self.agent.post(format!("{}{path}", self.base)).send(body).unwrap(),
        )
    }

    /// The documented routes that have not yet answered with success.
    pub(super) fn unused(&self) -> Vec<&String> {
        let routes = self.document["paths"].as_object().unwrap().keys();
        routes.filter(|route| !self.used.borrow().contains(*route)).collect()
    }

    /// Returns the status, and the body as JSON or else as one string.
    fn check(
        &self,
        method: &str,
        path: &str,
        mut response: ureq::http::Response<ureq::Body>,
    ) -> (u16, Value) {
        let path = path.split('?').next().unwrap();
        let is_look_up = method == "get" && path.starts_with("/v1/transactions/");
        let route = if is_look_up { "/v1/transactions/{id}" } else { path };
        let status = response.status().as_u16();
        let media = response.body().mime_type().unwrap().to_owned();
        let documented = &self.document["paths"][route][method]["responses"][status.to_string()];
        assert!(self.document["paths"][route][method]["operationId"].is_string(), "{route}");
        let content = &documented["content"][&media];
        assert!(content.is_object(), "{method} {route} gave an undocumented {status} {media}");
        assert_eq!(status == 429, response.headers().contains_key("retry-after"));
        if status < 300 {
            self.used.borrow_mut().insert(route.into());
        }
        let bytes = response.body_mut().read_to_vec().unwrap();
        if media != "application/json" {
            return (status, String::from_utf8_lossy(&bytes).into());
        }
        let body = serde_json::from_slice(&bytes).unwrap();
        self.conforms(&body, &content["schema"]);
        (status, body)
    }

    /// The part of JSON Schema that the document uses.
    fn conforms(&self, value: &Value, schema: &Value) {
        if let Some(reference) = schema["$ref"].as_str() {
            return self.conforms(value, self.document.pointer(&reference[1..]).unwrap());
        }
        // The only choice is between a result and an error.
        if let Some([result, error]) = schema["anyOf"].as_array().map(Vec::as_slice) {
            return self.conforms(value, if value.get("error").is_some() { error } else { result });
        }
        let kind = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "number",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(_) => "array",
            Value::Object(_) => "object",
        };
        let listed = |list: &Value, item: &Value| list.as_array().map(|list| list.contains(item));
        assert!(
            listed(&schema["type"], &kind.into()).unwrap_or(schema["type"] == kind),
            "{value}: {schema}"
        );
        assert!(listed(&schema["enum"], value).unwrap_or(true), "{value}: {schema}");
        for name in schema["required"].as_array().into_iter().flatten() {
            assert!(value.get(name.as_str().unwrap()).is_some(), "{value} lacks {name}");
        }
        for item in value.as_array().into_iter().flatten() {
            self.conforms(item, &schema["items"]);
        }
        // The document leaves room for later releases' fields, but must name all of this one's.
        assert_ne!(schema["additionalProperties"], false, "{schema}");
        if schema["properties"].is_object() {
            for (name, field) in value.as_object().unwrap() {
                assert!(schema["properties"][name].is_object(), "{name} is not documented");
                self.conforms(field, &schema["properties"][name]);
            }
        }
    }
}
