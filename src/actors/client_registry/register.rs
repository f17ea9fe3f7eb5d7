//! Dynamic client registration (RFC 7591 §3), open and with an initial access token.

use std::net::IpAddr;

use bytes::Bytes;
use serde_json::json;

use super::state::Registry;
use crate::actors::rate_limiter::{Limits, Rule};
use crate::api::clients::ClientInformation;
use crate::app::AppState;
use crate::crypto::secret::{Purpose, Secret, uuid};
use crate::protocol::client_metadata::ClientMetadata;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::grant_type::GrantType;
use crate::protocol::issuer::Issuer;
use crate::protocol::json;
use crate::protocol::network::caller_key;
use crate::protocol::time::Timestamp;
use crate::settings::RegistrationMode;
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::clients::{Client, Origin};
use crate::store::initial_access_tokens::{InitialAccessToken, Registers};

pub(crate) struct Register {
    pub(crate) body: Bytes,
    /// An initial access token. Without one, the registration is open.
    pub(crate) token: Option<Secret>,
    pub(crate) caller: IpAddr,
}

impl ClientInformation {
    pub(crate) fn new(client: &Client, client_secret: Option<Secret>) -> Self {
        Self {
            client_id: client.id.clone(),
            client_id_issued_at: client.created_at,
            client_secret,
            client_secret_expires_at: client.secrets.first().map(|secret| secret.expires_at),
            registration_access_token: None,
            registration_client_uri: None,
            metadata: client.metadata.0.clone(),
        }
    }

    pub(crate) fn managed_with(self, token: Secret, issuer: &Issuer) -> Self {
        let uri = issuer.url(&format!("/oauth/register/{}", self.client_id));
        Self {
            registration_access_token: Some(token),
            registration_client_uri: Some(uri),
            ..self
        }
    }
}

impl Registry {
    pub(super) async fn register(
        &self,
        Register {
            body,
            token,
            caller,
        }: Register,
    ) -> Result<ClientInformation> {
        match (self.app.settings.registration.mode, token) {
            (RegistrationMode::Off, _) => Err(Code::AccessDenied
                .because("Registration is turned off here. Ask an admin to create the client.")),
            (_, Some(token)) => self.register_protected(&body, &token, caller).await,
            (RegistrationMode::Open, None) => self.register_open(&body, caller).await,
            (RegistrationMode::Token, None) => Err(Code::InvalidToken.because(
                "Registration needs an initial access token here. Ask an admin for one, and send \
                 it as a Bearer token.",
            )),
        }
    }

    async fn check_name(&self, client: &Client) -> Result<()> {
        let catalog = self.app.recent_catalog().await?;
        catalog
            .check_not_blocked(client)
            .map_err(|error| error.refusing_as(Code::InvalidClientMetadata))
    }

    async fn register_open(&self, body: &[u8], caller: IpAddr) -> Result<ClientInformation> {
        let now = self.app.now();
        self.limits
            .take(caller, now, &[Rule::RegistrationAttempts.of(caller)])
            .await?;
        let metadata = ClientMetadata::from_json(
            json::parse_object(body)?,
            &self.app.client_policy(Origin::Open, false),
        )?;
        let unclaimed = self
            .limits
            .take(caller, now, &[Rule::UnclaimedRegistrations.of(caller)])
            .await?;

        let register = async {
            let mut client = Client::new(uuid().into(), Origin::Open, metadata, now);
            self.check_name(&client).await?;
            let information = self.app.issue_credentials(&mut client).await?;
            client.unclaimed_from = Some(caller_key(caller));
            let max_unclaimed = self.app.settings.registration.max_unclaimed.into();
            let store = async move |db: &mut Db| {
                make_room(db, max_unclaimed, now).await?;
                db.insert_client(&client).await?;
                let by = Author::anonymous(caller, now);
                db.audit(
                    by.audit_event("client.register", &client.id)
                        .with(json!({"client_name": client.name()})),
                )
                .await
            };
            self.app.store.write(store).await.map(|()| information)
        };
        let registered = register.await;
        if registered.is_err() {
            self.limits.refund(unclaimed).await;
        }
        registered
    }

