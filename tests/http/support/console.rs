//! An admin who is signed in to the console.

use super::*;

pub struct Console {
    pub browser: Browser,
    ticket: String,
}

impl Console {
    pub async fn of(world: &World, username: &str, role: Value) -> Self {
        world.add_user(username, role).await;
        let mut browser = Browser::new(&world.base, username);
        let ticket = browser
            .open_signed_in("/console")
            .await
            .page(200, "<h1>Overview")
            .ticket();
        Self { browser, ticket }
    }

    pub async fn open(&mut self, path: &str) -> Reply {
        self.browser.open(&format!("/console/{path}")).await
    }

    pub async fn post(&mut self, path: &str, form: Value) -> Reply {
        self.browser
            .post(
                format!("/console/{path}").trim_end_matches('/'),
                with(json!({"request": self.ticket}), form),
            )
            .await
    }

    pub async fn create_admin_token(&mut self) -> String {
        let page = self
            .post(
                "admin-tokens",
                json!({"name": "Script", "password": PASSWORD}),
            )
            .await;
        format!("hp_admin_{}", page.texts_after("<code>hp_admin_")[0])
    }
}
