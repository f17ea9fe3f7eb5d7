//! A provider with dynamic registration, that keeps a list of its clients.

use std::sync::Arc;

use parking_lot::Mutex;

use super::*;

pub struct Registrar {
    pub host: StandIn,
    pub clients: Arc<Mutex<Vec<String>>>,
    /// The status of each deletion.
    pub deletes_with: Arc<Mutex<u16>>,
}

impl Registrar {
    pub async fn start() -> Self {
        let this = Self {
            host: StandIn::https().await,
            clients: Arc::default(),
            deletes_with: Arc::new(Mutex::new(204)),
        };
        let at = |path: &str| format!("{}{path}", this.host.url);
        let metadata = json!({"issuer": this.host.url, "token_endpoint": at("/token"), "registration_endpoint": at("/register"), "jwks_uri": at("/jwks")});
        this.host
            .serve("/.well-known/openid-configuration", 200, &[], &metadata);
        this.take_registrations();
        let clients = Arc::clone(&this.clients);
        let status = Arc::clone(&this.deletes_with);
        this.host.on("/client", move |request| {
            let status = *status.lock();
            clients.lock().retain(|id| {
                status != 204 || request.headers()["authorization"] != format!("Bearer manage-{id}")
            });
            std::future::ready(response(status, &[], ""))
        });
        this
    }

    pub fn take_registrations(&self) {
        let clients = Arc::clone(&self.clients);
        let uri = format!("{}/client", self.host.url);
        self.host.on("/register", move |request| {
            if request.headers()["authorization"] != "Bearer their initial token" {
                return std::future::ready(response(401, &[], ""));
            }
            let id = format!("client-{}", rand::random::<u32>());
            clients.lock().push(id.clone());
            let client = json!({"client_id": id, "client_secret": format!("secret-{id}"), "registration_client_uri": uri, "registration_access_token": format!("manage-{id}")});
            std::future::ready(response(201, &[], client.to_string()))
        });
    }

    pub fn settings(&self) -> Value {
        json!({"kind": "rfc7591", "issuer": self.host.url, "initial_access_token": "their initial token"})
    }

    pub fn clients(&self) -> Value {
        json!(*self.clients.lock())
    }
}
