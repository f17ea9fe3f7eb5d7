//! Authenticates a token request, and hands it to its grant (RFC 6749 §3.2).

use super::issuing::Issuing;
use super::mint::Tokens;
use super::request::{ClientForm, Request};
use super::{
    authorization_code, client_credentials, device_code, jwt_bearer, refresh_token, token_exchange,
};
use crate::access::dpop::Proofs;
use crate::actors::rate_limiter::Rule;
use crate::protocol::client_metadata::{name_of, named};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::grant_type::GrantType;
use crate::protocol::network::caller_key;
use crate::protocol::text::quoted;

impl Issuing {
    pub(super) async fn issue_tokens(&self, IssueTokens(mut form): IssueTokens) -> Result<Tokens> {
        let name = form.params.required("grant_type")?;
        let offered = self.app.settings.grant_types();
        let grant_type = named(name)
            .filter(|grant_type| offered.contains(grant_type))
            .ok_or_else(|| {
                let offered: Vec<String> = offered.iter().map(name_of).collect();
                Code::UnsupportedGrantType.because(format!(
                    "The grant {} is not offered. Use one of: {}.",
                    quoted(name),
                    offered.join(", ")
                ))
            })?;
        let proofs = std::mem::take(&mut form.proofs);
        let request = self.authenticate_lightly(form).await?;
        // DPoP proofs are stored, so one from an untrusted or public client counts as a failure
        // until the request succeeds.
        let is_unauthenticated =
            !request.client.origin.is_trusted() || !request.client.metadata.is_confidential();
        let bucket = (is_unauthenticated && !proofs.headers.is_empty()).then(|| {
            Rule::ClientFailures.keyed(&format!(
                "proofs {} {}",
                caller_key(request.caller),
                request.client.id
            ))
        });
        let charge = match bucket {
            Some(bucket) => Some(
                self.limits
                    .take(request.caller, request.now, &[bucket])
                    .await?,
            ),
            None => None,
        };
        let tokens = self.grant(grant_type, request, &proofs).await;
        let failed = tokens
            .as_ref()
            .is_err_and(|error| error.code != Code::AuthorizationPending && !error.is_transient());
        if let Some(charge) = charge.filter(|_| !failed) {
            self.limits.refund(charge).await;
        }
        tokens
    }

    async fn grant(
        &self,
        grant_type: GrantType,
        mut request: Request,
        proofs: &Proofs,
    ) -> Result<Tokens> {
        request.dpop_key = self.app.proved_key(proofs, None).await?;
        require!(
            request.dpop_key.is_some()
                || request.client.metadata.details.dpop_bound_access_tokens != Some(true),
            InvalidDpopProof,
            "This client registered `dpop_bound_access_tokens`. Send a `DPoP` header."
        );
        if grant_type == GrantType::ClientCredentials
            && request.client.metadata.has_grant(grant_type)
            && request.catalog.check_not_blocked(&request.client).is_ok()
            && let Ok(params) = request.params.read()
            && let Ok(tokens) = client_credentials::issue(&self.app, &request, &params)
        {
            return Ok(tokens);
        }
        // Boxed, so that the future of the fast path above does not include every grant's state.
        Box::pin(self.grant_up_to_date(grant_type, request)).await
    }

    async fn grant_up_to_date(&self, grant_type: GrantType, request: Request) -> Result<Tokens> {
        let mut request = self.brought_up_to_date(request).await?;
        require!(
            grant_type == GrantType::TokenExchange || request.client.metadata.has_grant(grant_type),
            UnauthorizedClient,
            "This client does not have the `{}` grant. Its `grant_types` say which it has.",
            name_of(grant_type)
        );
        request.catalog.check_not_blocked(&request.client)?;
        let form = std::mem::take(&mut request.params);
        match grant_type {
            GrantType::AuthorizationCode => {
                authorization_code::redeem(&self.app, request, form.read()?).await
            }
            GrantType::DeviceCode => device_code::poll(self, request, form.read()?).await,
            GrantType::TokenExchange => {
                token_exchange::exchange(&self.app, request, form.read()?).await
            }
            GrantType::JwtBearer => jwt_bearer::redeem(&self.app, request, form.read()?).await,
            GrantType::RefreshToken => {
                refresh_token::rotate(&self.app, request, form.read()?).await
            }
            GrantType::ClientCredentials => {
                client_credentials::issue(&self.app, &request, &form.read()?)
            }
        }
    }
}

pub(crate) struct IssueTokens(pub(crate) ClientForm);
