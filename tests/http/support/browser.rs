//! A browser: it keeps cookies, fills in forms, and follows redirects only within the server.

use std::collections::BTreeMap;

use reqwest::RequestBuilder;

use super::*;

#[derive(Clone)]
pub struct Browser {
    origin: String,
    pub cookies: BTreeMap<String, String>,
    pub headers: Vec<(&'static str, String)>,
    pub username: String,
    pub password: String,
}

impl Browser {
    pub fn new(base: &str, username: &str) -> Self {
        let origin = url::Url::parse(base)
            .unwrap()
            .origin()
            .ascii_serialization();
        Self {
            origin,
            cookies: BTreeMap::new(),
            headers: Vec::new(),
            username: username.to_owned(),
            password: PASSWORD.to_owned(),
        }
    }

    /// Needs [`LIMITED`].
    pub fn at(mut self, address: &str) -> Self {
        self.headers = vec![("x-forwarded-for", address.to_owned())];
        self
    }

    pub async fn send(&mut self, mut request: RequestBuilder) -> Reply {
        loop {
            let cookies: Vec<String> = self
                .cookies
                .iter()
                .map(|(name, value)| format!("{name}={value}"))
                .collect();
            request = self.headers.iter().fold(
                request.header("cookie", cookies.join("; ")),
                |request, (name, value)| request.header(*name, value),
            );
            let reply = send(request).await;
            for line in reply.headers.get_all("set-cookie") {
                let (name, value) = line
                    .to_str()
                    .unwrap()
                    .split(';')
                    .next()
                    .unwrap()
                    .split_once('=')
                    .unwrap();
                self.cookies.insert(name.to_owned(), value.to_owned());
            }
            if !reply.header("location").starts_with('/') {
                return reply;
            }
            request = http().get(format!("{}{}", self.origin, reply.header("location")));
        }
    }

    pub async fn open(&mut self, url: &str) -> Reply {
        let url = if url.starts_with('/') {
            format!("{}{url}", self.origin)
        } else {
            url.to_owned()
        };
        self.send(http().get(url)).await
    }

    pub async fn post(&mut self, path: &str, form: Value) -> Reply {
        self.send(
            http()
                .post(format!("{}{path}", self.origin))
                .form(&fields(&form)),
        )
        .await
    }

    pub async fn submit(&mut self, page: &Reply, form: Value) -> Reply {
        self.post(
            &page.attribute(r#"action=""#),
            with(json!({"request": page.ticket()}), form),
        )
        .await
    }

    pub async fn sign_in(&mut self, page: &Reply) -> Reply {
        self.submit(
            page,
            json!({"username": self.username, "password": self.password}),
        )
        .await
    }

    pub async fn approve(&mut self, page: &Reply) -> Reply {
        self.submit(page, json!({"decision": "approve"})).await
    }

    /// Opens the URL, and signs in if it is asked to.
    pub async fn open_signed_in(&mut self, url: &str) -> Reply {
        let page = self.open(url).await;
        if page.asks_for_password() {
            self.sign_in(&page).await
        } else {
            page
        }
    }

    /// Creates an API key for [`RESOURCE`] on the person's own account page.
    pub async fn create_api_key(&mut self, scope: &str) -> Value {
        let account = self.open_signed_in("/account").await;
        let form = json!({"action": "create-key", "resource": RESOURCE, "scope": scope, "password": self.password});
        json!(format!(
            "hp_key_{}",
            self.submit(&account, form).await.texts_after("hp_key_")[0]
        ))
    }

    /// Opens the URL, and agrees to everything.
    pub async fn go_through(&mut self, url: &str) -> Reply {
        let page = self.open_signed_in(url).await;
        if page.asks_for_consent() {
            self.approve(&page).await
        } else {
            page
        }
    }
}

impl World {
    pub fn browser(&self) -> Browser {
        Browser::new(&self.base, "alice")
    }
}