    async fn register_protected(
        &self,
        body: &[u8],
        token: &Secret,
        caller: IpAddr,
    ) -> Result<ClientInformation> {
        let now = self.app.now();
        let token = find_initial_access_token(&self.app, &self.limits, token, caller).await?;
        require!(
            *token.registers == Registers::Clients,
            InvalidToken,
            "This token registers services. Send it to /services/register."
        );
        let policy = self.app.client_policy(
            Origin::Protected,
            !token.machine_access.resources.is_empty(),
        );
        let metadata = ClientMetadata::from_json(json::parse_object(body)?, &policy)?;
        let mut client = Client::new(uuid().into(), Origin::Protected, metadata, now);
        self.check_name(&client).await?;
        let information = self.app.issue_credentials(&mut client).await?;

        let store = async move |db: &mut Db| {
            let token = use_initial_access_token(db, &token.id, now).await?;
            client.tenant_id = token.tenant_id;
            client.registered_with = Some(token.id.clone());
            if client.metadata.has_grant(GrantType::ClientCredentials) {
                client.machine_access = token.machine_access;
            }
            db.insert_client(&client).await?;
            let event = Author::new("initial-access-token", &token.id, caller, now)
                .audit_event("client.register", &client.id);
            let event = event
                .in_tenant(client.tenant_id.as_deref())
                .with(json!({"client_name": client.name()}));
            db.audit(event.creating(&client.audited())).await
        };
        self.app.store.write(store).await.map(|()| information)
    }
}

impl AppState {
    /// Issues a new client's secret and registration token, and returns the only response that
    /// shows them.
    pub(crate) async fn issue_credentials(&self, client: &mut Client) -> Result<ClientInformation> {
        let secret = self.fit_secret(client).await?;
        Ok(self.issue_registration_token(client, secret))
    }

    /// Replaces the client's registration token, and returns a response containing it and `secret`.
    pub(crate) fn issue_registration_token(
        &self,
        client: &mut Client,
        secret: Option<Secret>,
    ) -> ClientInformation {
        let token = Secret::generate(Purpose::RegistrationToken);
        client.registration_token_digest = Some(token.digest());
        ClientInformation::new(client, secret).managed_with(token, &self.issuer)
    }
}

/// Looks up an initial access token. The attempt counts against the caller's rate limit.
pub(crate) async fn find_initial_access_token(
    app: &AppState,
    limits: &Limits,
    token: &Secret,
    caller: IpAddr,
) -> Result<InitialAccessToken> {
    limits
        .take(
            caller,
            app.now(),
            &[Rule::ProtectedRegistrations.of(caller)],
        )
        .await?;
    let digest = token.digest();
    usable(
        app.store
            .read(async move |db| db.initial_access_token_by_secret(&digest).await)
            .await?,
        app.now(),
    )
}

/// Records a use of the token. Call it in the transaction that stores the registration.
pub(crate) async fn use_initial_access_token(
    db: &mut Db,
    id: &str,
    now: Timestamp,
) -> Result<InitialAccessToken> {
    let mut token = usable(db.lock_initial_access_token(id).await?, now)?;
    token.usage_count += 1;
    token.last_used_at = Some(now);
    db.put_initial_access_token(&token).await.map(|()| token)
}

fn usable(token: Option<InitialAccessToken>, now: Timestamp) -> Result<InitialAccessToken> {
    let why = match token {
        None => "is missing or not known",
        Some(token) if token.revoked => "was revoked",
        Some(token) if now >= token.expires_at => "has expired",
        Some(token) if token.max_uses > 0 && token.usage_count >= token.max_uses => "is used up",
        Some(token) => return Ok(token),
    };
    Err(Code::InvalidToken.because(format!(
        "The initial access token {why}. Ask an admin for one (`hallpass token add`)."
    )))
}

async fn make_room(db: &mut Db, max_unclaimed: i64, now: Timestamp) -> Result<()> {
    db.take_global_lock().await?;
    if db.count_unclaimed_clients().await? >= max_unclaimed {
        let removed = db.delete_unclaimed_clients(now, now, 1).await?;
        require!(
            removed > 0,
            RateLimited,
            "The limit of {max_unclaimed} clients that are waiting for a sign-in is reached. Try \
             again in a minute."
        );
    }
    Ok(())
}
