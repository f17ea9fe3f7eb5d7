//! An answer, read whole, with assertions that show it when they fail.

use reqwest::RequestBuilder;
use reqwest::header::HeaderMap;

use super::{Value, json};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
    pub json: Value,
}

pub fn http() -> reqwest::Client {
    let builder = reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        .tls_certs_only([]);
    // No pool, so that no request meets a connection to a server that has since restarted.
    builder.pool_max_idle_per_host(0).build().unwrap()
}

pub async fn send(request: RequestBuilder) -> Reply {
    let response = super::soon(request.send()).await.unwrap();
    let status = response.status().as_u16();
    let headers = response.headers().clone();
    let body = response.text().await.unwrap();
    Reply {
        status,
        headers,
        json: serde_json::from_str(&body).unwrap_or_default(),
        body,
    }
}

pub async fn get(url: &str) -> Reply {
    send(http().get(url)).await
}

impl Reply {
    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        self.json
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        self.expect(200)
    }

    /// Returns the description.
    #[track_caller]
    pub fn refused(&self, status: u16, code: &str) -> String {
        assert_eq!(
            (self.status, &self.json["error"]),
            (status, &json!(code)),
            "{}",
            self.body
        );
        let description = super::text(&self.json["error_description"]);
        assert!(!description.is_empty());
        description.to_owned()
    }

    /// A page, and no redirect.
    #[track_caller]
    pub fn page(&self, status: u16, says: &str) -> &Self {
        assert_eq!(
            (self.status, self.header("location")),
            (status, ""),
            "{}",
            self.body
        );
        assert!(
            self.header("content-type").starts_with("text/html") && self.body.contains(says),
            "no {says:?} in {}",
            self.body
        );
        self
    }

    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    /// The parameters with which the browser is sent back to the client.
    #[track_caller]
    pub fn returned(&self) -> Value {
        assert_eq!(self.status, 303, "{}", self.body);
        url::Url::parse(self.header("location"))
            .unwrap()
            .query_pairs()
            .collect()
    }

    #[track_caller]
    pub fn code(&self) -> String {
        self.returned()["code"]
            .as_str()
            .unwrap_or_else(|| panic!("no code in {}", self.header("location")))
            .to_owned()
    }

    /// The text between the first `start` and the next `"`.
    #[track_caller]
    pub fn attribute(&self, start: &str) -> String {
        let rest = self
            .body
            .split(start)
            .nth(1)
            .unwrap_or_else(|| panic!("no {start} in {}", self.body));
        rest.split('"').next().unwrap().replace("&#38;", "&")
    }

    /// The text between each `start` and the next tag.
    pub fn texts_after(&self, start: &str) -> Vec<String> {
        self.body
            .split(start)
            .skip(1)
            .map(|rest| rest.split('<').next().unwrap().to_owned())
            .collect()
    }

    #[track_caller]
    pub fn ticket(&self) -> String {
        self.attribute(r#"name="request" value=""#)
    }

    pub fn asks_for_password(&self) -> bool {
        self.body.contains(r#"name="password""#)
    }

    pub fn asks_for_consent(&self) -> bool {
        self.body.contains(r#"name="decision""#)
    }
}
